"""The paper's horseshoe with one observation, its exact evidence and its three baselines.

γ ~ Gamma(½, 1),   τ ~ InverseGamma(½, γ),   y ~ Normal(0, variance τ)
"""

import math
from typing import Any, NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import optimize, special
from torch import Tensor

from ..arguments import check_count

OBSERVATION = 0.01

# The constant of log p(y, τ, γ) = c − 2 log τ − y²/2τ − γ/τ − γ.
_CONSTANT = -0.5 * math.log(2 * math.pi**3)
_CHAINS = 1000
_WARM_UP = 1000


class Approximation(NamedTuple):
    """A baseline's exact ELBO, and its distribution of (log τ, log γ) in float64."""

    elbo: float
    log_space: Any


def model(y: float = OBSERVATION) -> None:
    """Latent sites `gamma` and `tau`; `y` is observed."""
    gamma = pyro.sample("gamma", dist.Gamma(0.5, 1.0))
    tau = pyro.sample("tau", dist.InverseGamma(0.5, gamma))
    pyro.sample("y", dist.Normal(0.0, tau.sqrt()), obs=tau.new_tensor(y))


def log_evidence(y: float = OBSERVATION) -> float:
    """log p(y) = log(exp(y²/2) E₁(y²/2) / √(2π³)), which no ELBO can exceed."""
    # Tricomi's U(1, 1, b) is exp(b) E₁(b), without the overflow.
    return _CONSTANT + math.log(special.hyperu(1, 1, _half_square(y)))


def log_posterior(log_tau: Tensor, log_gamma: Tensor, y: float = OBSERVATION) -> Tensor:
    """The exact posterior log density of (log τ, log γ)."""
    gamma = log_gamma.exp()
    decay = (_half_square(y) + gamma) * (-log_tau).exp() + gamma
    return _CONSTANT - log_evidence(y) + log_gamma - log_tau - decay


def gibbs(
    y: float = OBSERVATION, *, num_samples: int = 1_000_000, seed: int = 0
) -> dict[str, Tensor]:
    """Draws of `tau` and `gamma` in float64, from a thousand Gibbs chains side by side."""
    check_count("num_samples", num_samples)
    half_square, rng = _half_square(y), np.random.default_rng(seed)
    draws = np.empty((2, _WARM_UP + math.ceil(num_samples / _CHAINS), _CHAINS))
    gamma = np.ones(_CHAINS)
    for sweep in range(draws.shape[1]):  # both full conditionals have shape 1
        tau = (half_square + gamma) / rng.standard_exponential(_CHAINS)
        gamma = rng.standard_exponential(_CHAINS) / (1 / tau + 1)
        draws[:, sweep] = tau, gamma
    kept = torch.from_numpy(draws[:, _WARM_UP:].reshape(2, -1)[:, :num_samples])
    return {"tau": kept[0], "gamma": kept[1]}


def mean_field(y: float = OBSERVATION) -> Approximation:
    """MFVB: q(τ) = InverseGamma(1, y²/2 + ⟨γ⟩) and q(γ) = Gamma(1, ⟨1/τ⟩ + 1)."""
    half_square = _half_square(y)
    # The fixed point of the two updates is a root of ⟨γ⟩² + (⟨γ⟩ − 1) y²/2.
    mean_gamma = 2 / (1 + math.sqrt(1 + 4 / half_square))
    scale_tau = half_square + mean_gamma
    mean_log_tau = math.log(scale_tau) + np.euler_gamma
    energy = _CONSTANT - 2 * mean_log_tau - (half_square + mean_gamma) / scale_tau - mean_gamma
    entropy = (1 + math.log(scale_tau) + 2 * np.euler_gamma) + (1 + math.log(mean_gamma))
    # The logarithm of an exponential draw is minus a Gumbel one.
    loc = torch.tensor([scale_tau, mean_gamma], dtype=torch.float64).log()
    gumbel = dist.Gumbel(torch.zeros_like(loc), torch.ones_like(loc))
    shift = dist.transforms.AffineTransform(loc, loc.new_tensor([1.0, -1.0]))
    return Approximation(energy + entropy, dist.TransformedDistribution(gumbel, shift).to_event(1))


def lognormal_elbo(loc: Tensor, tril: Tensor, y: float = OBSERVATION) -> Tensor:
    """The ELBO of (log τ, log γ) ~ Normal(loc, tril trilᵀ), in closed form."""
    powers = loc.new_tensor([[-1.0, 0.0], [-1.0, 1.0], [0.0, 1.0]])  # of 1/τ, γ/τ and γ
    means = (powers @ loc + (powers @ tril).square().sum(1) / 2).exp()
    energy = _CONSTANT + loc[1] - loc[0] - means @ loc.new_tensor([_half_square(y), 1.0, 1.0])
    return energy + math.log(2 * math.pi * math.e) + tril.diagonal().abs().log().sum()


def lognormal(y: float = OBSERVATION, *, diagonal: bool = False) -> Approximation:
    """Deterministic VGC-LN: the maximum of `lognormal_elbo`, by a quasi-Newton method."""

    def unpack(free: Tensor) -> tuple[Tensor, Tensor]:
        below = free.new_tensor([[0.0, 0.0], [float(not diagonal), 0.0]])
        return free[:2], free[2:4].exp().diag() + free[4] * below

    @torch.enable_grad()
    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        free = torch.tensor(point, requires_grad=True)
        value = -lognormal_elbo(*unpack(free), y)
        return value.item(), torch.autograd.grad(value, free)[0].numpy()

    start = np.array([math.log1p(_half_square(y)), 0.0, 0.0, 0.0, 0.0])
    best = optimize.minimize(loss, start, jac=True, method="BFGS", options={"gtol": 1e-8})
    loc, tril = unpack(torch.from_numpy(best.x))
    return Approximation(-float(best.fun), dist.MultivariateNormal(loc, scale_tril=tril))


def _half_square(y: float) -> float:
    if not 0 < abs(y) < math.inf:
        raise ValueError(f"y must be finite and not 0, where the evidence is infinite; got {y!r}.")
    return float(y) ** 2 / 2
