"""Separate modes of different mass or width."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import special

from ...backend import Backend, Data
from ...problem import Problem
from .exact import Array, Real, log_lognormal, log_normal, solved, start


def calibration_cubic() -> Problem:
    """Three inputs give the same reading, each on a different slope."""
    rng, s = start(301)
    y = rng.normal(1.1, 0.25, 6)
    data = torch.tensor(y)

    def model(b: Backend, d: Data) -> None:
        x = pyro.sample("x", dist.Normal(0.5, 2.0))
        sigma = pyro.sample("sigma", dist.LogNormal(-1.4, 0.3))
        with pyro.plate("readings", 6):
            pyro.sample("y", dist.Normal(x**3 + 0.5 * x**2 - 3 * x, sigma), obs=data)

    def log_joint(x: Array, sigma: Array) -> Array:
        fit = sum(log_normal(v, x**3 + 0.5 * x**2 - 3 * x, sigma) for v in y)
        return fit + log_normal(x, 0.5, 2) + log_lognormal(sigma, -1.4, 0.3)

    x, sigma = s.grid(log_joint, np.linspace(-2.5, 2.5, 4001), np.geomspace(0.05, 1.2, 200))
    return solved(model, s, {"x": x, "sigma": sigma})


def ranging_near_collinear() -> Problem:
    rng, s = start(302)
    beacons = np.array([[-4, 0.0], [-1, 0.12], [2, -0.05], [5, 0.08]])
    y = rng.normal(np.linalg.norm(beacons - [1, 3], axis=1), 0.15)
    anchors, data = torch.tensor(beacons), torch.tensor(y)

    def model(b: Backend, d: Data) -> None:
        position = pyro.sample("position", dist.Normal(torch.tensor([0.0, 1.0]), 4.0).to_event(1))
        with pyro.plate("beacons", 4):
            pyro.sample("y", dist.Normal((anchors - position).norm(dim=-1), 0.15), obs=data)

    def log_joint(u: Array, v: Array) -> Array:
        terms = zip(y, beacons, strict=True)
        fit = sum(log_normal(r, np.hypot(u - a, v - b), 0.15) for r, (a, b) in terms)
        return fit + log_normal(u, 0, 4) + log_normal(v, 1, 4)

    position = s.grid(log_joint, np.linspace(-0.5, 2.5, 401), np.linspace(-4.5, 4.5, 1201))
    return solved(model, s, {"position": np.stack(position, 1)})


def kinetics_flip_flop() -> Problem:
    """Absorption and elimination can trade places if the volume makes up for it."""
    rng, s = start(303)
    t = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12])

    def log_curve(ka: Real, ke: Real, time: Real) -> Array:
        slow, gap = np.minimum(ka, ke), np.abs(ka - ke)
        return np.log(100 * ka * time * special.exprel(-gap * time)) - slow * time

    y = rng.normal(log_curve(1.1, 0.25, t) - 2.7, 0.1)
    times, data = torch.tensor(t), torch.tensor(np.exp(y))

    def model(b: Backend, d: Data) -> None:
        ka = pyro.sample("ka", dist.LogNormal(-0.4, 1.0))
        ke = pyro.sample("ke", dist.LogNormal(-0.9, 1.0))
        volume = pyro.sample("volume", dist.LogNormal(2.2, 1.0))
        # The Bateman curve, written to stay finite where the two rates are equal.
        gap = ((ka - ke).abs() * times).clamp(min=1e-12)
        rise = 100 * ka / volume * times * -torch.expm1(-gap) / gap
        with pyro.plate("samples", len(t)):
            pyro.sample(
                "y", dist.LogNormal(rise.log() - torch.minimum(ka, ke) * times, 0.1), obs=data
            )

    def fit(ka: Array, ke: Array) -> tuple[Array, Array]:
        r = log_curve(ka[..., None], ke[..., None], t) - 2.2 - y
        shift = r.sum(-1) / 0.01
        log_z = log_normal(r, 0, 0.1).sum(-1) + 0.5 * (shift**2 / 1001 - np.log(1001))
        return log_z - y.sum(), 2.2 + shift / 1001

    def log_joint(ka: Array, ke: Array) -> Array:
        return fit(ka, ke)[0] + log_lognormal(ka, -0.4, 1) + log_lognormal(ke, -0.9, 1)

    ka, ke = s.grid(log_joint, *[np.geomspace(0.13, 3, 601)] * 2)
    log_volume = s.normal(fit(ka, ke)[1], 1001**-0.5)
    return solved(model, s, {"ka": ka, "ke": ke, "volume": np.exp(log_volume)})


SOLVERS = (calibration_cubic, ranging_near_collinear, kinetics_flip_flop)
