"""Going on in float64 where rounding is the obstacle, and coming back to the user's dtype."""

import copy
from dataclasses import replace

import torch
from torch import Tensor

from ..family.gaussians import Moments
from ..family.maps import NoiseMap
from ..family.normal import widest_dtype
from ..guide.approximation import Approximation
from ..model.batching import MODEL_FAILURES
from ..model.log_joint import LogJoint
from ..model.precision import saturated_sites
from ..model.reading import Reading
from ..numerics.random import aside, even_sample
from ..results.draws import Draws
from ..sampling.checks import Problem

# The draws at which the two dtypes are compared. They are also spread out by these factors, since
# rounding can make a spike that the fit takes for the whole posterior.
_COMPARED, _SPREADS = 16, (1.0, 5.0, 30.0, 300.0)
# In nats: the spread of the dtypes' difference that is borne, and that is once a fit is in trouble.
_MAX_NOISE, _MAX_NOISE_IN_TROUBLE = 0.15, 0.05
# Rounding harms nothing this many nats below most of the fit's draws.
_DEPTH = 5.0
# A coordinate's marginal over its conditional scale, beyond which float32 loses its curvature.
_MAX_NARROWING = 300.0
# In nats: by how much rounding the draws may move the log density.
_MAX_ROUNDING = 1.0


class NeedsFloat64(Exception):
    """Raised by a stage that float32 would spoil."""


def can_widen(like: Tensor) -> bool:
    return like.dtype == torch.float32 and widest_dtype(like.device) == torch.float64


def check_rounding(
    reading: Reading, fit: NoiseMap, gaussian: Moments | None, is_in_trouble: bool
) -> None:
    """Compare the density about a fit with the same density in float64."""
    view = reading.view
    with aside():
        points = even_sample(fit, _COMPARED, view.point)[0].to(view.point)
        centre = points.median(0).values
        points = torch.cat([centre.lerp(points, spread) for spread in _SPREADS])
        try:
            program = replace(view.program, in_float64=True)
            exact = LogJoint(program, view.layout, view.point.double(), reading.joint.trust)
            exact.on_chunk = reading.joint.on_chunk
            wide = exact(points.double())
        except MODEL_FAILURES:
            return
    wide = wide.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    matters = wide > wide[:_COMPARED].median() - _DEPTH
    gaps = (
        reading.joint(points[matters]) - wide[matters] if matters.sum() > 1 else wide.new_zeros(2)
    )
    is_noisy = not gaps.std() < (_MAX_NOISE_IN_TROUBLE if is_in_trouble else _MAX_NOISE)
    is_narrow = gaussian and (gaussian.scale > _MAX_NARROWING * gaussian.conditional_scale).any()
    if is_noisy or (is_narrow and is_in_trouble):
        raise NeedsFloat64


def narrowed(
    approximation: Approximation, draws: Draws | None
) -> tuple[Approximation, Draws | None]:
    family = copy.deepcopy(approximation.family).float()
    draws = draws and replace(draws, points=draws.points.float())
    return replace(approximation, family=family), draws


def lost_in_float32(reading: Reading, points: Tensor, narrow: Approximation) -> Problem | None:
    """Whether the user's dtype cannot hold these draws, which are in float64."""
    rounded = points.float()
    sites = saturated_sites(narrow.bound().readout, rounded)
    moves = (reading.joint(points[:_COMPARED]) - reading.joint(rounded[:_COMPARED].double())).abs()
    if not sites and moves.nan_to_num(0.0).median() < _MAX_ROUNDING:
        return None
    remedy = (
        "Check that the posterior is proper; if it is, rescale the site, or make the data and "
        "torch's default dtype float64"
    )
    return Problem("the draws reach the limits of float32", sites, remedy)
