"""Newton's method from many starts in one batch."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..family.gaussians import Moments, lower_root
from ..family.normal import widest_dtype
from .target import Target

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


def find_modes(target: Target, starts: Tensor, scale: Tensor) -> list[Mode]:
    """The distinct ends of all starts (m, p), highest first. `scale` (p,) is a plausible range."""
    values = target(starts)
    points, values = starts[values.isfinite()], values[values.isfinite()]
    modes: list[Mode] = []
    for iteration in range(_MAX_ITERATIONS):
        if not len(points):
            break
        gradient, hessian = target.hessian(points)
        gradient = gradient.nan_to_num(0.0, 0.0, 0.0)
        factor, is_concave = covariance_factor(hessian, scale)
        white = (gradient[:, None].to(factor) @ factor)[:, 0]
        step = (factor @ white[..., None])[..., 0].to(points)
        others = _moves_by_kind(gradient, hessian, target.locations, scale)
        better, better_values = _line_search(target, points, step, scale, others)

        left = white.square().sum(-1) / 2
        is_stuck = better_values <= values + 0.01 * _ARRIVED
        ends = (left < _ARRIVED) | is_stuck | (iteration == _MAX_ITERATIONS - 1)
        if iteration >= _PATIENCE and (tops := [m.log_density for m in modes if m.converged]):
            before, after = (max(tops) - v for v in (values, better_values))
            reach = after * (after / before) ** (_HASTE * (_MAX_ITERATIONS - iteration))
            ends |= reach > _NEAR + len(scale)
        improved = better_values > values
        points = torch.where(improved[:, None], better, points)
        values = torch.where(improved, better_values, values)
        is_known = torch.zeros_like(ends)
        for mode in modes:
            is_known |= _belongs_to(mode, points, values)
        for i in ends.nonzero()[:, 0].tolist():
            if not is_known[i]:
                gaussian = Moments(points[i], lower_root(factor[i]).to(points))
                converged = bool(is_concave[i] and (left[i] < _ARRIVED or is_stuck[i]))
                modes.append(Mode(gaussian, float(values[i]), converged))
                is_known |= _belongs_to(modes[-1], points, values)
        ends |= is_known
        points, values = points[~ends], values[~ends]
    return sorted(modes, key=lambda mode: -mode.log_density)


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


def _moves_by_kind(
    gradient: Tensor, hessian: Tensor, locations: Tensor | None, scale: Tensor
) -> Tensor:
    """Moves (k, m, p) that ignore how locations and scales interact, which makes joint ones crawl.

    Given the scales, one step of the locations is often exact.
    """
    if locations is None:
        return gradient[None][:0]
    precision = torch.where(locations[:, None] & locations, -hessian, (~locations).diag())
    root, failed = torch.linalg.cholesky_ex(precision)
    own = torch.cholesky_solve((gradient * locations)[..., None], root)[..., 0]
    own = torch.where(failed[:, None] > 0, 0.0, own)
    rest = gradient * ~locations / hessian.diagonal(dim1=1, dim2=2).abs()
    radii = gradient.new_tensor([0.0, *_RADII[:2]])[:, None, None] * scale
    return (own + rest.nan_to_num(0.0).clamp(-radii, radii)).nan_to_num(0.0, 0.0, 0.0)


def _line_search(
    target: Target, points: Tensor, step: Tensor, scale: Tensor, others: Tensor
) -> tuple[Tensor, Tensor]:
    lengths, radii = (points.new_tensor(c)[:, None, None] for c in (_LENGTHS, _RADII))
    trials = points + torch.cat([lengths * step, step.clamp(-radii * scale, radii * scale), others])
    values = target(trials.flatten(0, 1)).view(trials.shape[:2])
    values = values.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    best, which = values.max(0)
    return trials[which, torch.arange(len(points))], best
