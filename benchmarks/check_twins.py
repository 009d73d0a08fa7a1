"""Check that each NumPyro twin has the log density of its Pyro model, at seeded random points."""

import argparse
import math
import sys

import pyro
import torch
from numpyro.infer.util import log_density
from pyro import poutine
from pyro.poutine.util import prune_subsample_sites

from benchmarks.numpyro_models import to_jax, twin
from benchmarks.posteriors import PROBLEMS, Model
from benchmarks.run import add_source_options, find_sources

POINTS = 5
TOLERANCE = 1e-6  # gp_pois_regr's kernel is nearly singular, and two Choleskys differ on it


def relative_gap(model: Model, other: Model) -> float:
    """The gap between the two log densities at one draw from the Pyro model's prior."""
    trace = prune_subsample_sites(poutine.trace(model).get_trace())
    point = {name: site["value"] for name, site in trace.iter_stochastic_nodes()}
    expected = trace.log_prob_sum().item()
    found = float(log_density(other, (), {}, to_jax(point))[0])
    gap = abs(found / expected - 1)
    return math.inf if math.isnan(gap) else gap


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_source_options(parser)
    options = parser.parse_args()
    sources = find_sources(parser, options)
    torch.set_default_dtype(torch.float64)

    differing = []
    for problem in options.problems:
        pyro.set_rng_seed(0)
        data = sources.data(problem)
        model, other = PROBLEMS[problem](data), twin(problem, data)
        gap = max(relative_gap(model, other) for _ in range(POINTS))
        print(f"{problem:15} largest relative gap {gap:.1e}")
        if gap > TOLERANCE:
            differing.append(problem)
    if differing:
        sys.exit(f"twins that differ: {', '.join(differing)}")


if __name__ == "__main__":
    main()
