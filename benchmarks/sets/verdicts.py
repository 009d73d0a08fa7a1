"""Posteriors whose answers are known without any inference: easy ones, hard ones, improper ones.

The models call Pyro directly, and hold their own data, which follow the seed and the dtype.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from scipy import special, stats
from torch import Tensor

from ..backend import PYRO, Backend, Data
from ..problem import Exact, Problem
from ..score import Draws, View

DRAWS = 100_000


def known(model: Any, exact: Exact, log_evidence: float, **views: View) -> Problem:
    """A site that has no standard deviation is scored through a view that has one."""
    return Problem(model, dict, exact, log_evidence=float(log_evidence), views=views)


def prior_only(model: Any, **views: View) -> Problem:
    """With no data, running the model forward gives exact draws and the evidence is 1."""

    def exact(d: Data) -> Draws:
        with pyro.plate("draws", DRAWS, dim=-1):
            trace = pyro.poutine.trace(model).get_trace(PYRO, d)
        return {name: trace.nodes[name]["value"] for name in trace.stochastic_nodes}

    return known(model, exact, 0.0, **views)


def single(prior: Any, **views: View) -> Problem:
    return prior_only(lambda b, d: pyro.sample("x", prior), **views)


def flat(name: str, support: Any = constraints.real, *shape: int) -> Tensor:
    return pyro.sample(name, dist.ImproperUniform(support, (), shape))


def hidden(density: Any) -> Problem:
    """The density enters as a factor, so that no prior draw gives its modes away."""

    def model(b: Backend, d: Data) -> None:
        pyro.factor("density", density.log_prob(flat("x", constraints.real, *density.event_shape)))

    return known(model, lambda d: {"x": density.sample((DRAWS,))}, 0.0)


def modes(weight: float, gap: float, size: int = 1, width: float = 1.0) -> Problem:
    centres = torch.tensor([[0.0], [gap]]).expand(2, size)
    components = dist.Normal(centres, torch.tensor([[1.0], [width]])).to_event(1)
    weights = dist.Categorical(torch.tensor([weight, 1 - weight]))
    return hidden(dist.MixtureSameFamily(weights, components))


def funnel(depth: float, size: int) -> Problem:
    def model(b: Backend, d: Data) -> None:
        v = pyro.sample("v", dist.Normal(0.0, depth))
        pyro.sample("x", dist.Normal(torch.zeros(size), (v[..., None] / 2).exp()).to_event(1))

    return prior_only(model)


def ridge(curve: Callable[[Tensor], Tensor], width: float) -> Problem:
    def model(b: Backend, d: Data) -> None:
        pyro.sample("y", dist.Normal(curve(pyro.sample("x", dist.Normal(0.0, 1.0))), width))

    return prior_only(model)


def ring() -> Problem:
    def model(b: Backend, d: Data) -> None:
        radius = flat("x", constraints.real, 2).square().sum().add(1e-12).sqrt()
        pyro.factor("ring", dist.Normal(3.0, 0.2).log_prob(radius) - radius.log())

    def exact(d: Data) -> Draws:
        angle = 2 * math.pi * torch.rand(DRAWS, 1)
        return {"x": (3 + 0.2 * torch.randn(DRAWS, 1)) * torch.cat([angle.cos(), angle.sin()], 1)}

    return known(model, exact, math.log(2 * math.pi))


def from_grid(grid: np.ndarray, log_density: np.ndarray) -> tuple[Tensor, float]:
    """Draws from a density on an even grid, and the logarithm of its integral."""
    chosen = torch.multinomial(torch.tensor(log_density).softmax(0), DRAWS, replacement=True)
    log_integral = special.logsumexp(log_density) + math.log(grid[1] - grid[0])
    return torch.tensor(grid)[chosen].to(torch.get_default_dtype()), float(log_integral)


def centred_groups(size: int, spread: float) -> Problem:
    """A centred hierarchical normal model: all but τ integrates out in closed form."""
    y = torch.randn(size) * math.hypot(spread, 1.0)

    def model(b: Backend, d: Data) -> None:
        mu = pyro.sample("mu", dist.Normal(0.0, 5.0))
        tau = pyro.sample("tau", dist.HalfNormal(2.0))
        with pyro.plate("groups", size):
            pyro.sample("y", dist.Normal(pyro.sample("theta", dist.Normal(mu, tau)), 1.0), obs=y)

    grid = np.linspace(1e-4, 12, 20_000)
    variance, mean, squares = 1 + grid**2, float(y.mean()), float((y - y.mean()).square().sum())
    log_density = stats.halfnorm.logpdf(grid, scale=2) - squares / (2 * variance)
    log_density += stats.norm.logpdf(mean, 0, np.sqrt(25 + variance / size))
    log_density -= (size - 1) / 2 * np.log(2 * np.pi * variance) + math.log(size) / 2
    tau, log_evidence = from_grid(grid, log_density)
    precision = size / (1 + tau**2) + 1 / 25
    mu = dist.Normal(y.sum() / (1 + tau**2) / precision, precision.rsqrt()).sample()
    shrink = (tau**2 / (1 + tau**2))[:, None]
    theta = dist.Normal(mu[:, None] + shrink * (y[:8] - mu[:, None]), shrink.sqrt()).sample()
    draws = {"mu": mu, "tau": tau, "theta": theta}
    return known(model, lambda d: draws, log_evidence, theta=lambda x: x[:, :8])


def horseshoe() -> Problem:
    def model(b: Backend, d: Data) -> None:
        tau = pyro.sample("tau", dist.InverseGamma(0.5, pyro.sample("gamma", dist.Gamma(0.5, 1.0))))
        pyro.sample("y", dist.Normal(0.0, tau.sqrt()), obs=torch.tensor(0.01))

    grid = np.linspace(-25, 25, 100_000)
    log_density = stats.norm.logpdf(0.01, 0, np.exp(grid / 2)) + grid / 2 - np.logaddexp(0, grid)
    log_tau, log_evidence = from_grid(grid, log_density - math.log(math.pi))
    gamma = dist.Exponential(1 + (-log_tau).exp()).sample()
    draws = {"tau": log_tau.exp(), "gamma": gamma}
    return known(model, lambda d: draws, log_evidence, tau=np.log, gamma=np.log)


def regression(rows: int, size: int) -> Problem:
    """The normal-inverse-gamma regression, on correlated predictors."""
    design = torch.randn(rows, size) + 2 * torch.randn(rows, 1)
    y = design @ torch.randn(size) + torch.randn(rows)

    def model(b: Backend, d: Data) -> None:
        scale = pyro.sample("variance", dist.InverseGamma(3.0, 2.0)).sqrt()
        beta = pyro.sample("beta", dist.Normal(torch.zeros(size), 3 * scale).to_event(1))
        with pyro.plate("rows", rows):
            pyro.sample("y", dist.Normal(design @ beta, scale), obs=y)

    x, target = design.double().numpy(), y.double().numpy()
    covariance = np.linalg.inv(x.T @ x + np.eye(size) / 9)
    mean = covariance @ x.T @ target
    variance = stats.invgamma(3 + rows / 2, scale=2 + target @ (target - x @ mean) / 2).rvs(DRAWS)
    beta = mean + stats.multivariate_normal(cov=covariance).rvs(DRAWS) * np.sqrt(variance)[:, None]
    marginal = stats.multivariate_t(shape=(np.eye(rows) + 9 * x @ x.T) * 2 / 3, df=6)
    return known(model, lambda d: {"variance": variance, "beta": beta}, marginal.logpdf(target))


def counts() -> Problem:
    y = torch.tensor([0.0, 0.0, 3.0, 1.0, 12.0])

    def model(b: Backend, d: Data) -> None:
        with pyro.plate("rows", 5):
            pyro.sample("y", dist.Poisson(pyro.sample("rate", dist.Gamma(1.0, 0.5))), obs=y)

    log_evidence = stats.nbinom.logpmf(y, 1, 1 / 3).sum()
    return known(model, lambda d: {"rate": dist.Gamma(1 + y, 1.5).sample((DRAWS,))}, log_evidence)


def wall() -> Problem:
    def model(b: Backend, d: Data) -> None:
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("wall", torch.where(x > -1, 0.0, -torch.inf))

    return known(
        model, lambda d: {"x": stats.truncnorm(-1, np.inf).rvs(DRAWS)}, stats.norm.logsf(-1)
    )


def below_a_latent(b: Backend, d: Data) -> None:
    pyro.sample("x", dist.Uniform(0.0, pyro.sample("top", dist.Gamma(2.0, 1.0))))


def improper(density: Callable[[Tensor], Tensor], support: Any, *shape: int) -> Problem:
    return Problem(
        lambda b, d: pyro.factor("density", density(flat("x", support, *shape))), dict, None
    )


def ill_conditioned(size: int) -> Problem:
    scales = torch.logspace(-3, 3, size)
    tril = scales[:, None] * torch.linalg.cholesky(0.99 + 0.01 * torch.eye(size))
    return single(dist.MultivariateNormal(10 * scales, scale_tril=tril))


EASY: dict[str, Callable[[], Problem]] = {
    "normal": lambda: single(dist.Normal(3.0, 2.0)),
    "ill-conditioned normal, 30-d": lambda: ill_conditioned(30),
    "independent normals, 400-d": lambda: single(dist.Normal(torch.zeros(400), 2.0).to_event(1)),
    "gamma(0.5)": lambda: single(dist.Gamma(0.5, 1.0)),
    "beta(0.5, 0.5)": lambda: single(dist.Beta(0.5, 0.5)),
    "log-normal": lambda: single(dist.LogNormal(0.0, 1.0)),
    "Laplace, 5-d": lambda: single(dist.Laplace(torch.zeros(5), 1.0).to_event(1)),
    "Student t(5)": lambda: single(dist.StudentT(5.0)),
    "Dirichlet": lambda: single(dist.Dirichlet(torch.tensor([0.5, 1.0, 2.0, 8.0]))),
    "uniform below a latent": lambda: prior_only(below_a_latent),
    "Poisson rates": counts,
    "regression, 7 rows": lambda: regression(7, 2),
    "regression, 200 rows": lambda: regression(200, 20),
    "50 distinct groups": lambda: centred_groups(50, 3.0),
    "overlapping modes": lambda: modes(0.6, 2.5),
    "normal with a wall": wall,
}
HARD: dict[str, Callable[[], Problem]] = {
    "shallow funnel, 2-d": lambda: funnel(1.5, 1),
    "Neal's funnel, 2-d": lambda: funnel(3.0, 1),
    "Neal's funnel, 10-d": lambda: funnel(3.0, 9),
    "8 alike groups, centred": lambda: centred_groups(8, 0.5),
    "40 alike groups, centred": lambda: centred_groups(40, 0.3),
    "40 close groups, centred": lambda: centred_groups(40, 0.9),
    "horseshoe, one row": horseshoe,
    "banana": lambda: ridge(torch.square, 1.0),
    "thin banana": lambda: ridge(torch.square, 0.05),
    "cubic ridge": lambda: ridge(lambda x: x**3, 0.3),
    "wavy ridge": lambda: ridge(lambda x: (4 * x).sin(), 0.1),
    "ring": ring,
    "modes 6 apart": lambda: modes(0.5, 6.0),
    "modes 20 apart": lambda: modes(0.7, -20.0),
    "modes 100 apart": lambda: modes(0.5, 100.0),
    "1% mode 30 apart": lambda: modes(0.99, 30.0),
    "modes in 10-d": lambda: modes(0.6, 4.0, size=10),
    "narrow second mode": lambda: modes(0.8, 5.0, width=0.1),
    "spike in a slab": lambda: modes(0.5, 0.0, width=0.02),
    "Cauchy": lambda: single(dist.Cauchy(0.0, 1.0), x=np.arcsinh),
    "Student t(2)": lambda: single(dist.StudentT(2.0), x=np.arcsinh),
    "Student t(3), 10-d": lambda: single(
        dist.MultivariateStudentT(3.0, torch.zeros(10), torch.eye(10)), x=np.arcsinh
    ),
    "Dirichlet(0.05)": lambda: single(dist.Dirichlet(torch.full((5,), 0.05))),
    "improper: flat": lambda: improper(lambda x: 0 * x, constraints.real),
    "improper: only a sum": lambda: improper(lambda x: -((x.sum() - 1) ** 2), constraints.real, 2),
    "improper: separation": lambda: improper(torch.nn.functional.logsigmoid, constraints.real),
    "improper: 1/x at zero": lambda: improper(lambda x: -x.log() - x, constraints.positive),
    "improper: 1/x tail": lambda: improper(lambda x: -0.5 * x.square().log1p(), constraints.real),
    "improper: flat half line": lambda: improper(lambda x: -1 / x, constraints.positive),
    "improper: low plateau": lambda: improper(
        lambda x: (1e-3 + (-x.square()).exp()).log(), constraints.real
    ),
}
