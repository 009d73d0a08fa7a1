"""Run methods on the reference posteriors, each run in a new process, and record the results."""

import argparse
import json
import subprocess
import sys
from itertools import product
from pathlib import Path
from typing import Any

from benchmarks import records
from benchmarks.posteriors import PROBLEMS, Sources
from benchmarks.records import DEFAULT_METHODS, METHODS, OUR_METHODS, PYRO_PEERS, STAN_PEERS, Record
from benchmarks.stan_models import TWINS


def add_source_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("posteriordb", type=Path, help="holds data/ and reference_posteriors/")
    parser.add_argument(
        "--rain-forest-draws",
        type=Path,
        help="the JAGS draws (default: rain_forest_jags.csv beside the posteriordb folder)",
    )
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))


def find_sources(parser: argparse.ArgumentParser, options: argparse.Namespace) -> Sources:
    """Refuse a wrong path now, or it would be recorded as a failure of every method."""
    database = options.posteriordb.resolve()
    jags = options.rain_forest_draws or database.parent / "rain_forest_jags.csv"
    sources = Sources(database, jags.resolve())
    for problem in options.problems:
        if not (path := sources.reference_path(problem)).is_file():
            parser.error(f"the reference draws of {problem} are not at {path}")
    return sources


def run_in_new_process(job: dict[str, Any]) -> Record:
    command = [sys.executable, "-m", "benchmarks.measure", json.dumps(job)]
    child = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    if child.returncode == 0:
        return json.loads(child.stdout.splitlines()[-1])
    print(child.stderr, file=sys.stderr)
    # Pyro appends a table of shapes to an exception, so the last line is seldom the reason.
    reasons = [line for line in child.stderr.splitlines() if line.split(":")[0].endswith("Error")]
    return {"failure": reasons[-1][:200] if reasons else f"exit status {child.returncode}"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_source_options(parser)
    parser.add_argument(
        "--methods", nargs="+", choices=METHODS, help="default: all but Stan's and the ablations"
    )
    parser.add_argument(
        "--seeds", nargs="+", type=int, help="default: 0 1 2, and 0 alone for Pyro's slow methods"
    )
    parser.add_argument("--dtype", choices=["float64", "float32"], default="float64")
    parser.add_argument("--nuts-cap", type=float, default=150, help="CPU seconds for Pyro's NUTS")
    parser.add_argument("--results", type=Path, default=records.DEFAULT_PATH)
    options = parser.parse_args()
    sources = find_sources(parser, options)
    allowed = METHODS if options.dtype == "float64" else OUR_METHODS
    methods = options.methods or [name for name in DEFAULT_METHODS if name in allowed]
    if not set(methods) <= set(allowed):
        parser.error(f"--dtype {options.dtype} is for {', '.join(allowed)} only")

    settings = {"nuts_cap": options.nuts_cap} | {k: str(v) for k, v in vars(sources).items()}
    # Methods take turns on each problem, so that a slow spell of the machine hits them alike.
    for seed, problem, method in product(options.seeds or [0, 1, 2], options.problems, methods):
        is_repeat = method in PYRO_PEERS and seed and not options.seeds
        if is_repeat or (method in STAN_PEERS and problem not in TWINS):
            continue
        run = {"method": method, "problem": problem, "seed": seed, "dtype": options.dtype}
        record = run | run_in_new_process(run | settings)
        records.append(options.results, record)
        print(json.dumps(record, default=str), flush=True)


if __name__ == "__main__":
    main()
