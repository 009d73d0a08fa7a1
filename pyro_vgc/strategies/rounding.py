"""Whether float32 is too coarse for a posterior, by comparing its density in both dtypes."""

from dataclasses import replace

import torch

from ..density.budget import GiveWay
from ..model.audit import widens_faithfully
from ..model.batching import MODEL_FAILURES
from ..model.log_joint import LogJoint
from ..randomness import aside, even_sample
from .attempt import Component

# The draws at which the two dtypes are compared. They are also spread out by these factors, since
# rounding can make a spike that the fit takes for the whole posterior.
_COMPARED, _SPREADS = 16, (1.0, 5.0, 30.0, 300.0)
# In nats: the spread of the dtypes' difference that is borne, and that is once a fit is in trouble.
_MAX_NOISE, _MAX_NOISE_IN_TROUBLE = 0.15, 0.05
# Draws that show whether float64 changes more than the rounding.
_FAITHFUL = 5
# Rounding harms nothing this many nats below most of the fit's draws.
_DEPTH = 5.0
# A coordinate's marginal over its conditional scale, beyond which float32 loses its curvature.
_MAX_NARROWING = 300.0


class NeedsFloat64(GiveWay):
    pass


def check_rounding(fit: Component, is_in_trouble: bool) -> None:
    """Raises `NeedsFloat64` if the density about a fit differs from the same in float64."""
    reading, view, gaussian = fit.reading, fit.reading.view, fit.start.gaussian
    with aside():
        points = even_sample(fit.family.forward(), _COMPARED, view.point)[0].to(view.point)
        centre = points.median(0).values
        points = torch.cat([centre.lerp(points, spread) for spread in _SPREADS])
        try:
            program = replace(view.program, in_float64=True)
            exact = LogJoint(program, view.layout, view.point.double(), reading.joint.trust)
            exact.budget = reading.joint.budget
            wide = exact(points.double())
        except MODEL_FAILURES:
            return
    wide = wide.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    matters = wide > wide[:_COMPARED].median() - _DEPTH
    gaps = (
        reading.joint(points[matters]) - wide[matters] if matters.sum() > 1 else wide.new_zeros(2)
    )
    is_noisy = not gaps.std() < (_MAX_NOISE_IN_TROUBLE if is_in_trouble else _MAX_NOISE)
    is_narrow = (gaussian.scale > _MAX_NARROWING * gaussian.conditional_scale).any()
    is_needed = is_noisy or (is_narrow and is_in_trouble)
    if is_needed and widens_faithfully(reading.joint, points[:_FAITHFUL]):
        raise NeedsFloat64("float32 is too coarse for this posterior")
