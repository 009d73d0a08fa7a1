"""The paper's bivariate log-normal: a Gaussian copula with parameter ρ, and log-normal margins."""

import math

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

LOC = 0.1
SCALE = 0.5


def model(rho: float) -> None:
    """Latent sites `x1` and `x2` and no data, so the log evidence is 0."""
    x1 = pyro.sample("x1", margins()["x1"])
    pyro.sample("x2", _second_given(x1, rho))


def margins() -> dict[str, dist.LogNormal]:
    """The exact margin of each site."""
    return {name: dist.LogNormal(LOC, SCALE) for name in ("x1", "x2")}


def log_density(x1: Tensor, x2: Tensor, rho: float) -> Tensor:
    """The exact joint log density."""
    return torch.add(margins()["x1"].log_prob(x1), _second_given(x1, rho).log_prob(x2))


def _second_given(x1: Tensor, rho: float) -> dist.LogNormal:
    if not -1 < rho < 1:
        raise ValueError(f"rho must lie strictly between -1 and 1; got {rho!r}.")
    return dist.LogNormal(LOC + rho * (x1.log() - LOC), SCALE * math.sqrt(1 - rho**2))
