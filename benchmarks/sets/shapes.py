"""Several modes and awkward shapes, each with exact draws."""

from functools import partial
from typing import Any

import numpy as np
from scipy import special, stats

from ..backend import Backend, Data
from ..problem import Problem
from ..score import Draws, scored

DRAWS = 40_000


def pick(log_mass: np.ndarray) -> np.ndarray:
    """Flat indices into a grid, each as often as its mass says."""
    levels = np.cumsum(special.softmax(log_mass.ravel()))
    return np.searchsorted(levels, (np.arange(DRAWS) + 0.5) / DRAWS)


def factor_data(rows: int = 300, lean: float = 0.0) -> Data:
    rng = np.random.default_rng(0)
    return {"y": 2 * rng.normal(size=rows) + 0.5 * rng.normal(size=rows), "lean": lean}


def one_factor(b: Backend, d: Data) -> None:
    """Flipping every sign gives a second mode, of equal mass unless the prior leans."""
    loading = b.ppl.sample("loading", b.dist.Normal(d["lean"], 3.0))
    b.observe(b.dist.Normal(loading * b.normal("score", 1.0, len(d["y"])), 0.5), d["y"])


def exact_factor(d: Data) -> Draws:
    grid = np.linspace(-4, 4, 8001)
    fit = stats.norm.logpdf(d["y"][:, None], 0, np.hypot(grid, 0.5)).sum(0)
    return {"loading": grid[pick(fit - (grid - d["lean"]) ** 2 / 18), None]}


def wave_data(count: int = 60, span: float = 20.0) -> Data:
    rng = np.random.default_rng(0)
    time = np.sort(rng.uniform(0, span, count))
    return {"time": time, "y": np.sin(3.7 * time) + 0.5 * rng.normal(size=count)}


def frequency(b: Backend, d: Data) -> None:
    """One narrow mode holds the mass, among dozens of others."""
    omega = b.ppl.sample("omega", b.dist.Uniform(0.0, 20.0))
    b.observe(b.dist.Normal(b.xp.sin(omega * d["time"]), 0.5), d["y"])


def exact_frequency(d: Data) -> Draws:
    grid = np.linspace(0, 20, 200_001)
    fit = -2 * ((d["y"][:, None] - np.sin(d["time"][:, None] * grid)) ** 2).sum(0)
    return {"omega": grid[pick(fit), None]}


def free_wave(b: Backend, d: Data) -> None:
    """With its amplitude and phase unknown too, and hundreds of modes."""
    angle = b.ppl.sample("omega", b.dist.Uniform(0.0, 20.0)) * d["time"]
    size = b.normal("size", 2.0, 2)
    b.observe(b.dist.Normal(size[0] * b.xp.sin(angle) + size[1] * b.xp.cos(angle), 0.5), d["y"])


def exact_free_wave(d: Data) -> Draws:
    grid = np.linspace(3.68, 3.72, 4001)  # elsewhere it is 30 nats lower
    angles = grid[:, None] * d["time"]
    design = np.stack([np.sin(angles), np.cos(angles)], 2)
    precision, shift = (
        4 * design.swapaxes(1, 2) @ design + np.eye(2) / 4,
        4 * design.swapaxes(1, 2) @ d["y"],
    )
    mean = np.linalg.solve(precision, shift[..., None])[..., 0]
    rows = pick(((mean * shift).sum(1) - np.linalg.slogdet(precision)[1]) / 2)
    noise = np.random.default_rng(0).normal(size=(DRAWS, 2, 1))
    offsets = (np.linalg.cholesky(np.linalg.inv(precision))[rows] @ noise)[..., 0]
    return {"omega": grid[rows, None], "size": mean[rows] + offsets}


def wind_data(*directions: float) -> Data:
    rng = np.random.default_rng(0)
    return {"y": rng.vonmises(np.array(directions), 2.0, (25, len(directions)))}


def wind(b: Backend, d: Data) -> None:
    """Mean directions near ±π. On the circle each has one mode."""
    direction = b.vector("direction", b.dist.VonMises(0.0, 0.1), d["y"].shape[1])
    b.observe(b.dist.VonMises(direction, 2.0).to_event(1), d["y"])


def exact_wind(d: Data) -> Draws:
    pull = 0.1 + 2 * np.exp(1j * d["y"]).sum(0)
    rng = np.random.default_rng(0)
    return {"direction": rng.vonmises(np.angle(pull), abs(pull), (DRAWS, len(pull)))}


def slab_data(size: int = 12, spike: float = 0.1, shared: bool = False) -> Data:
    return {"y": np.linspace(0, 4.5, size), "widths": np.array([spike, 3.0]), "shared": shared}


def spike_and_slab(b: Backend, d: Data) -> None:
    """Effects that are either nearly zero or not: most margins have two modes."""
    share = b.ppl.sample("share", b.dist.Uniform(0.0, 1.0)) if d["shared"] else b.xp.asarray(0.2)
    parts = b.dist.Categorical(b.xp.stack([1 - share, share])), b.dist.Normal(0.0, d["widths"])
    effect = b.vector("effect", b.dist.MixtureSameFamily(*parts), len(d["y"]))
    b.observe(b.dist.Normal(effect, 1.0), d["y"])


def exact_slab(d: Data) -> Draws:
    rng, grid, some = np.random.default_rng(0), np.linspace(0, 1, 2001), scored(len(d["y"]))
    spike, slab = stats.norm.pdf(d["y"], 0, np.hypot(d["widths"], 1)[:, None])
    share = grid[pick(np.log(spike + grid[:, None] * (slab - spike)).sum(1)), None]
    share = share if d["shared"] else 0.2
    chance = (share * slab / (spike + share * (slab - spike)))[..., some]
    width = d["widths"][(rng.random((DRAWS, len(some))) < chance).astype(int)]
    kept = width**2 / (width**2 + 1)
    effect = rng.normal(kept * d["y"][some], np.sqrt(kept))
    return {"effect": effect} | ({"share": share} if d["shared"] else {})


def word_data(size: int = 60, prior: float = 0.5) -> Data:
    rng = np.random.default_rng(0)
    counts = rng.multinomial(200, rng.dirichlet(np.full(size, 12 / size)))
    return {"counts": counts.astype(float), "prior": np.full(size, prior)}


def rare_words(b: Backend, d: Data) -> None:
    """A conjugate Dirichlet, with most categories never seen."""
    shares = b.ppl.sample("shares", b.dist.Dirichlet(d["prior"]))
    b.ppl.sample("counts", b.dist.Multinomial(200, shares), obs=d["counts"])


def exact_words(d: Data) -> Draws:
    draws = np.random.default_rng(0).dirichlet(d["counts"] + d["prior"], DRAWS)
    return {"shares": draws[:, scored(len(d["prior"]))]}


def cluster_data(count: int) -> Data:
    sizes = 20 * np.arange(1, count + 1)
    labels = np.repeat(np.arange(count), sizes)
    y = 12.0 * (labels - (count - 1) / 2) + np.random.default_rng(0).normal(size=len(labels))
    return {"y": y, "sizes": sizes, "sums": np.bincount(labels, y), "ones": np.ones(count)}


def clusters(b: Backend, d: Data) -> None:
    """Every order of the labels is a mode. The clusters are too far apart to share a point."""
    weights = b.ppl.sample("weights", b.dist.Dirichlet(d["ones"]))
    parts = b.dist.Categorical(weights), b.dist.Normal(b.normal("means", 20.0, len(d["ones"])), 1.0)
    b.observe(b.dist.MixtureSameFamily(*parts), d["y"])


def exact_clusters(d: Data) -> Draws:
    rng, precision = np.random.default_rng(0), d["sizes"] + 1 / 400
    means = rng.normal(d["sums"] / precision, precision**-0.5, (DRAWS, len(precision)))
    order = rng.random(means.shape).argsort(1)
    draws = {"means": means, "weights": rng.dirichlet(d["sizes"] + 1, DRAWS)}
    return {site: np.take_along_axis(value, order, 1) for site, value in draws.items()}


def _problem(model: Any, exact: Any, data: Any, *args: Any, **kwargs: Any) -> Problem:
    return Problem(model, partial(data, *args, **kwargs), exact)


PROBLEMS = {
    "one_factor": _problem(one_factor, exact_factor, factor_data),
    "leaning_factor": _problem(one_factor, exact_factor, factor_data, 2000, lean=2.5),
    "frequency": _problem(frequency, exact_frequency, wave_data),
    "free_wave": _problem(free_wave, exact_free_wave, wave_data, 100, 150.0),
    "wind": _problem(wind, exact_wind, wind_data, np.pi),
    "winds": _problem(wind, exact_wind, wind_data, *np.linspace(2.8, 3.5, 12), 0.0, 1.5),
    "spike_and_slab": _problem(spike_and_slab, exact_slab, slab_data),
    "shared_slab": _problem(spike_and_slab, exact_slab, slab_data, 50, 0.02, shared=True),
    "rare_words": _problem(rare_words, exact_words, word_data),
    "rarer_words": _problem(rare_words, exact_words, word_data, 300, 0.3),
    "two_clusters": _problem(clusters, exact_clusters, cluster_data, 2),
    "four_clusters": _problem(clusters, exact_clusters, cluster_data, 4),
}
