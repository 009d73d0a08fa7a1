"""Hierarchical models whose hyperparameter has two modes."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import stats

from ...backend import Backend, Data
from ...problem import Problem
from .exact import Array, log_lognormal, log_normal, log_student, solved, start, stretched


def group_scale_two_modes() -> Problem:
    """The prior expects near-identical groups and the data disagree."""
    rng, s = start(501)
    y = 1 + 1.8 * stats.zscore(rng.normal(size=40))
    data = torch.tensor(y)

    def model(b: Backend, d: Data) -> None:
        tau = pyro.sample("tau", dist.LogNormal(-3.9, 0.65))
        mu = pyro.sample("mu", dist.Normal(0.0, 3.0))
        with pyro.plate("groups", 40):
            z = pyro.sample("z", dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Normal(mu + tau * z, 1.0), obs=data)

    def log_joint(tau: Array, mu: Array) -> Array:
        fit = sum(log_normal(v, mu, np.hypot(tau, 1)) for v in y)
        return fit + log_lognormal(tau, -3.9, 0.65) + log_normal(mu, 0, 3)

    tau, mu = s.grid(log_joint, np.geomspace(5e-4, 4, 700), np.linspace(-0.8, 2.8, 300))
    z = s.effects((y - mu[:, None]) / tau[:, None], 1.0, 1 / tau[:, None])
    return solved(model, s, {"tau": tau, "mu": mu, "z": z})


def group_mean_two_modes() -> Problem:
    """A sceptical, heavy-tailed prior on the mean of sixty centred effects."""
    rng, s = start(502)
    y = 1.2 + 1.8 * stats.zscore(rng.normal(size=60))
    data = torch.tensor(y)

    def model(b: Backend, d: Data) -> None:
        mu = pyro.sample("mu", dist.StudentT(4.0, 0.0, 0.04))
        tau = pyro.sample("tau", dist.LogNormal(0.4, 0.2))
        with pyro.plate("groups", 60):
            theta = pyro.sample("theta", dist.Normal(mu, tau))
            pyro.sample("y", dist.Normal(theta, 1.0), obs=data)

    def log_joint(mu: Array, tau: Array) -> Array:
        fit = sum(log_normal(v, mu, np.hypot(tau, 1)) for v in y)
        return fit + log_student(mu, 4, 0, 0.04) + log_lognormal(tau, 0.4, 0.2)

    mu, tau = s.grid(log_joint, stretched(0, 0.1, 3, 800), np.linspace(0.7, 3.4, 200))
    theta = mu[:, None] + s.effects(y - mu[:, None], tau[:, None], 1.0)
    return solved(model, s, {"mu": mu, "tau": tau, "theta": theta})


def lengthscale_two_modes() -> Problem:
    """A short wiggle is either signal or noise."""
    rng, s = start(503)
    t = np.linspace(0, 10, 24)
    y = rng.normal(np.sin(0.45 * t) + 0.45 * np.sin(3.2 * t), 0.13)
    squares = (t[:, None] - t) ** 2
    distances, data = torch.tensor(squares), torch.tensor(y)

    def model(b: Backend, d: Data) -> None:
        length = pyro.sample("lengthscale", dist.LogNormal(0.5, 0.8))
        sigma = pyro.sample("sigma", dist.LogNormal(-1.4, 0.6))
        cov = torch.exp(-0.5 * distances / length**2) + 0.001 * torch.eye(24)
        z = pyro.sample("z", dist.Normal(0.0, 1.0).expand([24]).to_event(1))
        pyro.sample("y", dist.Normal(torch.linalg.cholesky(cov) @ z, sigma).to_event(1), obs=data)

    def kernel(length: Array) -> Array:
        return np.exp(-0.5 * squares / length[..., None, None] ** 2) + 0.001 * np.eye(24)

    def log_joint(length: Array, sigma: Array) -> Array:
        values, vectors = np.linalg.eigh(kernel(length))
        fit = log_normal(y @ vectors, 0, np.sqrt(values + sigma[..., None] ** 2)).sum(-1)
        return fit + log_lognormal(length, 0.5, 0.8) + log_lognormal(sigma, -1.4, 0.6)

    length, sigma = s.grid(log_joint, np.geomspace(0.15, 80, 500), np.geomspace(0.015, 1.6, 250))
    x = np.linalg.cholesky(kernel(length)) / sigma[:, None, None]
    precision = x.swapaxes(-1, -2) @ x + np.eye(24)
    mean = np.linalg.solve(precision, (y @ x / sigma[:, None])[..., None])[..., 0]
    return solved(model, s, {"lengthscale": length, "sigma": sigma, "z": s.mvn(mean, precision)})


SOLVERS = (group_scale_two_modes, group_mean_two_modes, lengthscale_two_modes)
