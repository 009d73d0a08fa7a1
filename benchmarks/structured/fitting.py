"""One call of `fit`, measured and scored."""

import argparse
from pathlib import Path

import pyro_vgc
from benchmarks.records import ABLATIONS, Record
from benchmarks.scale import peak_gib
from benchmarks.timing import Stopwatch

from .backend import PYRO
from .problem import Draws, Problem, error

VERDICT = ("error", "reliable", "correction")


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--max-seconds", type=float, help="cut each fit short, for a quick trial")
    parser.add_argument("--ablation", choices=ABLATIONS, help="leave out the correction, and more")


def measure(
    problem: Problem,
    options: argparse.Namespace,
    posteriordb: Path | None = None,
    reference: Draws | None = None,
) -> Record:
    """Meant for a new process. Exact draws are made last, so that they add nothing to the peak."""
    data = problem.load(posteriordb)
    model, before = PYRO.bind(problem.model, data), peak_gib()
    watch = Stopwatch()
    result = pyro_vgc.fit(
        model,
        progress=False,
        seed=options.seed,
        max_seconds=options.max_seconds,
        **ABLATIONS.get(options.ablation, {}),
    )
    seconds, peak = watch.read()["wall"], peak_gib()
    watch = Stopwatch()
    draws = result.get_samples()
    return {
        "seconds": seconds,
        "peak": peak,
        "added": peak - before,
        "draw_seconds": watch.read()["wall"],
        "draw_peak": peak_gib(),
        "error": error(draws, reference or problem.exact(data)),
        "reliable": result.diagnostics.reliable,
        "correction": result.diagnostics.correction,
    }


def verdict(run: Record) -> tuple[str, str, str]:
    return f"{run['error']:.3f}", "yes" if run["reliable"] else "no", run["correction"] or "none"
