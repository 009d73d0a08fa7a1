"""Unknown frequencies and periods: narrow modes among many."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch

from ...backend import Backend, Data
from ...problem import Problem
from .exact import Array, log_normal, regress, solved, start


def _waves(frequency: Array, t: Array) -> Array:
    angle = 2 * np.pi * frequency[:, None] * t
    return np.stack([np.cos(angle), np.sin(angle)], -1)


def frequency_alone() -> Problem:
    rng, s = start(401)
    t = np.sort(rng.uniform(0, 40, 30))
    y = rng.normal(np.sin(2 * np.pi * 2.31 * t), 0.5)
    times, data = torch.tensor(t), torch.tensor(y)

    def model(b: Backend, d: Data) -> None:
        f = pyro.sample("frequency", dist.Uniform(0.0, 3.0))
        with pyro.plate("data", len(t)):
            pyro.sample("y", dist.Normal(torch.sin(2 * torch.pi * f * times), 0.5), obs=data)

    def log_joint(f: Array) -> Array:
        return log_normal(y, np.sin(2 * np.pi * f[:, None] * t), 0.5).sum(1) - np.log(3)

    (f,) = s.grid(log_joint, np.linspace(0, 3, 80_001))
    return solved(model, s, {"frequency": f})


def period_amplitude_phase() -> Problem:
    """Nightly observations leave aliases of the true period."""
    rng, s = start(402)
    t = np.sort(rng.choice(40, 24, replace=False)) - 20 + rng.normal(0, 0.025, 24)
    y = rng.normal(1.4 * np.cos(2 * np.pi * t / 3.7 - 2), 0.6)
    times, data = torch.tensor(t), torch.tensor(y)

    def model(b: Backend, d: Data) -> None:
        period = pyro.sample("period", dist.Uniform(1.1, 10.0))
        amplitude = pyro.sample("amplitude", dist.Weibull(1.5 * 2**0.5, 2.0))
        phase = pyro.sample("phase", dist.Uniform(0.0, 2 * torch.pi))
        mean = amplitude * torch.cos(2 * torch.pi * times / period - phase)
        with pyro.plate("data", len(t)):
            pyro.sample("y", dist.Normal(mean, 0.6), obs=data)

    # A Rayleigh amplitude and a uniform phase are two normal coefficients in polar form.
    def fit(period: Array) -> tuple[Array, Array, Array]:
        return regress(_waves(1 / period, t), y, np.full(2, 1.5), 0.6)

    (period,) = s.grid(lambda p: fit(p)[0] - np.log(8.9), 1 / np.linspace(1 / 1.1, 0.1, 20_001))
    a, b = s.mvn(*fit(period)[1:]).T
    amplitude, phase = np.hypot(a, b), np.arctan2(b, a) % (2 * np.pi)
    return solved(model, s, {"period": period, "amplitude": amplitude, "phase": phase})


def frequency_on_random_walk() -> Problem:
    rng, s = start(403)
    t = np.arange(160.0)
    y = rng.normal(rng.normal(0, 0.15, 160).cumsum() + 0.6 * np.cos(2 * np.pi * 0.173 * t + 1), 0.5)
    times, data = torch.tensor(t), torch.tensor(y)

    def model(b: Backend, d: Data) -> None:
        f = pyro.sample("frequency", dist.Uniform(0.02, 0.45))
        c = pyro.sample("coefficients", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
        steps = pyro.sample("steps", dist.Normal(0.0, 0.15).expand([160]).to_event(1))
        angle = 2 * torch.pi * f * times
        mean = steps.cumsum(-1) + c[0] * angle.cos() + c[1] * angle.sin()
        pyro.sample("y", dist.Normal(mean, 0.5).to_event(1), obs=data)

    left, singular, right = np.linalg.svd(np.tri(160))
    sd = np.hypot(0.15 * singular, 0.5)
    whiten = left / sd

    def fit(f: Array) -> tuple[Array, Array, Array]:
        x = np.tensordot(_waves(f, t), whiten, (1, 0)).swapaxes(-1, -2)
        return regress(x, y @ whiten, np.ones(2), 1.0)

    # The coarse cells outside the peak hold next to no mass.
    edges = np.concatenate(
        [
            np.linspace(0.02, 0.169, 1200),
            np.linspace(0.17, 0.176, 600),
            np.linspace(0.177, 0.45, 2200),
        ]
    )
    (f,) = s.grid(lambda f: fit(f)[0] - np.log(sd).sum() - np.log(0.43), edges)
    c = s.mvn(*fit(f)[1:])
    wave = np.hypot(*c.T)[:, None] * np.cos(
        2 * np.pi * f[:, None] * t - np.arctan2(c[:, 1:], c[:, :1])
    )
    steps = s.effects((y - wave) @ left / singular, 0.15, 0.5 / singular) @ right
    return solved(model, s, {"frequency": f, "coefficients": c, "steps": steps})


def period_on_gaussian_field() -> Problem:
    rng, s = start(404)
    t = np.arange(240.0)
    cov = 0.8**2 * np.exp(-np.abs(t[:, None] - t) / 25)
    root = np.linalg.cholesky(cov)
    y = rng.normal(root @ rng.normal(size=240) + 0.4 * np.sin(2 * np.pi * t / 6.3), 0.5)
    times, data, tril = torch.tensor(t), torch.tensor(y), torch.tensor(root)

    def model(b: Backend, d: Data) -> None:
        period = pyro.sample("period", dist.Uniform(4.0, 30.0))
        field = pyro.sample("field", dist.MultivariateNormal(torch.zeros(240), scale_tril=tril))
        mean = field + 0.4 * torch.sin(2 * torch.pi * times / period)
        pyro.sample("y", dist.Normal(mean, 0.5).to_event(1), obs=data)

    values, vectors = np.linalg.eigh(cov)

    def residual(period: Array) -> Array:
        return (y - 0.4 * np.sin(2 * np.pi * t / period[:, None])) @ vectors

    def log_joint(period: Array) -> Array:
        return log_normal(residual(period), 0, np.sqrt(values + 0.25)).sum(1) - np.log(26)

    (period,) = s.grid(log_joint, 1 / np.linspace(1 / 4, 1 / 30, 14_001))
    field = s.effects(residual(period), np.sqrt(values), 0.5) @ vectors.T
    return solved(model, s, {"period": period, "field": field})


SOLVERS = (
    frequency_alone,
    period_amplitude_phase,
    frequency_on_random_walk,
    period_on_gaussian_field,
)
