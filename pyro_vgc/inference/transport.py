"""Coordinates in which a posterior looks standard normal, learnt from the chains' own states.

A Gaussian copula cannot bend or pinch. But in curved ridges and funnels a few coordinates, the
drivers, set the mean and scale of all the others, and regression can find them. Any invertible
map leaves MCMC exact; a good one lets it take long steps.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..family import normal
from ..family.gaussians import Moments

_MAX_DRIVERS = 3
_MAX_CANDIDATES = 12
# Nats per state, on chains held out of the regression, that a driver must add.
_WORTHWHILE = 0.1


def _features(u: Tensor) -> tuple[Tensor, Tensor]:
    """Regressors for the mean and for the log scale, which grows at most linearly."""
    bent, level = (1 + u.square()).sqrt(), u.tanh()
    for_scale = torch.cat([torch.ones_like(u[:, :1]), u, bent], 1)
    products = (u[:, :, None] * torch.cat([u, level], 1)[:, None]).flatten(1)
    return torch.cat([for_scale, level, products], 1), for_scale


class Bend(NamedTuple):
    """x = mean(u) + scale(u)·r, where u are the drivers, which themselves pass unchanged."""

    drivers: Tensor
    mean: Tensor
    log_scale: Tensor

    def terms(self, points: Tensor) -> tuple[Tensor, Tensor]:
        for_mean, for_scale = _features(points.index_select(1, self.drivers))
        return for_mean @ self.mean, for_scale @ self.log_scale


@dataclass(frozen=True)
class Transport:
    """z -> `gaussian` -> `bend` -> centre + scale·(that)."""

    centre: Tensor
    scale: Tensor
    gaussian: Moments
    bend: Bend | None = None

    @classmethod
    def linear(cls, gaussian: Moments) -> "Transport":
        zeros = torch.zeros_like(gaussian.loc)
        return cls(gaussian.loc, gaussian.scale, gaussian.rescaled(zeros, zeros + 1))

    def forward(self, white: Tensor) -> tuple[Tensor, Tensor | float]:
        """Points (n, p), and the part of the log Jacobian that varies."""
        points = self.gaussian.loc + self.gaussian.colour(white)
        if self.bend is None:
            return torch.addcmul(self.centre, self.scale, points), 0.0
        mean, log_scale = self.bend.terms(points)
        points = torch.addcmul(mean, log_scale.exp(), points)
        return torch.addcmul(self.centre, self.scale, points), log_scale.sum(-1)

    def inverse(self, points: Tensor) -> tuple[Tensor, Tensor | float]:
        straight, log_jacobian = _straightened(self.bend, (points - self.centre) / self.scale)
        return self.gaussian.whiten(straight - self.gaussian.loc), log_jacobian

    def fitness(self, points: Tensor) -> float:
        """The mean log density of the points, were the map exact."""
        white, log_jacobian = self.inverse(points)
        constant = self.gaussian.log_determinant() + self.scale.log().sum()
        fitness = (normal.log_pdf(white).sum(-1) - log_jacobian).mean() - constant
        return float(fitness.nan_to_num(-torch.inf))

    def refitted(self, states: Tensor) -> tuple["Transport", float]:
        """A map for states (chains, iterations, p), and the nats it gains on this one."""
        points = states.flatten(0, 1)
        taught, tested = (half.flatten(0, 1) for half in states.chunk(2))
        drivers: list[int] = []
        best = self._fit(taught, drivers).fitness(tested)
        candidates = self._candidates(points) if self.gaussian.is_dense else []
        while candidates and len(drivers) < min(_MAX_DRIVERS, points.shape[1] - 1):
            trials = {j: self._fit(taught, [*drivers, j]).fitness(tested) for j in candidates}
            ranked = sorted(trials, key=lambda j: -trials[j])
            if not trials[ranked[0]] > best + _WORTHWHILE:
                break
            best, candidates = trials[ranked[0]], ranked[1:]
            drivers.append(ranked[0])
        fitted = self._fit(points, drivers)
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

    def _fit(self, points: Tensor, drivers: list[int]) -> "Transport":
        centre, scale = points.mean(0), points.std(0)
        standard = (points - centre) / scale
        bend = _regress(standard, drivers) if drivers else None
        straight = _straightened(bend, standard)[0]
        loc, spread = straight.mean(0), straight.std(0)
        if not self.gaussian.is_dense:
            return Transport(centre, scale, Moments(loc, spread))
        # Shrink towards the present correlations: few states cannot pin down many of them.
        prior = self.gaussian.rescaled(loc, spread)
        if bend is not None or self.bend is not None:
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
            centre, scale, prior if failed else Moments(loc, prior.root @ factor), bend
        )


def _standardised(points: Tensor) -> Tensor:
    return (points - points.mean(0)) / points.std(0)


def _straightened(bend: Bend | None, points: Tensor) -> tuple[Tensor, Tensor | float]:
    if bend is None:
        return points, 0.0
    mean, log_scale = bend.terms(points)
    return (points - mean) / log_scale.exp(), log_scale.sum(-1)


def _regress(standard: Tensor, drivers: list[int]) -> Bend:
    """Each coordinate's mean and log scale given the drivers, by reweighted least squares."""
    points = standard.to(normal.widest_dtype(standard.device))
    for_mean, for_scale = _features(points[:, drivers])
    size = for_mean.shape[1]
    outer = (for_mean[:, :, None] * for_mean[:, None]).flatten(1)
    # Only terms beyond the linear are penalised, so a map bends no more than it must.
    penalty = points.new_full((size,), 3.0)
    penalty[: 1 + len(drivers)] = 1e-6
    to_scale = for_scale.T @ for_scale + 3 * penalty[: for_scale.shape[1]].diag()
    to_scale = torch.linalg.solve_ex(to_scale, for_scale.T).result
    weights = torch.ones_like(points) / 0.1
    for _ in range(3):
        gram = (weights.T @ outer).view(-1, size, size) + penalty.diag()
        mean = torch.linalg.solve_ex(gram, (weights * points).T @ for_mean).result.T
        squares = (points - for_mean @ mean).square() + 1e-30
        log_scale = to_scale @ (0.5 * squares.log() + 0.635)  # E log|ε| = −0.635
        ratio = squares * (-2 * for_scale @ log_scale).exp()
        log_scale = log_scale + to_scale @ (ratio.clamp(max=25.0) - 1) / 2
        weights = (-2 * for_scale @ log_scale).exp()
    mean[:, drivers], log_scale[:, drivers] = 0.0, 0.0
    return Bend(
        torch.tensor(drivers, device=points.device), mean.to(standard), log_scale.to(standard)
    )
