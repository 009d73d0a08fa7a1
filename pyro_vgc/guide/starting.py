"""Giving a new guide its start."""

from collections import deque

import torch

from ..family.modules import Family
from ..model.log_joint import LogJoint
from ..model.prototype import InitFn, Prototype
from ..model.start import fixed_view, search_count, search_points, start_family
from ..numerics.start import improving_starts

# A subsampled model starts from all its data if one draw touches no more numbers than this.
_FULL_DATA_ELEMENTS = 200_000
_STARTS = 6


@torch.no_grad()
def start(
    family: Family, prototype: Prototype, init_loc_fn: InitFn | None, init_scale: float | None
) -> None:
    """Whiten by the best Gaussian found, then move to whatever the user asked for."""
    layout, view = prototype.layout, fixed_view(prototype, init_loc_fn, _FULL_DATA_ELEMENTS)
    target = LogJoint(view.program, view.layout, view.point)
    count, effort = (
        (2, 0.25) if target.why_slow else (search_count(view, target.elements, _STARTS), 1.0)
    )
    points, scale = search_points(view, 1 if view.given else count)
    (best,) = deque(improving_starts(target, points, scale, effort=effort), maxlen=1)
    start_family(family, layout, view, best.gaussian)

    if prototype.given or init_scale is not None:
        median = family.forward().median()
        for name, free in prototype.given.items():
            median[layout.spans[name]] = free.reshape(-1)
        family.move_to(median, None if init_scale is None else torch.full_like(median, init_scale))
