"""Independent draws from grids and conjugate conditionals."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats

DRAWS = 20_000
LOG_2PI = np.log(2 * np.pi)
Array = np.ndarray
Real = np.ndarray | float


class Case(NamedTuple):
    model: Callable[[], None]
    reference: dict[str, np.ndarray]
    log_evidence: float | None


class Sampler:
    """Keeps the density of its draws, so that log p - log q can be checked against the evidence."""

    def __init__(self, seed: int) -> None:
        self.rng = np.random.default_rng([seed, 1])
        self.log_q = np.zeros(DRAWS)
        self.log_evidence = 0.0
        self.edge_mass = 0.0

    def add(self, log_q: Array) -> None:
        self.log_q += log_q.reshape(DRAWS, -1).sum(1)

    def choose(self, log_mass: Array) -> tuple[Array, Array]:
        """Draw flat indices; also return every index's probability."""
        top = log_mass.max()
        mass = np.exp(log_mass - top).ravel()
        total = mass.sum()
        mass /= total
        index = self.rng.choice(mass.size, DRAWS, p=mass)
        self.log_evidence += float(top + np.log(total))
        self.add(np.log(mass[index]))
        return index, mass.reshape(log_mass.shape)

    def grid(self, log_joint: Callable[..., Array], *edges: Array) -> list[Array]:
        """Draw a cell by the midpoint rule, then a uniform point in it."""
        widths = [np.diff(e) for e in edges]
        middles = np.ix_(*[(e[1:] + e[:-1]) / 2 for e in edges])
        log_mass = log_joint(*middles) + sum(np.log(w) for w in np.ix_(*widths))
        index, mass = self.choose(log_mass)
        self.edge_mass = max(self.edge_mass, 1 - mass[(slice(1, -1),) * mass.ndim].sum())
        draws = []
        for e, w, i in zip(edges, widths, np.unravel_index(index, mass.shape), strict=True):
            draws.append(e[i] + w[i] * self.rng.random(DRAWS))
            self.add(-np.log(w[i]))
        return draws

    def normal(self, mean: Array, sd: Real) -> Array:
        noise = self.rng.standard_normal(mean.shape)
        self.add(-0.5 * (noise**2 + LOG_2PI) - np.log(sd))
        return mean + sd * noise

    def effects(self, y: Array, prior_sd: Real, noise_sd: Real) -> Array:
        """Draw x given y, where x ~ N(0, prior_sd) and y ~ N(x, noise_sd)."""
        shrink = prior_sd**2 / (prior_sd**2 + noise_sd**2)
        return self.normal(shrink * y, np.sqrt(shrink) * noise_sd)

    def mvn(self, mean: Array, precision: Array) -> Array:
        root = np.linalg.cholesky(precision)
        noise = self.rng.standard_normal(mean.shape)
        self.add(-0.5 * (noise**2 + LOG_2PI) + np.log(np.diagonal(root, 0, -2, -1)))
        return mean + np.linalg.solve(root.swapaxes(-1, -2), noise[..., None])[..., 0]

    def gamma(self, shape: Real, rate: Array) -> Array:
        x = self.rng.gamma(shape, 1 / rate)
        self.add(log_gamma(x, shape, rate))
        return x

    def inverse_gamma(self, shape: Real, rate: Array) -> Array:
        x = self.gamma(shape, rate)
        self.add(2 * np.log(x))
        return 1 / x

    def dirichlet(self, alpha: Array) -> Array:
        x = self.rng.gamma(alpha)
        x /= x.sum(-1, keepdims=True)
        self.add(((alpha - 1) * np.log(x)).sum(-1) - log_beta(alpha))
        return x


class Solved(NamedTuple):
    model: Callable[[], None]
    sampler: Sampler
    draws: dict[str, Array]


def to_case(solve: Callable[[], Solved]) -> Case:
    model, sampler, draws = solve()
    reference = {}
    for name, x in draws.items():
        flat = x.reshape(DRAWS, -1)
        keep = np.unique(np.linspace(0, flat.shape[1] - 1, 30).round().astype(int))
        reference[name] = flat[:, keep]
    return Case(model, reference, float(sampler.log_evidence))


def start(seed: int) -> tuple[np.random.Generator, Sampler]:
    """Separate streams, so that changing a grid leaves the data alone."""
    return np.random.default_rng([seed, 0]), Sampler(seed)


def mirrored(low: float, high: float, size: int) -> Array:
    """Edges with one wide cell across the empty gap between two mirrored modes."""
    half = np.linspace(low, high, size)
    return np.concatenate([-half[::-1], half])


def stretched(centre: float, scale: float, reach: float, size: int) -> Array:
    """Edges that are fine near the centre and still cover long tails."""
    end = np.arcsinh(reach / scale)
    return centre + scale * np.sinh(np.linspace(-end, end, size))


def log_normal(x: Real, mean: Real, sd: Real) -> Array:
    return -0.5 * (((x - mean) / sd) ** 2 + LOG_2PI) - np.log(sd)


def log_lognormal(x: Array, mean: float, sd: float) -> Array:
    return log_normal(np.log(x), mean, sd) - np.log(x)


def log_gamma(x: Array, shape: Real, rate: Real) -> Array:
    return shape * np.log(rate) - special.gammaln(shape) + (shape - 1) * np.log(x) - rate * x


def log_student(x: Real, df: Real, loc: Real, scale: Real) -> Array:
    return stats.t.logpdf(x, df, loc, scale)


def log_beta(alpha: Array) -> Array:
    return special.gammaln(alpha).sum(-1) - special.gammaln(alpha.sum(-1))


def regress(x: Array, y: Array, prior_sd: Array, noise_sd: float) -> tuple[Array, Array, Array]:
    """Log evidence, posterior mean and precision of a batch of Gaussian regressions."""
    precision = (
        x.swapaxes(-1, -2) @ x / noise_sd**2 + np.eye(x.shape[-1]) / prior_sd[..., None] ** 2
    )
    shift = y @ x / noise_sd**2
    mean = (np.linalg.inv(precision) @ shift[..., None])[..., 0]
    log_det = np.linalg.slogdet(precision)[1] + 2 * np.log(prior_sd).sum(-1)
    log_z = log_normal(y, 0, noise_sd).sum() + 0.5 * ((shift * mean).sum(-1) - log_det)
    return log_z, mean, precision


def bits(size: int) -> Array:
    return (np.arange(2**size)[:, None] >> np.arange(size)) & 1
