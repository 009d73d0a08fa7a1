"""A diagonal and low-rank metric from draws and their gradients, by the Fisher divergence.

As in nutpie (Seyboldt, Carlson and Carpenter, 2026). Gradients pin down a Gaussian with as few
draws as it has coordinates, and the draws need not be in equilibrium.
"""

from typing import NamedTuple

import numpy as np
import torch

# Directions are kept whose variance, after the diagonal, is off by more than this factor.
_CUTOFF = 2.0
# Added to both covariances. The largest leaves little but the diagonal.
_RIDGES = (1e-5, 0.01, 0.3)
# More draws would cost more to decompose than they did to make.
_MOST_DRAWS = 320


class Metric(NamedTuple):
    """x = loc + scale · (I + Uᵀ diag(stretch − 1) U) z, where U has orthonormal rows (k, p)."""

    loc: np.ndarray
    scale: np.ndarray
    directions: np.ndarray
    stretch: np.ndarray

    @classmethod
    def diagonal(cls, loc: np.ndarray, scale: np.ndarray) -> "Metric":
        return cls(loc, scale, np.zeros((0, len(loc))), np.zeros(0))

    def _stretched(self, rows: np.ndarray, factors: np.ndarray) -> np.ndarray:
        if not len(factors):
            return rows
        # By torch, since NumPy's threads would spin against the density's and slow it severalfold.
        own, directions = torch.from_numpy(rows), torch.from_numpy(self.directions)
        along = own @ directions.T * torch.from_numpy(factors - 1)
        return (own + along @ directions).numpy()

    def colour(self, white: np.ndarray) -> np.ndarray:
        return np.asarray(self.loc + self.scale * self._stretched(white, self.stretch))

    def whiten(self, points: np.ndarray) -> np.ndarray:
        return self._stretched((points - self.loc) / self.scale, 1 / self.stretch)

    def white_gradient(self, gradients: np.ndarray) -> np.ndarray:
        return self._stretched(gradients * self.scale, self.stretch)

    def own_gradient(self, white: np.ndarray) -> np.ndarray:
        return np.asarray(self._stretched(white, 1 / self.stretch) / self.scale)

    def strongest(self, count: int) -> "Metric":
        """With no more directions than this."""
        kept = np.argsort(-np.abs(np.log(self.stretch)))[:count]
        return self._replace(directions=self.directions[kept], stretch=self.stretch[kept])

    def divergence(self, points: np.ndarray, gradients: np.ndarray) -> float:
        """Fisher's, of the draws' distribution from the Gaussian, less a constant."""
        white, slopes = self.whiten(points), self.white_gradient(gradients)
        return float(white.var(0).sum() + slopes.var(0).sum())


def fitted_metric(points: np.ndarray, gradients: np.ndarray, earlier: Metric) -> Metric:
    """From chains (chains, iterations, p). Half of them, held out, choose how far to shrink."""
    size = points.shape[2]
    whole = points.reshape(-1, size), gradients.reshape(-1, size)
    scale = np.sqrt(whole[0].std(0) / whole[1].std(0))
    scale = np.where(np.isfinite(scale) & (scale > 0), scale, earlier.scale)
    plain = Metric.diagonal(whole[0].mean(0), scale)
    taught, tested = (
        [each[start::2].reshape(-1, size) for each in (points, gradients)] for start in (0, 1)
    )
    losses = [m.divergence(*tested) for m in _low_rank(plain, *taught, ridges=_RIDGES)]
    if not min(losses, default=np.inf) < plain.divergence(*tested):
        return plain
    return next(iter(_low_rank(plain, *whole, ridges=(_RIDGES[np.argmin(losses)],))), plain)


def _low_rank(
    plain: Metric, points: np.ndarray, gradients: np.ndarray, *, ridges: tuple[float, ...]
) -> list[Metric]:
    """For each ridge, the Σ with Σ Cov(gradients) Σ = Cov(points), within the span of both."""
    stride = 1 if points.shape[1] <= 2 * _MOST_DRAWS else -(-len(points) // _MOST_DRAWS)
    pair = plain.whiten(points[::stride]), plain.white_gradient(gradients[::stride])
    draws, slopes = ((each - each.mean(0)) / np.sqrt(len(each)) for each in pair)
    if not np.isfinite(draws.sum() + slopes.sum()):
        return []
    basis = np.linalg.qr(np.vstack([draws, slopes]).T)[0]
    draws, slopes, found = draws @ basis, slopes @ basis, []
    values, axes = np.linalg.eigh(slopes.T @ slopes)
    covariance = (draws @ axes).T @ (draws @ axes)
    for ridge in ridges:
        root = np.sqrt(values.clip(0) + ridge)
        inner, turn = np.linalg.eigh(
            root[:, None] * (covariance + ridge * np.eye(len(root))) * root
        )
        mean = (turn * np.sqrt(inner.clip(ridge**2))) @ turn.T / root[:, None] / root
        variances, vectors = np.linalg.eigh(mean)
        kept = (variances > _CUTOFF) | ((variances > 0) & (variances < 1 / _CUTOFF))
        directions = np.ascontiguousarray((basis @ (axes @ vectors[:, kept])).T)
        found.append(plain._replace(directions=directions, stretch=np.sqrt(variances[kept])))
    return found
