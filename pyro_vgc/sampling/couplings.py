"""An affine coupling layer (Dinh et al., 2017), fitted by regression and not by gradients."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..family import normal

# Pruning keeps a coefficient whose squared t statistic is above four times this.
_SIGNIFICANCE = 1.5


def _gentle(u: Tensor) -> Tensor:
    """Regressors that grow at most linearly."""
    return torch.cat([torch.ones_like(u[:, :1]), u, (1 + u.square()).sqrt()], 1)


def _curved(u: Tensor) -> Tensor:
    level = u.tanh()
    products = (u[:, :, None] * torch.cat([u, level], 1)[:, None]).flatten(1)
    return torch.cat([level, products], 1)


def _fit_log_scale(residuals: Tensor, gentle: Tensor) -> Tensor:
    """Coefficients of each column's log standard deviation."""
    penalty = gentle.new_full((gentle.shape[1],), 9.0)
    penalty[: 1 + gentle.shape[1] // 2] = 1e-6  # only what is not linear
    project = torch.linalg.solve_ex(gentle.T @ gentle + penalty.diag(), gentle.T).result
    squares = residuals.square() + 1e-30
    found = project @ (0.5 * squares.log() + 0.635)  # E log|ε| = −0.635
    ratio = squares * (-2 * gentle @ found).exp()
    coefficients: Tensor = found + project @ (ratio.clamp(max=25.0) - 1) / 2
    return coefficients


def _pruned(gram: Tensor, moments: Tensor, rounds: int) -> Tensor:
    """Least squares by adaptive ridge, which drives insignificant coefficients to zero.

    Left in, their noise would swamp a funnel's narrow neck just beyond where the chains have been.
    """
    found: Tensor = torch.linalg.solve_ex(gram, moments).result
    for _ in range(rounds):
        penalty = _SIGNIFICANCE / (found.square() + 1e-20)
        penalty[:, 0] = 0.0
        found = torch.linalg.solve_ex(gram + penalty.diag_embed(), moments).result
    return found


class AffineCoupling(NamedTuple):
    """x = mean(u) + scale(u)·r, where u are the conditioners, which themselves pass unchanged."""

    conditioners: Tensor
    mean: Tensor
    log_scale: Tensor

    def _terms(self, points: Tensor) -> tuple[Tensor, Tensor]:
        u = points.index_select(1, self.conditioners)
        gentle = _gentle(u)
        return torch.cat([gentle, _curved(u)], 1) @ self.mean, gentle @ self.log_scale

    def forward(self, straight: Tensor) -> tuple[Tensor, Tensor]:
        """The points, and the log Jacobian of this direction."""
        mean, log_scale = self._terms(straight)
        return torch.addcmul(mean, log_scale.exp(), straight), log_scale.sum(-1)

    def inverse(self, points: Tensor) -> tuple[Tensor, Tensor]:
        mean, log_scale = self._terms(points)
        return (points - mean) / log_scale.exp(), log_scale.sum(-1)

    @classmethod
    def fitted(cls, standard: Tensor, conditioners: list[int], prune: bool) -> "AffineCoupling":
        """By reweighted least squares, on points of unit variance."""
        points = standard.to(normal.widest_dtype(standard.device))
        gentle = _gentle(points[:, conditioners])
        design = torch.cat([gentle, _curved(points[:, conditioners])], 1)
        size = design.shape[1]
        outer = (design[:, :, None] * design[:, None]).flatten(1)
        # Only terms beyond the linear are penalised, so a map curves no more than it must.
        penalty = points.new_full((size,), 3.0)
        penalty[: 1 + len(conditioners)] = 1e-6
        weights = torch.full_like(points, 10.0)
        for is_weighted in (False, True, True):
            gram = (weights.T @ outer).view(-1, size, size) + penalty.diag()
            mean = _pruned(gram, (weights * points).T @ design, 6 if prune and is_weighted else 0).T
            log_scale = _fit_log_scale(points - design @ mean, gentle)
            weights = (-2 * gentle @ log_scale).exp()
        mean[:, conditioners], log_scale[:, conditioners] = 0.0, 0.0
        indices = torch.tensor(conditioners, device=points.device)
        return cls(indices, mean.to(standard), log_scale.to(standard))
