"""An angle has no ends, so each circle is cut opposite the posterior's mass."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..density.slices import along
from ..optimize.gaussian import LOW_EFFORT, improving_starts
from .layout import Layout
from .log_joint import LogJoint
from .prototype import Prototype
from .supports import Circle

_KNOTS = 24
# A cut is left alone if the density there is this many nats below its peak, or nearly the lowest.
_EMPTY, _NEARLY = 12.0, 0.5
# With more angles, all are read from a fitted Gaussian, and none from its own scan.
_MOST_SCANNED = 400

Turns = dict[str, list[float]]


def find_turns(
    view: Prototype, layout: Layout, target: LogJoint, starts: Callable[[], tuple[Tensor, Tensor]]
) -> Turns:
    """By site, how far each cut should move. `layout` says which sites are subsampled."""
    names = [
        name
        for name, site in layout.sites.items()
        if isinstance(site.support, Circle) and not site.is_local and name not in view.given
    ]
    if not names or view.program.data == "batch":
        return {}
    points, scale = starts()
    (start,) = deque(improving_starts(target, points, scale, effort=LOW_EFFORT), maxlen=1)
    point, columns = start.gaussian.loc, view.layout.columns(names).to(points.device)
    if len(columns) > _MOST_SCANNED:
        turns = (point[columns].sigmoid() + 0.5) % 1
    else:
        shares = (torch.arange(_KNOTS).to(point) + 0.5) / _KNOTS
        knots = shares.logit().expand(len(columns), -1)
        heights = along(target, point[None], columns, knots)[0] - (shares * (1 - shares)).log()
        heights = heights.nan_to_num(-torch.inf, -torch.inf)
        lowest, at_cut = heights.min(1), heights[:, [0, -1]].amax(1)
        stays = (at_cut < heights.amax(1) - _EMPTY) | (at_cut < lowest.values + _NEARLY)
        turns = shares[lowest.indices].masked_fill(stays, 0.0)
    pieces = (math.tau * turns).split([layout.sites[name].size for name in names])
    return {name: own.tolist() for name, own in zip(names, pieces, strict=True) if own.any()}


def with_turns(prototype: Prototype, turns: Turns) -> Prototype:
    """Moved angles start opposite their cuts."""
    layout = prototype.layout.with_choices({"turns": turns})
    free = {name: prototype.free(name) * (name not in turns) for name in layout.sites}
    visits = prototype.program.run(
        layout.chooser(prototype.program, lambda site, _: free[site.name])
    )
    return replace(prototype, layout=layout, visits=visits)
