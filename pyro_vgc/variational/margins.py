"""Tables of the margins, for coordinates that are nearly independent but of any shape."""

import torch
from torch import Tensor

from ..density.slices import is_closed, is_separable, second_peaks, tabulate
from ..family.gaussians import Moments
from ..family.modules import Family
from ..family.tabulated import Tabulated
from ..model.reading import Reading
from ..optimize.quantiles import match_quantiles, moments_of, quantile_scores
from ..randomness import aside

# A table runs the model some hundreds of times for each coordinate. The most coordinates, times
# the numbers that one run touches.
_MAX_COST = 2**23


def can_tabulate(reading: Reading) -> bool:
    size, target = reading.view.layout.size, reading.target
    return not target.why_slow and size * max(size, target.elements) <= _MAX_COST


def separability(reading: Reading) -> tuple[bool, bool]:
    """Whether the coordinates look independent, and whether they look Gaussian."""
    with aside():
        centre, scale, _ = reading.region
        reading.target.record(centre)
        offsets = scale.clamp(max=1.0) * torch.randn(2, len(centre)).to(centre) / 2
        is_apart, is_gaussian = is_separable(reading.target, centre + offsets)
        # A vague prior's centre can be so absurd that the data are flat there.
        if is_apart and reading.target(offsets).isfinite().all():
            is_apart = is_separable(reading.target, offsets)[0]
        return is_apart, is_gaussian


def tabulate_all(reading: Reading, point: Tensor, scale: Tensor) -> Tabulated | None:
    """Every slice through a point. None if one has mass beyond its ends."""
    reading.target.record(point)
    columns = torch.arange(len(point), device=point.device)
    points = point[None]
    if reading.parameters or not separability(reading)[0]:  # a joint mode is a poor guide
        points = torch.cat([points, reading.region.centre[None], reading.region.guesses[:2]])
    table = tabulate(reading.target, points, scale, reading.region, columns)
    return table if is_closed(table) else None


def take_margins(family: Family, table: Tabulated, states: Tensor | None) -> None:
    """Come near to a table's margins, with the correlations of any states (n, p) of chains."""
    centre, like = table.median(), family.like
    moments = Moments(centre, table.spread())
    if states is not None and len(states) > 20 * len(centre):
        moments = moments_of(states)
    is_fine = bool(second_peaks(table, centre))
    scores = quantile_scores(like, is_fine)
    quantiles = table.at_scores(scores[:, None].expand(-1, len(centre)))
    columns = torch.arange(len(centre), device=like.device).split([p.size for p in family.parts])
    for part, own in zip(family.parts, columns, strict=True):
        if is_fine:
            match_quantiles(part, moments.select(own), scores, quantiles[:, own])
        else:
            part.start_at(moments.select(own), scores, quantiles[:, own])
