"""The share of a first call of `fit` that its audit takes, early and at the final draws."""

import argparse
import statistics
import time
from collections.abc import Callable
from typing import Any
from unittest.mock import patch

import pyro_vgc
from pyro_vgc.inference import solving
from pyro_vgc.model import reading

from . import sets
from .backend import PYRO
from .measure import prepare
from .options import add_names, add_sources, checked_sources, chosen_names
from .processes import in_new_process
from .sources import Sources
from .tables import heading, row


def measure(name: str, sources: Sources) -> tuple[float, float]:
    """In seconds: the audit, and the whole."""
    prepare(0)
    problem, spent = sets.build(name), []
    model = PYRO.bind(problem.model, problem.load(sources))

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def run(*args: Any, **kwargs: Any) -> Any:
            began, found = time.perf_counter(), function(*args, **kwargs)
            spent.append(time.perf_counter() - began)
            return found

        return run

    with (
        patch.object(reading, "_audited_early", timed(reading._audited_early)),
        patch.object(solving, "_needed_at_draws", timed(solving._needed_at_draws)),
    ):
        timed(pyro_vgc.fit)(model, progress=False)
    return sum(spent[:-1]), spent[-1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_names(parser, ["small"])
    add_sources(parser)
    options = parser.parse_args()
    names, shares = chosen_names(parser, options), []
    sources = checked_sources(parser, options, names)
    heading("problem", "audit, ms", "`fit`, ms", "share")
    for name in names:
        audit, whole = in_new_process(measure, name, sources)
        shares.append(audit / whole)
        row(name, f"{1000 * audit:.0f}", f"{1000 * whole:.0f}", f"{shares[-1]:.3f}")
    row("geometric mean", "", "", f"{statistics.geometric_mean(shares):.3f}")


if __name__ == "__main__":
    main()
