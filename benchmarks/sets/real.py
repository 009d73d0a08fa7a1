"""Multilevel, spatial and time-series models as people write them, most on posteriordb's data."""

from functools import partial

import numpy as np

from ..backend import Backend, Data
from ..problem import LongRun, Problem


def radon(b: Backend, d: Data) -> None:
    """Correlated intercepts and slopes for 85 counties, non-centred."""
    beta, noise = b.normal("beta", 5.0, 3), b.scale("noise", 1.0)
    spread = b.ppl.sample("spread", b.dist.HalfNormal(1.0).expand([2]).to_event(1))
    factor = b.ppl.sample("factor", b.dist.LKJCholesky(2, 2.0))
    effect = b.normal("white", 1.0, d["J"], 2) @ (spread[:, None] * factor).T
    own = effect[d["county_idx"] - 1]
    mean = beta[0] + own[:, 0] + (beta[1] + own[:, 1]) * d["floor"] + beta[2] * d["log_uppm"]
    b.observe(b.dist.Normal(mean, noise), d["log_radon"])


def election(b: Backend, d: Data) -> None:
    """A logistic regression with five crossed sets of effects, three of them tiny; centred."""
    logits = d["design"] @ b.normal("beta", 5.0, 5)
    for name in ("age", "edu", "age_edu", "state", "region_full"):
        effects = b.effects(name, d[f"n_{name}"], 0.0, b.scale(f"sd_{name}", 1.0))
        logits = logits + effects[d[name] - 1]
    b.observe(b.dist.Binomial(d["asked"], logits=logits), d["yes"])


def item_response(b: Backend, d: Data) -> None:
    """Two parameters for each of 20 items and one for each of 100 people: not jointly concave."""
    ability = b.normal("ability", 1.0, d["J"])
    slope = b.xp.exp(b.effects("log_slope", d["I"], 0.0, b.scale("sd_slope", 1.0)))
    level = b.effects("level", d["I"], b.normal("mean_level", 5.0), b.scale("sd_level", 2.0))
    logits = slope[:, None] * (ability - level[:, None])
    b.observe(b.dist.Bernoulli(logits=logits.reshape(-1)), d["answers"])


def traffic(b: Backend, d: Data) -> None:
    """Counts on a map of 1,921 areas. The soft sum-to-zero term ties every area to every other."""
    intercept, spread = b.normal("intercept", 10.0), b.scale("spread", 1.0)
    share = b.ppl.sample("share", b.dist.Beta(2.0, 2.0))
    smooth, rough = b.normal("smooth", 10.0, d["N"]), b.normal("rough", 1.0, d["N"])
    gaps = smooth[d["node1"] - 1] - smooth[d["node2"] - 1]
    b.ppl.factor("neighbours", -0.5 * (gaps**2).sum() - 0.5 * (smooth.mean() / 0.001) ** 2)
    mix = (1 - share) ** 0.5 * rough + (share / d["scaling_factor"]) ** 0.5 * smooth
    b.observe(b.dist.Poisson(d["E"] * b.xp.exp(intercept + spread * mix)), d["counts"])


def volatility(b: Backend, d: Data) -> None:
    """Stochastic volatility over 500 simulated days, centred."""
    mean, step = b.normal("mean", 5.0), b.scale("step", 1.0)
    memory = b.ppl.sample("memory", b.dist.Beta(20.0, 1.5))
    h = b.normal("h", 100.0, len(d["returns"]))
    start = b.dist.Normal(mean, step / (1 - memory**2) ** 0.5).log_prob(h[0])
    moves = b.dist.Normal(mean + memory * (h[:-1] - mean), step).log_prob(h[1:])
    b.ppl.factor("path", start + moves.sum())
    b.observe(b.dist.Normal(0.0, b.xp.exp(h / 2)), d["returns"])


def with_floats(d: Data, **names: str) -> Data:
    return {**d, **{new: d[old].astype(float).ravel() for new, old in names.items()}}


def poll(d: Data) -> Data:
    """The 11,566 answers, counted by kind of person."""
    keys = ["age", "edu", "age_edu", "state", "region_full", "black", "female"]
    kinds = np.stack([d[k] for k in keys], 1)
    _, first, cell = np.unique(kinds, axis=0, return_index=True, return_inverse=True)
    black, female, before = (d[k][first] for k in ("black", "female", "v_prev_full"))
    design = np.stack([np.ones(len(first)), black, female, black * female, before - 0.5], 1)
    counts = {"asked": np.bincount(cell).astype(float), "yes": np.bincount(cell, d["y"])}
    return dict(d) | {k: d[k][first] for k in keys} | counts | {"design": design}


def returns(days: int = 500) -> Data:
    rng, h = np.random.default_rng(0), np.zeros(days)
    for day in range(1, days):
        h[day] = 0.95 * h[day - 1] + 0.3 * rng.normal()
    return {"returns": np.exp((h - 1) / 2) * rng.normal(size=days)}


PROBLEMS = {
    "radon": Problem(radon, partial(with_floats, floor="floor_measure"), LongRun(), "radon_mn"),
    "election": Problem(election, poll, LongRun(), "election88"),
    "item_response": Problem(
        item_response, partial(with_floats, answers="y"), LongRun(), "irt_2pl"
    ),
    "traffic": Problem(
        traffic, partial(with_floats, counts="y"), LongRun(acceptance=0.9), "traffic_accident_nyc"
    ),
    "volatility": Problem(volatility, returns, LongRun()),
}
