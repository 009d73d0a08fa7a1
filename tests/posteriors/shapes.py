"""Several modes and awkward shapes, each with exact draws."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from numpy.random import default_rng
from scipy import special, stats

from .problem import Problem, normal, observe, scored_part, vector

DRAWS = 40_000


def pick(grid, log_mass):
    """Points of a grid, each as often as its mass says."""
    levels = np.cumsum(special.softmax(log_mass))
    return grid[np.searchsorted(levels, (np.arange(DRAWS) + 0.5) / DRAWS), None]


def one_factor():
    """Flipping every sign gives a second mode of equal mass."""
    rng = default_rng(0)
    y = 2 * rng.normal(size=300) + 0.5 * rng.normal(size=300)
    data = torch.tensor(y)

    def model():
        loading = pyro.sample("loading", dist.Normal(0.0, 3.0))
        observe(dist.Normal(loading * normal("score", 1.0, 300), 0.5), data)

    def exact():
        grid = np.linspace(-4, 4, 8001)
        fit = stats.norm.logpdf(y[:, None], 0, np.hypot(grid, 0.5)).sum(0)
        return {"loading": pick(grid, fit - grid**2 / 18)}

    return Problem(model, exact)


def frequency():
    """One narrow mode holds the mass, among dozens of others."""
    rng = default_rng(0)
    t = np.sort(rng.uniform(0, 20, 60))
    y = np.sin(3.7 * t) + 0.5 * rng.normal(size=60)
    times, data = torch.tensor(t), torch.tensor(y)

    def model():
        omega = pyro.sample("omega", dist.Uniform(0.0, 20.0))
        observe(dist.Normal(torch.sin(omega * times), 0.5), data)

    def exact():
        grid = np.linspace(0, 20, 200_001)
        return {"omega": pick(grid, -2 * ((y - np.sin(grid[:, None] * t)) ** 2).sum(1))}

    return Problem(model, exact)


def winds():
    """Mean directions near ±π. On the circle each has one mode."""
    y = default_rng(0).vonmises([*np.linspace(2.8, 3.5, 12), 0.0, 1.5], 2.0, (25, 14))
    data = torch.tensor(y)

    def model():
        direction = vector("direction", dist.VonMises(0.0, 0.1), 14)
        observe(dist.VonMises(direction, 2.0).to_event(1), data)

    def exact():
        pull = 0.1 + 2 * np.exp(1j * y).sum(0)
        return {"direction": default_rng(0).vonmises(np.angle(pull), abs(pull), (DRAWS, 14))}

    return Problem(model, exact)


def spike_and_slab():
    """Effects that are either nearly zero or not: most margins have two modes."""
    y, widths = np.linspace(0, 4.5, 12), np.array([0.1, 3.0])
    data, scales = torch.tensor(y), torch.tensor(widths)

    def model():
        parts = dist.Categorical(torch.tensor([0.8, 0.2])), dist.Normal(0.0, scales)
        observe(dist.Normal(vector("effect", dist.MixtureSameFamily(*parts), 12), 1.0), data)

    def exact():
        rng, (spike, slab) = default_rng(0), stats.norm.pdf(y, 0, np.hypot(widths, 1)[:, None])
        width = widths[(rng.random((DRAWS, 12)) < slab / (4 * spike + slab)).astype(int)]
        kept = width**2 / (width**2 + 1)
        return {"effect": rng.normal(kept * y, np.sqrt(kept))}

    return Problem(model, exact)


def rare_words():
    """A conjugate Dirichlet, with most categories never seen."""
    rng = default_rng(0)
    counts = rng.multinomial(200, rng.dirichlet(np.full(60, 0.2)))
    data, prior = torch.tensor(counts).double(), torch.full((60,), 0.5).double()

    def model():
        shares = pyro.sample("shares", dist.Dirichlet(prior))
        pyro.sample("counts", dist.Multinomial(200, shares), obs=data)

    def exact():
        return {"shares": scored_part(default_rng(0).dirichlet(counts + 0.5, DRAWS))}

    return Problem(model, exact)


def cluster_data(count):
    sizes = 20 * np.arange(1, count + 1)
    labels = np.repeat(np.arange(count), sizes)
    y = 12.0 * (labels - (count - 1) / 2) + default_rng(0).normal(size=len(labels))
    return {"y": y, "sizes": sizes, "sums": np.bincount(labels, y)}


def clusters(count):
    """Every order of the labels is a mode. The clusters are too far apart to share a point."""
    y, sizes, sums = cluster_data(count).values()
    data, ones = torch.tensor(y), torch.ones(count).double()

    def model():
        weights = pyro.sample("weights", dist.Dirichlet(ones))
        parts = dist.Categorical(weights), dist.Normal(normal("means", 20.0, count), 1.0)
        observe(dist.MixtureSameFamily(*parts), data)

    def exact():
        rng, precision = default_rng(0), sizes + 1 / 400
        means = rng.normal(sums / precision, precision**-0.5, (DRAWS, count))
        order = rng.random(means.shape).argsort(1)
        draws = {"means": means, "weights": rng.dirichlet(sizes + 1, DRAWS)}
        return {site: np.take_along_axis(value, order, 1) for site, value in draws.items()}

    return Problem(model, exact)


PROBLEMS = {
    "one_factor": one_factor(),
    "frequency": frequency(),
    "winds": winds(),
    "spike_and_slab": spike_and_slab(),
    "rare_words": rare_words(),
    "two_clusters": clusters(2),
    "four_clusters": clusters(4),
}
