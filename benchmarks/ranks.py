"""Simulation-based calibration of `fit` on a multilevel logistic regression.

Each data set comes from the prior, so a true value's rank among posterior draws is uniform.
Every fit counts, reliable or not. The log likelihood tests the draws jointly.
"""

import argparse
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special, stats
from tqdm import trange

import pyro_vgc

from .backend import PYRO, Backend, Data
from .measure import prepare
from .options import count
from .score import Draws
from .tables import heading, row

GROUPS, ROWS = 40, 320
INTERCEPT_SD, SLOPE_SD, SPREAD_SD = 1.5, 1.0, 1.0
KEPT, BINS = 99, 10  # 100 possible ranks, ten to a bin


def logistic(b: Backend, d: Data) -> None:
    intercept, slope = b.normal("intercept", INTERCEPT_SD), b.normal("slope", SLOPE_SD)
    effect = b.effects("effect", GROUPS, 0.0, b.scale("spread", SPREAD_SD))
    b.observe(b.dist.Bernoulli(logits=intercept + slope * d["x"] + effect[d["group"]]), d["y"])


def logits(draws: Draws, d: Data) -> np.ndarray:
    return draws["intercept"] + draws["slope"] * d["x"] + draws["effect"][:, d["group"]]


def simulate(rng: np.random.Generator) -> tuple[Draws, Data]:
    """One draw from the prior, and data given it."""
    intercept, slope, spread = rng.normal(0, [INTERCEPT_SD, SLOPE_SD, SPREAD_SD]).reshape(3, 1, 1)
    truth = {"intercept": intercept, "slope": slope, "spread": abs(spread)}
    truth["effect"] = truth["spread"] * rng.normal(size=GROUPS)
    d = {"x": rng.normal(size=ROWS), "group": rng.integers(GROUPS, size=ROWS)}
    return truth, d | {"y": rng.binomial(1, special.expit(logits(truth, d)[0])).astype(float)}


def quantities(draws: Draws, d: Data) -> Draws:
    return {
        **{site: draws[site][:, 0] for site in ("intercept", "slope", "spread")},
        "first effect": draws["effect"][:, 0],
        "sd of the effects": draws["effect"].std(1),
        "log likelihood": special.log_expit((2 * d["y"] - 1) * logits(draws, d)).sum(1),
    }


def rank(
    truth: Draws, draws: Mapping[str, Any], d: Data, rng: np.random.Generator
) -> dict[str, int]:
    """Thins at random, which suits chains and resampled draws alike."""
    kept = rng.choice(len(draws["spread"]), KEPT, replace=False)
    thinned = {site: np.asarray(draws[site])[kept].reshape(KEPT, -1) for site in truth}
    found, true = quantities(thinned, d), quantities(truth, d)
    return {name: int((found[name] < true[name]).sum()) for name in true}


def tabulate(ranks: list[dict[str, int]]) -> None:
    heading("quantity", "ranks in each tenth", f"χ² ({BINS - 1} degrees of freedom)", "p")
    for name in ranks[0]:
        counts = np.bincount([each[name] * BINS // (KEPT + 1) for each in ranks], minlength=BINS)
        test = stats.chisquare(counts)
        row(name, " ".join(map(str, counts)), f"{test.statistic:.1f}", f"{test.pvalue:.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=count, default=100, help="the test needs 50 or more")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--max-seconds", type=float, help="cut each fit short, for a quick trial")
    options = parser.parse_args()
    prepare(options.seed)
    ranks, reliable = [], 0
    for index in trange(options.data_sets, disable=None, leave=False):
        rng = np.random.default_rng([options.seed, index])
        truth, d = simulate(rng)
        model, seed = PYRO.bind(logistic, d), int(rng.integers(2**31))
        result = pyro_vgc.fit(model, progress=False, seed=seed, max_seconds=options.max_seconds)
        ranks.append(rank(truth, result.get_samples(), d, rng))
        reliable += result.diagnostics.reliable
    tabulate(ranks)
    print(f"\nMarked reliable: {reliable} of {len(ranks)} ({reliable / len(ranks):.0%}).")


if __name__ == "__main__":
    main()
