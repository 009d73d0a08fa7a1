"""Latents on the circle and near the faces of a simplex."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import special

from ...backend import Backend, Data
from ...problem import Problem
from .exact import (
    DRAWS,
    LOG_2PI,
    Array,
    Real,
    Sampler,
    log_beta,
    log_gamma,
    log_lognormal,
    solved,
    start,
)


def _log_norm(kappa: Real) -> Array:
    return LOG_2PI + np.log(special.i0e(kappa)) + kappa


def _wrapped(x: Array) -> Array:
    """The references wrap about 0, and a fit's draws about the prior's centre."""
    return (x + np.pi) % (2 * np.pi) - np.pi


def _angles(s: Sampler, resultant: Array) -> Array:
    """Von Mises draws in (-π, π], given the natural parameter as a complex number."""
    loc, kappa = np.angle(resultant), np.abs(resultant)
    x = s.rng.vonmises(loc, kappa)
    return np.pi - (np.pi - x) % (2 * np.pi)


def _headings(seed: int, truth: list[float], loc: float, kappa: float) -> Problem:
    rng, s = start(seed)
    y = rng.vonmises(truth, 3.0, (5, len(truth)))
    data = torch.tensor(y)

    def model(b: Backend, d: Data) -> None:
        with pyro.plate("stations", len(truth)):
            heading = pyro.sample("heading", dist.VonMises(loc, kappa))
            with pyro.plate("readings", 5):
                pyro.sample("y", dist.VonMises(heading, 3.0), obs=data)

    resultant = kappa * np.exp(1j * loc) + 3 * np.exp(1j * y).sum(0)
    s.log_evidence += (_log_norm(np.abs(resultant)) - _log_norm(kappa) - 5 * _log_norm(3.0)).sum()
    return solved(
        model, s, {"heading": _angles(s, np.tile(resultant, (DRAWS, 1)))}, heading=_wrapped
    )


def angle_across_pi() -> Problem:
    return _headings(701, [np.pi], 0.0, 0.3)


def angles_eight() -> Problem:
    return _headings(702, [3.1, -3.0, 2.0, -1.1, 0.2, 2.8, -2.4, -0.9], 2.0, 0.8)


def angle_with_concentration() -> Problem:
    rng, s = start(703)
    y = rng.vonmises(2.9, 1.2, 10)
    data = torch.tensor(y)

    def model(b: Backend, d: Data) -> None:
        heading = pyro.sample("heading", dist.VonMises(-2.5, 1.5))
        kappa = pyro.sample("kappa", dist.Gamma(2.0, 1.0))
        with pyro.plate("readings", 10):
            pyro.sample("y", dist.VonMises(heading, kappa), obs=data)

    def resultant(kappa: Array) -> Array:
        return 1.5 * np.exp(-2.5j) + kappa * np.exp(1j * y).sum()

    def log_joint(kappa: Array) -> Array:
        fit = _log_norm(np.abs(resultant(kappa))) - _log_norm(1.5) - 10 * _log_norm(kappa)
        return fit + log_gamma(kappa, 2, 1)

    (kappa,) = s.grid(log_joint, np.geomspace(1e-4, 30, 6001))
    return solved(
        model, s, {"heading": _angles(s, resultant(kappa)), "kappa": kappa}, heading=_wrapped
    )


def _log_counts(counts: Array, alpha: Array) -> Array:
    ways = special.gammaln(counts.sum(-1) + 1) - special.gammaln(counts + 1).sum(-1)
    return ways + log_beta(alpha + counts) - log_beta(alpha)


def simplex_sparse() -> Problem:
    rng, s = start(704)
    alpha = np.full(25, 0.1)
    counts = rng.multinomial(60, rng.dirichlet(alpha))
    data = torch.tensor(counts, dtype=torch.float64)

    def model(b: Backend, d: Data) -> None:
        p = pyro.sample("p", dist.Dirichlet(torch.full((25,), 0.1)))
        pyro.sample("y", dist.Multinomial(60, p), obs=data)

    s.log_evidence += _log_counts(counts, alpha)
    return solved(model, s, {"p": s.dirichlet(np.tile(alpha + counts, (DRAWS, 1)))})


def simplex_shared_concentration() -> Problem:
    rng, s = start(705)
    counts = rng.multinomial(30, rng.dirichlet(np.full(6, 0.2), 8))
    data = torch.tensor(counts, dtype=torch.float64)

    def model(b: Backend, d: Data) -> None:
        alpha = pyro.sample("alpha", dist.LogNormal(-1.0, 0.7))
        with pyro.plate("documents", 8):
            p = pyro.sample("p", dist.Dirichlet(alpha * torch.ones(6)))
            pyro.sample("y", dist.Multinomial(30, p), obs=data)

    def log_joint(alpha: Array) -> Array:
        fit = _log_counts(counts, alpha[:, None, None] * np.ones(6)).sum(1)
        return fit + log_lognormal(alpha, -1, 0.7)

    (alpha,) = s.grid(log_joint, np.geomspace(0.01, 5, 3001))
    return solved(model, s, {"alpha": alpha, "p": s.dirichlet(alpha[:, None, None] + counts)})


SOLVERS = (
    angle_across_pi,
    angles_eight,
    angle_with_concentration,
    simplex_sparse,
    simplex_shared_concentration,
)
