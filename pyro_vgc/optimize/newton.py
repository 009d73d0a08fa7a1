"""Newton's method from many starts in one batch.

Its algebra is in NumPy, whose operations cost a quarter of torch's on so few numbers.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..density.target import Target
from ..family.gaussians import Moments, lower_root

# Far from a mode a Newton step can be too short (on exponential walls) or absurdly long (on
# linear slopes), so every iteration tries all of these in one batch.
_LENGTHS = (128.0, 16.0, 4.0, 2.0, 1.0, 0.5, 0.2, 0.03, 1e-3, 1e-6)
_RADII = (8.0, 2.0, 0.5, 0.05)
# The log density left to gain at which a start has arrived.
_ARRIVED = 0.005
_MAX_ITERATIONS = 40
# After this many, a start ends if this many times its pace would not take it near a known peak.
_PATIENCE, _HASTE, _NEAR = 12, 3.0, 40.0


class Mode(NamedTuple):
    """Where a start ended, with the Gaussian of the curvature there."""

    gaussian: Moments
    log_density: float
    converged: bool

    @property
    def log_mass(self) -> float:
        """By Laplace's method, up to a constant."""
        return self.log_density + float(self.gaussian.log_determinant())


def newton_modes(target: Target, starts: Tensor, scale: Tensor) -> list[Mode]:
    """The distinct ends of all starts (m, p), highest first. `scale` (p,) is a plausible range."""
    climb = _Climb(target, starts, scale)
    for iteration in range(_MAX_ITERATIONS):
        if len(climb.points):
            climb.step(iteration)
    ends = sorted(climb.ends, key=lambda end: -end.log_density)
    return [end.as_mode(starts) for end in ends]


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.cpu().numpy().astype(np.float64)


def _finite(array: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    return np.where(np.isfinite(array), array, otherwise)


class _End(NamedTuple):
    point: np.ndarray
    log_density: float
    # F with FFᵀ the covariance, and its inverse.
    factor: np.ndarray
    inverse: np.ndarray
    # Whether the start came to rest on a peak.
    converged: bool

    def as_mode(self, like: Tensor) -> Mode:
        root = lower_root(torch.from_numpy(self.factor)).to(like)
        return Mode(Moments(like.new_tensor(self.point), root), self.log_density, self.converged)

    def holds(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Whether points lie on its own slopes, so that climbing on would find nothing new."""
        predicted = (((points - self.point) @ self.inverse.T) ** 2).sum(1) / 2
        drop = self.log_density - values
        on_slope = (drop > 0.5 * predicted) & (drop < 2 * predicted) & (predicted < 8)
        return np.asarray(((predicted < 0.1) & (abs(drop) < 0.5)) | (on_slope & self.converged))


class _Climb:
    """Points (m, p) that have yet to end, with their values."""

    def __init__(self, target: Target, starts: Tensor, scale: Tensor) -> None:
        self.target, self.like, self.scale = target, starts, _array(scale)
        is_usable = np.isfinite(values := _array(target(starts)))
        self.points, self.values = _array(starts)[is_usable], values[is_usable]
        self.ends: list[_End] = []
        self.lengths = np.reshape(_LENGTHS, (-1, 1, 1))
        self.radii = np.reshape(_RADII, (-1, 1, 1)) * self.scale
        self.locations = None if target.locations is None else target.locations.cpu().numpy()

    def step(self, iteration: int) -> None:
        found = self.target.hessian(torch.from_numpy(self.points).to(self.like))
        dtype, (gradient, hessian) = found[1].dtype, (_finite(_array(part)) for part in found)
        with np.errstate(all="ignore"):
            factor, inverse, is_concave = _repaired(hessian, self.scale, dtype)
            white = gradient[:, None] @ factor
            has_arrived = (white**2).sum((1, 2)) < 2 * _ARRIVED
            trials = self.points + self._moves((white * factor).sum(2), gradient, hessian)
        better, heights = self._best_of(trials)
        points = np.where((heights > self.values)[:, None], better, self.points)
        rests = has_arrived | (heights <= self.values + 0.01 * _ARRIVED)
        values, is_known = np.maximum(heights, self.values), np.zeros(len(points), bool)
        with np.errstate(all="ignore"):
            ends = rests | self._are_hopeless(heights, iteration)
            for end in self.ends:
                is_known |= end.holds(points, values)
            for i in np.flatnonzero(ends):
                if not is_known[i]:
                    is_peak = bool(rests[i] and is_concave[i])
                    end = _End(points[i], float(values[i]), factor[i], inverse[i], is_peak)
                    self.ends.append(end)
                    is_known |= end.holds(points, values)
        going = ~(ends | is_known)
        self.points, self.values = points[going], values[going]

    def _moves(self, step: np.ndarray, gradient: np.ndarray, hessian: np.ndarray) -> np.ndarray:
        moves = [self.lengths * step, _within(step, self.radii)]
        if self.locations is not None:
            moves.append(_moves_by_kind(gradient, hessian, self.locations, self.radii[:2]))
        return np.concatenate(moves)

    def _best_of(self, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each start, the highest of its trials (k, m, p), and the value there."""
        points = torch.from_numpy(trials.reshape(-1, trials.shape[2])).to(self.like)
        values = _finite(_array(self.target(points)), -np.inf)
        rows = values.reshape(len(trials), -1).argmax(0) * trials.shape[1] + range(trials.shape[1])
        return points.cpu().numpy()[rows], values[rows]

    def _are_hopeless(self, heights: np.ndarray, iteration: int) -> np.ndarray | bool:
        tops = [end.log_density for end in self.ends if end.converged]
        if (is_last := iteration == _MAX_ITERATIONS - 1) or iteration < _PATIENCE or not tops:
            return is_last
        before, after = max(tops) - self.values, max(tops) - heights
        reach = after * (after / before) ** (_HASTE * (_MAX_ITERATIONS - iteration))
        return np.asarray(reach > _NEAR + len(self.scale))


def _within(moves: np.ndarray, radii: np.ndarray) -> np.ndarray:
    return np.asarray(np.minimum(np.maximum(moves, -radii), radii))


def covariance_factor(hessian: Tensor, scale: Tensor) -> Tensor:
    """F with FFᵀ the inverse of −H (p, p), after repair."""
    with np.errstate(all="ignore"):
        factors, *_ = _repaired(_finite(_array(hessian))[None], _array(scale), hessian.dtype)
    return hessian.new_tensor(factors[0])


def _repaired(hessian: np.ndarray, scale: np.ndarray, dtype: torch.dtype) -> tuple[np.ndarray, ...]:
    """F with FFᵀ the inverse of −H after repair, F's inverse, and whether H needed none."""
    diagonal, resolution = abs(hessian.diagonal(0, 1, 2)), 10 * torch.finfo(dtype).eps
    # Repair at a unit diagonal, or the units of one coordinate would swamp the others.
    unit = np.where(diagonal > 1e-100, diagonal**-0.5, scale)[..., None]
    scaled = _finite(-hessian * unit * unit.swapaxes(1, 2)).clip(-1e12, 1e12)
    values, vectors = (part.numpy() for part in torch.linalg.eigh(torch.from_numpy(scaled)))
    sizes = abs(values)
    if (is_flat := sizes < resolution).any():
        # Along a direction with no curvature, the plausible range is all there is to go by.
        plausible = ((vectors * unit / scale[:, None]) ** 2).sum(1).clip(resolution, 1.0)
        sizes = np.where(is_flat, plausible, sizes)
    roots = np.sqrt(sizes)[:, None]
    inverse = (vectors * roots / unit).swapaxes(1, 2)
    return unit * vectors / roots, inverse, values[:, 0] >= resolution


def _moves_by_kind(
    gradient: np.ndarray, hessian: np.ndarray, locations: np.ndarray, radii: np.ndarray
) -> np.ndarray:
    """Moves (k, m, p) that ignore how locations and scales interact, which makes joint ones crawl.

    Given the scales, one step of the locations is often exact.
    """
    precision = np.where(locations[:, None] & locations, -hessian, np.diag(~locations))
    root, failed = torch.linalg.cholesky_ex(torch.from_numpy(precision))
    own = torch.cholesky_solve(torch.from_numpy((gradient * locations)[..., None]), root).numpy()
    own = np.where(failed.numpy()[:, None] > 0, 0.0, own[..., 0])
    rest = np.where(locations | (gradient == 0), 0.0, gradient / abs(hessian.diagonal(0, 1, 2)))
    return _finite(np.concatenate([own[None], own + _within(rest, radii)]))
