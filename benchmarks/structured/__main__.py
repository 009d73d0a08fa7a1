"""The first call of `fit`, in a new process, beside NumPyro's NUTS once that has compiled.

The ratio is NUTS's time over `fit`'s. The time of `get_samples()` is shown apart.
"""

import argparse
import math
from statistics import geometric_mean

from benchmarks.records import Record

from . import fitting, references
from .harness import PROBLEMS, SETS, heading, in_new_process, parse, row

# Long runs have errors of their own.
TOLERANCE = {"exact": 0.08, "real": 0.10, "held-out": 0.10, "shapes": 0.08, "dynamics": 0.10}
TIMES = ("seconds", "draw_seconds", "peer_seconds", "peer_first_seconds")


def compare(name: str, options: argparse.Namespace) -> Record:
    problem, folder, reference = PROBLEMS[name], options.posteriordb, references.load(name, options)
    run = in_new_process(fitting.measure, problem, options, folder, reference)
    if options.cached_peer:
        run |= references.facts_about(name, options, reference, with_peer=True)
    else:
        run |= in_new_process(references.time_peer, problem, folder, reference, options.seed)
    return run | {"ratio": run["peer_seconds"] / run["seconds"]}


def summarise(runs: dict[str, Record]) -> None:
    counts = ("tolerance", "right and reliable", "wrong but reliable")
    heading("set", *counts, "ratio, geometric mean", "worst ratio")
    for title, names in SETS.items():
        ratios = {name: runs[name]["ratio"] for name in names if name in runs}
        if not ratios:
            continue
        vouched = [runs[name]["error"] for name in ratios if runs[name]["reliable"]]
        right = sum(error <= TOLERANCE[title] for error in vouched)
        worst = min(ratios, key=ratios.__getitem__)
        row(
            title,
            f"{TOLERANCE[title]:.2f}",
            f"{right} of {len(ratios)}",
            len(vouched) - right,
            f"{geometric_mean(ratios.values()):.2f}",
            f"{ratios[worst]:.2f} ({worst})",
        )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.structured", description=__doc__)
    fitting.add_options(parser)
    parser.add_argument(
        "--cached-peer", action="store_true", help="take NUTS's figures from NAME.json (seed 0)"
    )
    options = parse(parser, [*SETS["exact"], *SETS["real"]])
    peer = "compiled NUTS, s" + (" (cached)" if options.cached_peer else "")
    ours = (*fitting.VERDICT, "`fit`, s", "`get_samples`, s")
    heading("problem", *ours, peer, "its first call, s", "NUTS's error", "ratio")
    runs = {}
    for name in options.names:
        run = runs[name] = compare(name, options)
        times = (f"{run.get(key, math.nan):.2f}" for key in TIMES)
        row(name, *fitting.verdict(run), *times, f"{run['peer_error']:.3f}", f"{run['ratio']:.2f}")
    summarise(runs)


if __name__ == "__main__":
    main()
