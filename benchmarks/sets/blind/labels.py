"""Mixtures whose components can swap labels."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import special, stats

from ...backend import Backend, Data
from ...problem import Problem
from .exact import (
    LOG_2PI,
    Array,
    Real,
    Sampler,
    bits,
    log_beta,
    log_gamma,
    log_normal,
    solved,
    start,
)


def _log_mixture(weights: list[Real], log_parts: list[Array]) -> Array:
    """Mixture log likelihood, with the observations on each part's last axis."""
    parts = [np.exp(p) for p in log_parts]
    product = 1.0
    # One logarithm in all keeps 3-D grids fast; only cells without mass underflow.
    for i in range(parts[0].shape[-1]):
        product = product * sum(w * p[..., i] for w, p in zip(weights, parts, strict=True))
    return np.log(np.maximum(product, 1e-300))


def mixture_two_vector() -> Problem:
    """Unknown locations, variances and weights; all 2^17 allocations are enumerated."""
    rng, s = start(201)
    y = np.concatenate([rng.normal(-2.5, 0.6, 11), rng.normal(2.5, 0.9, 6)])
    data = torch.tensor(y)

    def model(b: Backend, d: Data) -> None:
        weights = pyro.sample("weights", dist.Dirichlet(torch.full((2,), 2.0)))
        with pyro.plate("components", 2):
            variances = pyro.sample("variances", dist.InverseGamma(5.0, 3.0))
            locs = pyro.sample("locs", dist.Normal(0.0, 4 * variances.sqrt()))
        parts = dist.Normal(locs, variances.sqrt())
        with pyro.plate("data", len(y)):
            pyro.sample("y", dist.MixtureSameFamily(dist.Categorical(weights), parts), obs=data)

    z = bits(len(y))
    member = np.stack([1 - z, z], 1).astype(float)
    n, total = member.sum(-1), member @ y
    kappa, shape = n + 1 / 16, 5 + n / 2
    rate = 3 + (member @ y**2 - total**2 / kappa) / 2
    fit = special.gammaln(shape) - shape * np.log(rate) - special.gammaln(5) + 5 * np.log(3)
    fit -= 0.5 * (np.log(16 * kappa) + n * LOG_2PI)
    i = s.choose(fit.sum(1) + log_beta(n + 2) - log_beta(np.full(2, 2.0)))
    weights = s.dirichlet(n[i] + 2)
    variances = s.inverse_gamma(shape[i], rate[i])
    locs = s.normal(total[i] / kappa[i], np.sqrt(variances / kappa[i]))
    return solved(model, s, {"locs": locs, "variances": variances, "weights": weights})


def mixture_two_named_enumerated() -> Problem:
    """Known, nearly even weights make the swapped mode the lighter one."""
    rng, s = start(202)
    y = np.concatenate([rng.normal(-1.5, 1, 34), rng.normal(3, 1, 26)])
    data = torch.tensor(y)

    def model(b: Backend, d: Data) -> None:
        mean_a = pyro.sample("mean_a", dist.Normal(0.0, 5.0))
        mean_b = pyro.sample("mean_b", dist.Normal(0.0, 5.0))
        with pyro.plate("data", len(y)):
            z = pyro.sample("z", dist.Bernoulli(0.46), infer={"enumerate": "parallel"})
            pyro.sample("y", dist.Normal(torch.where(z == 1, mean_b, mean_a), 1.0), obs=data)

    def log_joint(a: Array, b: Array) -> Array:
        fit = _log_mixture([0.54, 0.46], [log_normal(y, m[..., None], 1) for m in (a, b)])
        return fit + log_normal(a, 0, 5) + log_normal(b, 0, 5)

    a, b = s.grid(log_joint, *[np.linspace(-4, 5.5, 701)] * 2)
    return solved(model, s, {"mean_a": a, "mean_b": b})


def mixture_poisson_enumerated() -> Problem:
    rng, s = start(203)
    y = np.concatenate([rng.poisson(2, 28), rng.poisson(11, 17)])
    data = torch.tensor(y, dtype=torch.float64)

    def model(b: Backend, d: Data) -> None:
        weights = pyro.sample("weights", dist.Dirichlet(torch.ones(2)))
        with pyro.plate("components", 2):
            rates = pyro.sample("rates", dist.Gamma(2.0, 0.3))
        with pyro.plate("data", len(y)):
            z = pyro.sample("z", dist.Categorical(weights), infer={"enumerate": "parallel"})
            pyro.sample("y", dist.Poisson(rates[z]), obs=data)

    def log_joint(a: Array, b: Array, w: Array) -> Array:
        fit = _log_mixture([w, 1 - w], [stats.poisson.logpmf(y, r[..., None]) for r in (a, b)])
        return fit + log_gamma(a, 2, 0.3) + log_gamma(b, 2, 0.3)

    edges = np.concatenate(
        [np.linspace(0.6, 4, 80), np.linspace(4.5, 7, 6), np.linspace(7.5, 17, 80)]
    )
    a, b, w = s.grid(log_joint, edges, edges, np.linspace(0.04, 0.96, 81))
    return solved(model, s, {"rates": np.stack([a, b], 1), "weights": np.stack([w, 1 - w], 1)})


def mixture_regressions_named() -> Problem:
    rng, s = start(204)
    x = rng.uniform(0.5, 3, 40)
    y = rng.normal(np.repeat([0.4, 1.6], 20) * x, 0.5)
    inputs, data = torch.tensor(x), torch.tensor(y)

    def model(b: Backend, d: Data) -> None:
        slopes = torch.stack([pyro.sample(f"slope_{k}", dist.Normal(0.0, 2.0)) for k in range(2)])
        sigma = pyro.sample("sigma", dist.HalfNormal(1.0))
        parts = dist.Normal(inputs[:, None] * slopes, sigma)
        with pyro.plate("data", 40):
            mixture = dist.MixtureSameFamily(dist.Categorical(torch.ones(40, 2)), parts)
            pyro.sample("y", mixture, obs=data)

    def log_joint(a: Array, b: Array, sigma: Array) -> Array:
        parts = [log_normal(y, m[..., None] * x, sigma[..., None]) for m in (a, b)]
        prior = log_normal(a, 0, 2) + log_normal(b, 0, 2) + stats.halfnorm.logpdf(sigma)
        return _log_mixture([0.5, 0.5], parts) + prior

    edges = np.concatenate([np.linspace(-0.3, 0.95, 110), np.linspace(1.0, 2.3, 110)])
    a, b, sigma = s.grid(log_joint, edges, edges, np.geomspace(0.22, 1.7, 95))
    return solved(model, s, {"slope_0": a, "slope_1": b, "sigma": sigma})


def _three_means(s: Sampler, y: Array, weights: list[Real]) -> list[Array]:
    def log_joint(*means: Array) -> Array:
        fit = _log_mixture(weights, [log_normal(y, m[..., None], 1) for m in means])
        return fit + sum(log_normal(m, 0, 5) for m in means)

    return s.grid(log_joint, *[np.linspace(-6.2, 6.2, 171)] * 3)


def mixture_three_vector() -> Problem:
    rng, s = start(205)
    y = rng.normal(np.repeat([-4.0, 0.0, 4.0], 9), 1)
    data = torch.tensor(y)

    def model(b: Backend, d: Data) -> None:
        locs = pyro.sample("locs", dist.Normal(0.0, 5.0).expand([3]).to_event(1))
        mixture = dist.MixtureSameFamily(dist.Categorical(torch.ones(3)), dist.Normal(locs, 1.0))
        with pyro.plate("data", len(y)):
            pyro.sample("y", mixture, obs=data)

    return solved(model, s, {"locs": np.stack(_three_means(s, y, [1 / 3] * 3), 1)})


def mixture_three_named_enumerated() -> Problem:
    rng, s = start(206)
    y = rng.normal(np.repeat([-4.0, 0.3, 4.0], [11, 9, 7]), 1)
    data, weights = torch.tensor(y), torch.tensor([0.4, 0.33, 0.27])

    def model(b: Backend, d: Data) -> None:
        means = torch.stack([pyro.sample(f"mean_{k}", dist.Normal(0.0, 5.0)) for k in range(3)])
        with pyro.plate("data", len(y)):
            z = pyro.sample("z", dist.Categorical(weights), infer={"enumerate": "parallel"})
            pyro.sample("y", dist.Normal(means[z], 1.0), obs=data)

    means = _three_means(s, y, weights.tolist())
    return solved(model, s, {f"mean_{k}": m for k, m in enumerate(means)})


SOLVERS = (
    mixture_two_vector,
    mixture_two_named_enumerated,
    mixture_poisson_enumerated,
    mixture_regressions_named,
    mixture_three_vector,
    mixture_three_named_enumerated,
)
