"""Tables of the margins, for coordinates that are nearly independent but of any shape."""

import torch
from torch import Tensor

from ..family.tabulated import Tabulated
from ..model.reading import Reading
from ..numerics.random import aside
from ..numerics.slices import is_closed, is_separable, tabulate
from .conditioning import SMALL_MODEL

# A table runs the model some hundreds of times for each coordinate. The most coordinates, times
# the numbers that one run touches.
_MAX_COST = 2**23


def can_tabulate(reading: Reading) -> bool:
    size, target = reading.view.layout.size, reading.target
    return not target.why_slow and size * max(size, target.elements) <= _MAX_COST


def has_independent_margins(reading: Reading) -> bool:
    """Not if many look Gaussian, since tables would then only cost time."""
    if reading.parameters or not can_tabulate(reading):
        return False
    with aside():
        centre, scale, _ = reading.region
        reading.target.record(centre)
        points = centre + scale.clamp(max=1.0) * torch.randn(2, len(centre)).to(centre) / 2
        is_apart, is_gaussian = is_separable(reading.target, points)
    return is_apart and (len(centre) <= SMALL_MODEL or not is_gaussian)


def tabulate_all(reading: Reading, point: Tensor, scale: Tensor) -> Tabulated | None:
    """Every slice through a point. None if one has mass beyond its ends."""
    reading.target.record(point)
    columns = torch.arange(len(point), device=point.device)
    points = point[None]
    if not has_independent_margins(reading):  # a joint mode is a poor guide to the margins
        points = torch.cat([points, reading.region.centre[None], reading.region.guesses[:2]])
    table = tabulate(reading.target, points, scale, reading.region, columns)
    return table if is_closed(table) else None
