"""Independent draws from grids and conjugate conditionals."""

from collections.abc import Callable

import numpy as np
from scipy import special, stats

from ...backend import Backend, Data
from ...problem import Problem
from ...score import Draws, View, scored_part

DRAWS = 20_000
LOG_2PI = np.log(2 * np.pi)
Array = np.ndarray
Real = np.ndarray | float


class Sampler:
    """Adds the mass of each grid that it draws from to the log evidence."""

    def __init__(self, seed: int) -> None:
        self.rng = np.random.default_rng([seed, 1])
        self.log_evidence = 0.0

    def choose(self, log_mass: Array) -> Array:
        """Draw flat indices."""
        top = log_mass.max()
        mass = np.exp(log_mass - top).ravel()
        total = mass.sum()
        self.log_evidence += float(top + np.log(total))
        return self.rng.choice(mass.size, DRAWS, p=mass / total)

    def grid(self, log_joint: Callable[..., Array], *edges: Array) -> list[Array]:
        """Draw a cell by the midpoint rule, then a uniform point in it."""
        widths = [np.diff(e) for e in edges]
        middles = np.ix_(*[(e[1:] + e[:-1]) / 2 for e in edges])
        log_mass = log_joint(*middles) + sum(np.log(w) for w in np.ix_(*widths))
        cells = zip(
            edges, widths, np.unravel_index(self.choose(log_mass), log_mass.shape), strict=True
        )
        return [e[i] + w[i] * self.rng.random(DRAWS) for e, w, i in cells]

    def normal(self, mean: Array, sd: Real) -> Array:
        return mean + sd * self.rng.standard_normal(mean.shape)

    def effects(self, y: Array, prior_sd: Real, noise_sd: Real) -> Array:
        """Draw x given y, where x ~ N(0, prior_sd) and y ~ N(x, noise_sd)."""
        shrink = prior_sd**2 / (prior_sd**2 + noise_sd**2)
        return self.normal(shrink * y, np.sqrt(shrink) * noise_sd)

    def mvn(self, mean: Array, precision: Array) -> Array:
        root = np.linalg.cholesky(precision)
        noise = self.rng.standard_normal(mean.shape)
        return mean + np.linalg.solve(root.swapaxes(-1, -2), noise[..., None])[..., 0]

    def gamma(self, shape: Real, rate: Array) -> Array:
        return self.rng.gamma(shape, 1 / rate)

    def inverse_gamma(self, shape: Real, rate: Array) -> Array:
        return 1 / self.gamma(shape, rate)

    def dirichlet(self, alpha: Array) -> Array:
        x = self.rng.gamma(alpha)
        return x / x.sum(-1, keepdims=True)


def solved(
    model: Callable[[Backend, Data], None], s: Sampler, draws: Draws, **views: View
) -> Problem:
    reference, log_evidence = scored_part(draws, draws), float(s.log_evidence)
    return Problem(model, dict, lambda d: reference, log_evidence=log_evidence, views=views)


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
