"""Factor models whose loadings and scores can change sign together."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch

from ...backend import Backend, Data
from ...problem import Problem
from .exact import Array, Sampler, log_lognormal, log_normal, mirrored, solved, start


def _factor(s: Sampler, y: Array, noise: float, *edges: Array) -> tuple[Array, Array]:
    """Loadings and scores of one factor, both with standard normal priors."""
    scatter = y.T @ y / noise**4

    def log_joint(*w: Array) -> Array:
        precision = 1 + sum(a**2 for a in w) / noise**2
        quadratic = sum(scatter[i, j] * a * b for i, a in enumerate(w) for j, b in enumerate(w))
        prior = sum(log_normal(a, 0, 1) for a in w) + log_normal(y, 0, noise).sum()
        return prior + 0.5 * (quadratic / precision - len(y) * np.log(precision))

    w = np.stack(s.grid(log_joint, *edges), 1)
    precision = 1 + (w**2).sum(1, keepdims=True) / noise**2
    return w, s.normal(w @ y.T / noise**2 / precision, precision**-0.5)


def _one_factor(seed: int, n: int, truth: list[float], *edges: Array) -> Problem:
    rng, s = start(seed)
    y = rng.normal(np.outer(rng.normal(size=n), truth), 0.6)
    data = torch.tensor(y)

    def model(b: Backend, d: Data) -> None:
        w = pyro.sample("loadings", dist.Normal(0.0, 1.0).expand([len(truth)]).to_event(1))
        with pyro.plate("rows", n):
            z = pyro.sample("scores", dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Normal(z[..., None] * w, 0.6).to_event(1), obs=data)

    w, z = _factor(s, y, 0.6, *edges)
    return solved(model, s, {"loadings": w, "scores": z})


def factor_short() -> Problem:
    return _one_factor(101, 12, [1.3, -0.9], *[np.linspace(-5, 5, 801)] * 2)


def factor_long() -> Problem:
    edges = mirrored(0.7, 1.4, 80), mirrored(0.5, 1.15, 75), mirrored(0.3, 0.9, 70)
    return _one_factor(102, 300, [1.0, 0.8, -0.6], *edges)


def factor_two_blocks() -> Problem:
    rng, s = start(103)
    y = rng.normal(rng.normal(size=(90, 2, 1)) * [[1.2, 0.7], [0.9, -1.0]], 0.5)
    data = torch.tensor(y)

    def model(b: Backend, d: Data) -> None:
        w = pyro.sample("loadings", dist.Normal(0.0, 1.0).expand([2, 2]).to_event(2))
        with pyro.plate("people", 90):
            z = pyro.sample("traits", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
            pyro.sample("y", dist.Normal(z[..., None] * w, 0.5).to_event(2), obs=data)

    edges = np.linspace(-2.4, 2.4, 801)
    w, z = zip(*[_factor(s, y[:, k], 0.5, edges, edges) for k in range(2)], strict=True)
    return solved(model, s, {"loadings": np.stack(w, 1), "traits": np.stack(z, 2)})


def factor_dynamic_tilted() -> Problem:
    """The loading's prior leans positive, so the mirrored modes differ in mass."""
    rng, s = start(104)
    t = np.arange(200)
    cov = 0.85 ** np.abs(t[:, None] - t)
    root = np.linalg.cholesky(cov)
    y = rng.normal(1.2 * root @ rng.normal(size=200), 0.5)
    data, tril = torch.tensor(y), torch.tensor(root)

    def model(b: Backend, d: Data) -> None:
        a = pyro.sample("loading", dist.Normal(0.5, 1.0))
        sigma = pyro.sample("sigma", dist.LogNormal(-0.5, 0.5))
        x = pyro.sample("state", dist.MultivariateNormal(torch.zeros(200), scale_tril=tril))
        pyro.sample("y", dist.Normal(a * x, sigma).to_event(1), obs=data)

    values, vectors = np.linalg.eigh(cov)
    rotated = y @ vectors

    def log_joint(a: Array, sigma: Array) -> Array:
        terms = zip(rotated, values, strict=True)
        fit = sum(log_normal(r, 0, np.sqrt(a**2 * v + sigma**2)) for r, v in terms)
        return fit + log_normal(a, 0.5, 1) + log_lognormal(sigma, -0.5, 0.5)

    a, sigma = s.grid(log_joint, mirrored(0.5, 2.3, 200), np.linspace(0.15, 0.9, 180))
    x = s.effects(rotated / a[:, None], np.sqrt(values), np.abs(sigma / a)[:, None])
    return solved(model, s, {"loading": a, "sigma": sigma, "state": x @ vectors.T})


SOLVERS = (factor_short, factor_long, factor_two_blocks, factor_dynamic_tilted)
