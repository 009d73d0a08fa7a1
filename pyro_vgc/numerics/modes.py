"""Newton's method from many starts in one batch."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..family.gaussians import Moments, lower_root
from ..family.normal import widest_dtype
from .target import Hessian, Target

# Far from a mode a Newton step can be too short (on exponential walls) or absurdly long (on
# linear slopes), so every iteration tries all of these in one batch.
_LENGTHS = (128.0, 16.0, 4.0, 2.0, 1.0, 0.5, 0.2, 0.03, 1e-3, 1e-6)
_RADII = (8.0, 2.0, 0.5, 0.05)
# The log density left to gain at which a start has arrived.
_ARRIVED = 0.005
_MAX_ITERATIONS, _ROUGH_ITERATIONS = 40, 24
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


def find_modes(target: Target, starts: Tensor, scale: Tensor) -> list[Mode]:
    """The distinct ends of all starts (m, p), highest first. `scale` (p,) is a plausible range.

    Rough curvatures serve on the way, and the few ends that they lead to go on with exact ones.
    """
    values = target(starts)
    climb = _Climb(target, scale, starts[values.isfinite()], values[values.isfinite()])
    used = 0
    if rough := target.rough_hessian(scale):
        used = climb.run(rough, range(_ROUGH_ITERATIONS))
        climb.reopen()
    climb.run(target.hessian, range(used, _MAX_ITERATIONS))
    return sorted(climb.modes, key=lambda mode: -mode.log_density)


class _Climb:
    """Points (m, p) that have yet to end, with their values."""

    def __init__(self, target: Target, scale: Tensor, points: Tensor, values: Tensor) -> None:
        self.target, self.scale, self.points, self.values = target, scale, points, values
        self.modes: list[Mode] = []
        # The modes at which a start came to rest, and was not given up.
        self.rested: list[Mode] = []
        self.lengths = points.new_tensor(_LENGTHS)[:, None, None]
        self.radii = points.new_tensor(_RADII)[:, None, None] * scale

    def run(self, hessian: Hessian, iterations: range) -> int:
        """Returns the next iteration."""
        for iteration in iterations:
            if not len(self.points):
                return iteration
            self._step(*hessian(self.points), iteration)
        return iterations.stop

    def reopen(self) -> None:
        self.points = torch.cat([*(mode.gaussian.loc[None] for mode in self.rested), self.points])
        heights = self.values.new_tensor([mode.log_density for mode in self.rested])
        self.values = torch.cat([heights, self.values])
        self.modes = [mode for mode in self.modes if all(mode is not m for m in self.rested)]

    def _step(self, gradient: Tensor, hessian: Tensor, iteration: int) -> None:
        points, values, modes = self.points, self.values, self.modes
        gradient = gradient.nan_to_num(0.0, 0.0, 0.0)
        factor, is_concave = covariance_factor(hessian, self.scale)
        white = gradient[:, None].to(factor) @ factor
        step = (white @ factor.mT)[:, 0].to(points)
        moves = [self.lengths * step, step.clamp(-self.radii, self.radii)]
        if (locations := self.target.locations) is not None:
            moves.append(_moves_by_kind(gradient, hessian, locations, self.radii[:2]).to(points))
        better, better_values = _best_of(self.target, points + torch.cat(moves))

        has_arrived = white.square().sum((1, 2)) < 2 * _ARRIVED
        ends = rests = has_arrived | (better_values <= values + 0.01 * _ARRIVED)
        if iteration == _MAX_ITERATIONS - 1:
            ends = torch.ones_like(rests)
        elif iteration >= _PATIENCE and (tops := [m.log_density for m in modes if m.converged]):
            before, after = (max(tops) - v for v in (values, better_values))
            reach = after * (after / before) ** (_HASTE * (_MAX_ITERATIONS - iteration))
            ends = ends | (reach > _NEAR + len(self.scale))
        points = torch.where((better_values > values)[:, None], better, points)
        values = torch.maximum(better_values, values)
        is_known = torch.zeros_like(ends)
        for mode in modes:
            is_known |= _belongs_to(mode, points, values)
        for i in ends.nonzero()[:, 0].tolist():
            if not is_known[i]:
                gaussian = Moments(points[i], lower_root(factor[i]).to(points))
                modes.append(Mode(gaussian, float(values[i]), bool(is_concave[i] and rests[i])))
                self.rested += modes[-1:] * bool(rests[i])
                is_known |= _belongs_to(modes[-1], points, values)
        going = ~(ends | is_known)
        self.points, self.values = points[going], values[going]


def _belongs_to(mode: Mode, points: Tensor, values: Tensor) -> Tensor:
    """Whether points lie on the mode's own slopes, so that climbing on would find nothing new."""
    predicted = mode.gaussian.whiten(points - mode.gaussian.loc).square().sum(-1) / 2
    drop = mode.log_density - values
    on_slope = (drop > 0.5 * predicted) & (drop < 2 * predicted) & (predicted < 8)
    return ((predicted < 0.1) & (drop.abs() < 0.5)) | (on_slope & mode.converged)


def covariance_factor(hessian: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """F with FFᵀ the inverse of −H after repair, and whether H needed none."""
    resolution = 10 * torch.finfo(hessian.dtype).eps
    precision = -hessian.to(widest_dtype(hessian.device)).nan_to_num(0.0, 0.0, 0.0)
    diagonal = precision.diagonal(dim1=-2, dim2=-1).abs()
    # Repair at a unit diagonal, or the units of one coordinate would swamp the others.
    unit = torch.where(diagonal > 1e-100, diagonal.rsqrt(), scale)
    scaled = (precision * unit[:, None] * unit[..., None]).nan_to_num(0.0, 0.0, 0.0)
    values, vectors = torch.linalg.eigh(scaled.clamp(-1e12, 1e12))
    is_flat = values.abs() < resolution
    # Along a direction with no curvature, the plausible range is all there is to go by.
    plausible = (vectors * (unit / scale)[..., None]).square().sum(-2).clamp(1e-100, 1.0)
    repaired = torch.where(is_flat, plausible.clamp(min=resolution), values.abs())
    return unit[..., None] * vectors * repaired.rsqrt()[:, None], (values >= resolution).all(-1)


def _moves_by_kind(gradient: Tensor, hessian: Tensor, locations: Tensor, radii: Tensor) -> Tensor:
    """Moves (k, m, p) that ignore how locations and scales interact, which makes joint ones crawl.

    Given the scales, one step of the locations is often exact.
    """
    precision = torch.where(locations[:, None] & locations, -hessian, (~locations).diag())
    root, failed = torch.linalg.cholesky_ex(precision)
    own = torch.cholesky_solve((gradient * locations)[..., None], root)[..., 0]
    own = torch.where(failed[:, None] > 0, 0.0, own)
    rest = gradient * ~locations / hessian.diagonal(dim1=1, dim2=2).abs()
    moves = own + rest.nan_to_num(0.0).clamp(-radii, radii)
    return torch.cat([own[None], moves]).nan_to_num(0.0, 0.0, 0.0)


def _best_of(target: Target, trials: Tensor) -> tuple[Tensor, Tensor]:
    """For each start, the highest of its trials (k, m, p), and the value there."""
    values = target(trials.flatten(0, 1)).view(trials.shape[:2])
    best, which = values.nan_to_num(-torch.inf, -torch.inf, -torch.inf).max(0)
    return trials[which, torch.arange(len(which))], best
