"""A transport map for HMC (Parno and Marzouk, 2018), learnt from the chains' own states.

A Gaussian copula cannot curve or pinch. But in curved ridges and funnels a few coordinates, the
conditioners, set the mean and scale of all the others, and regression can find them. Any invertible
map leaves MCMC exact; a good one lets it take long steps.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..family import normal
from ..family.gaussians import Moments
from .couplings import AffineCoupling

# Regressors grow as the square of the conditioners, and each candidate costs a regression.
_MAX_CONDITIONERS, _MAX_CANDIDATES = 3, 12
# Nats per state, on chains held out of the regression, that a conditioner must add.
_WORTHWHILE = 0.1


@dataclass(frozen=True)
class Transport:
    """z -> `gaussian` -> `affine` -> centre + scale·(that)."""

    centre: Tensor
    scale: Tensor
    gaussian: Moments
    affine: AffineCoupling | None = None

    @classmethod
    def linear(cls, gaussian: Moments) -> "Transport":
        zeros = torch.zeros_like(gaussian.loc)
        return cls(gaussian.loc, gaussian.scale, gaussian.rescaled(zeros, zeros + 1))

    def forward(self, white: Tensor) -> tuple[Tensor, Any]:
        """Points (n, p), and the part of the log Jacobian that varies."""
        points = self.gaussian.loc + self.gaussian.colour(white)
        points, log_affine = self.affine.forward(points) if self.affine else (points, 0.0)
        return torch.addcmul(self.centre, self.scale, points), log_affine

    def inverse(self, points: Tensor) -> tuple[Tensor, Any]:
        points = (points - self.centre) / self.scale
        points, log_affine = self.affine.inverse(points) if self.affine else (points, 0.0)
        return self.gaussian.whiten(points - self.gaussian.loc), log_affine

    def log_prob(self, points: Tensor) -> Tensor:
        """The density, were the map exact."""
        white, log_jacobian = self.inverse(points)
        constant = self.gaussian.log_determinant() + self.scale.log().sum()
        found: Tensor = normal.log_pdf(white).sum(-1) - log_jacobian - constant
        return found

    def fitness(self, points: Tensor) -> float:
        return float(self.log_prob(points).mean().nan_to_num(-torch.inf))

    def refitted(self, states: Tensor) -> tuple["Transport", float]:
        """A map for states (chains, iterations, p), and the nats it gains on this one."""
        points = states.flatten(0, 1)
        taught, tested = (half.flatten(0, 1) for half in states.chunk(2))
        conditioners: list[int] = []
        best = self._fit(taught, conditioners).fitness(tested)
        candidates = self._candidates(points) if self.gaussian.is_dense else []
        while candidates and len(conditioners) < min(_MAX_CONDITIONERS, points.shape[1] - 1):
            trials = {j: self._fit(taught, [*conditioners, j]).fitness(tested) for j in candidates}
            ranked = sorted(trials, key=lambda j: -trials[j])
            if not trials[ranked[0]] > best + _WORTHWHILE:
                break
            best, candidates = trials[ranked[0]], ranked[1:7]
            conditioners.append(ranked[0])
        # The pruned map extrapolates more safely, so it is kept unless it is plainly worse.
        pruned = self._fit(taught, conditioners, prune=True).fitness(tested)
        prune = pruned > best - _WORTHWHILE
        fitted, best = self._fit(points, conditioners, prune), pruned if prune else best
        if not fitted.fitness(points) > self.fitness(points):
            return self, 0.0
        return fitted, best - self.fitness(tested)

    def _candidates(self, points: Tensor) -> list[int]:
        """The coordinates most tied to the squares of the others, or whose squares are."""
        u = _standardised(points)
        squares = _standardised(u.abs())
        ties = (u.T @ squares).square().fill_diagonal_(0.0)
        strength = ties.sum(0) + ties.sum(1) + 0.1 * (u.T @ u).square().sum(0)
        chosen: list[int] = strength.argsort(descending=True)[:_MAX_CANDIDATES].tolist()
        return chosen

    def _fit(self, points: Tensor, conditioners: list[int], prune: bool = False) -> "Transport":
        centre, scale = points.mean(0), points.std(0)
        standard = (points - centre) / scale
        affine = AffineCoupling.fitted(standard, conditioners, prune) if conditioners else None
        straight = affine.inverse(standard)[0] if affine else standard
        loc, spread = straight.mean(0), straight.std(0)
        if not self.gaussian.is_dense:
            return Transport(centre, scale, Moments(loc, spread))
        # Shrink towards the present correlations: few states cannot pin down many of them.
        prior = self.gaussian.rescaled(loc, spread)
        if affine is not None or self.affine is not None:
            prior = Moments(loc, spread.diag())
        white = prior.whiten(straight - loc)
        count, size = len(white) / 3, white.shape[1]  # successive states are correlated
        covariance = white.T @ white / len(white)
        strength = float(covariance.square().sum() - covariance.diagonal().square().sum())
        noise = size * (size - 1) / count * float(covariance.diagonal().mean()) ** 2
        doubt = min(1.0, noise / max(strength, 1e-30)) ** 2
        covariance = torch.lerp(covariance, covariance.diagonal().diag(), doubt)
        factor, failed = torch.linalg.cholesky_ex(covariance)
        return Transport(
            centre, scale, prior if failed else Moments(loc, prior.root @ factor), affine
        )


def _standardised(points: Tensor) -> Tensor:
    return (points - points.mean(0)) / points.std(0)
