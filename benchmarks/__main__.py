"""Run methods on sets of problems, record each run, and print a table and a summary."""

import argparse
import sys
import traceback
from collections import Counter
from importlib.util import find_spec
from itertools import product
from pathlib import Path

from . import records, references, report
from .measure import Job, measure
from .methods import COMPILED, METHODS, obstacle
from .options import add_names, add_sources, checked_sources, chosen_names
from .processes import in_new_process
from .records import Record
from .sets import SET_OF


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add_names(parser)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["fit"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--dtype", choices=["float64", "float32"], help="default: the set's")
    parser.add_argument(
        "--one-process", action="store_true", help="quicker, but the times are not of first calls"
    )
    parser.add_argument("--max-seconds", type=float, help="cut each fit short, for a quick trial")
    parser.add_argument("--nuts-cap", type=float, default=150, help="CPU seconds for Pyro's NUTS")
    parser.add_argument("--results", type=Path, default=records.DEFAULT_PATH)
    add_sources(parser)
    return parser


def plan(parser: argparse.ArgumentParser, options: argparse.Namespace) -> list[Job]:
    names = chosen_names(parser, options)
    sources = checked_sources(parser, options, names)
    for method in COMPILED.keys() & options.methods:
        if not find_spec(COMPILED[method]):
            parser.error(f"{method} needs {COMPILED[method]}, which is not installed")
    jobs, skipped = [], Counter[tuple[str, str]]()
    # Methods take turns on each problem, so that a slow spell of the machine hits them alike.
    for seed, name, method in product(options.seeds, names, options.methods):
        dtype = options.dtype or SET_OF[name].dtype
        if reason := obstacle(method, name, dtype):
            skipped[method, reason] += 1
        else:
            limits = options.max_seconds, options.nuts_cap
            jobs.append(Job(method, name, seed, dtype, sources, *limits))
    for (method, reason), count in skipped.items():
        print(f"Skipping {count} of the runs of {method}: {reason}.", file=sys.stderr)
    if not jobs:
        parser.error("none of these methods can run these problems")
    return jobs


def run(job: Job, one_process: bool) -> Record:
    record = {name: getattr(job, name) for name in (*records.KEY, "max_seconds")}
    record["one_process"] = one_process
    references.make_if_missing(job.problem, job.sources)
    try:
        return record | (measure(job) if one_process else in_new_process(measure, job))
    except Exception as failure:
        traceback.print_exc()
        # Pyro appends a table of shapes to an exception.
        return record | {"failure": f"{type(failure).__name__}: {failure}".splitlines()[0][:200]}


def main() -> None:
    parser = make_parser()
    options = parser.parse_args()
    jobs, runs = plan(parser, options), []
    for index, job in enumerate(jobs, 1):
        print(f"{index}/{len(jobs)} {job.problem}: {job.method}, seed {job.seed}", file=sys.stderr)
        runs.append(run(job, options.one_process))
        records.append(options.results, runs[-1])
    report.show(runs)


if __name__ == "__main__":
    main()
