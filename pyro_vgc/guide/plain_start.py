"""The start that needs no search: `AutoNormal`'s, or a like one that the model prefers."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..family.gaussians import Moments
from ..model.log_joint import log_joint_at
from ..model.prototype import Prototype
from ..numerics.elbo import average
from ..numerics.start import plausible_range

# A coordinate starts with this share of its range as its scale.
_NARROW = 0.1
_DRAWS = 4


class PlainStart(NamedTuple):
    """Over all coordinates. `reach` is how far each mean is likely to have to go, at first."""

    gaussian: Moments
    reach: Tensor


def plain_start(prototype: Prototype, init_scale: float | None) -> PlainStart:
    """At the user's values if there are any, else at the origin or the priors' medians."""
    layout = prototype.layout
    medians, ranges = (
        torch.cat([_for_all_rows(prototype, name, find(name)) for name in layout.sites])
        for find in (prototype.free, lambda name: plausible_range(prototype.guesses[name]))
    )
    reach = ranges.clamp(max=1.0)
    scale = _NARROW * reach if init_scale is None else torch.full_like(reach, init_scale)
    # The median of a few draws from a vague prior is far from where the prior is centred.
    centres = [medians, medians * (medians.abs() > ranges), torch.zeros_like(medians)]
    for name, free in prototype.given.items():
        for centre in centres:
            centre[layout.spans[name]] = free.reshape(-1)
    if len(prototype.given) == len(layout.sites):
        return PlainStart(Moments(medians, scale), reach)
    offsets = scale * torch.randn(_DRAWS, layout.size, dtype=scale.dtype, device=scale.device)

    def height(centre: Tensor) -> float:
        return average(log_joint_at(layout, prototype.program, centre + offsets))

    return PlainStart(Moments(max(centres, key=height), scale), reach)


def _for_all_rows(prototype: Prototype, name: str, values: Tensor) -> Tensor:
    """A site's values for the visited rows, flat and at full size. No batch is favoured."""
    site, visit = prototype.layout.sites[name], prototype.visits[name]
    for rows in visit.rows.values():
        if rows.dim is None:
            continue
        dim = rows.dim - site.free_event_dim
        if rows.is_whole:
            values = values.index_select(dim, rows.indices.argsort().to(values.device))
        else:
            values = values.sort(dim).values.narrow(dim, len(rows.indices) // 2, 1)
    return values.expand(site.free_shape).reshape(-1).to(prototype.like)
