"""The start that needs no search: `AutoNormal`'s, or a like one that the model prefers."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..family.gaussians import Moments
from ..model.log_joint import log_joint_at
from ..model.probing import nested_sites
from ..model.prototype import Prototype
from ..optimize.elbo import average
from ..optimize.gaussian import plausible_range

# A coordinate starts with this share of its range as its scale, and so never wider than under
# `AutoNormal`. A network's weights have a higher ELBO at that width, but then lose their units.
_NARROW = 0.1
_DRAWS = 4
# The origin is left only for this gain for each of the model's numbers. A sparse prior's medians
# are a little higher, but have already chosen among the basins, with no regard to the data.
_WORTH_LEAVING = 0.1
# Values from one of Pyro's general rules are absurd if they lose this much for each of the model's
# numbers, as a draw from a vague prior can.
_ABSURD = 100.0
# The user's own values must outlive the first steps, which are about this share of the reach. It
# is halved, at most so many times, while such a step loses this much for each number.
_FIRST_STEP, _HALVINGS, _RUINOUS = 0.2, 4, 3.0


class PlainStart(NamedTuple):
    """Over all coordinates. `reach` is how far each mean is likely to have to go, at first."""

    gaussian: Moments
    reach: Tensor


def plain_start(prototype: Prototype, init_scale: float | None) -> PlainStart:
    """At the user's values if there are any, else at the origin or the priors' medians."""
    layout = prototype.layout

    def median(name: str) -> Tensor:
        is_given = name in prototype.given
        return prototype.guesses[name].median(0).values if is_given else prototype.free(name)

    medians, ranges = (
        torch.cat([_for_all_rows(prototype, name, find(name)) for name in layout.sites])
        for find in (median, lambda name: plausible_range(prototype.guesses[name]))
    )
    # A prior's range says little if it moves with other latents.
    is_nested = torch.zeros_like(medians, dtype=torch.bool)
    for name in nested_sites(prototype.program, prototype.visits):
        is_nested[layout.spans[name]] = True
    reach = ranges.clamp(max=1.0).masked_fill(is_nested, 1.0)
    scale = _NARROW * ranges.clamp(max=1.0)
    if init_scale is not None:
        scale.fill_(init_scale)
    height_of = _height_on_fixed_noise(prototype)
    # The median of a few draws from a vague prior is far from where the prior is centred.
    centres = [torch.zeros_like(medians), medians * (medians.abs() > ranges), medians]
    height, loc = _best_centre(prototype, centres, partial(height_of, scale=scale))
    if init_scale is None and is_nested.any():
        # Effects that start narrow and alike pull their own spread down into its funnel. If width
        # raises the density, the start is too far away to tell.
        wide = torch.where(is_nested, scale / _NARROW, scale)
        if 0 < height - height_of(loc, wide) < (wide / scale).log().sum():
            scale = wide
    for _ in range(_HALVINGS if prototype.is_placed else 0):
        if height - height_of(loc, _FIRST_STEP * reach) < _RUINOUS * prototype.elements:
            break
        reach = reach / 2
    return PlainStart(Moments(loc, scale), reach)


def _height_on_fixed_noise(prototype: Prototype) -> Callable[..., float]:
    """The mean log joint under a Gaussian, by its `loc` and `scale`."""
    half = prototype.like.new_empty(_DRAWS // 2, prototype.layout.size).normal_()
    noise = torch.cat([half, -half])  # so that a steep slope does not decide

    def height_of(loc: Tensor, scale: Tensor) -> float:
        return average(log_joint_at(prototype.layout, prototype.program, loc + scale * noise))

    return height_of


def _best_centre(
    prototype: Prototype, centres: list[Tensor], height_of: Callable[[Tensor], float]
) -> tuple[float, Tensor]:
    """The first, with the given values put in, unless another is much higher."""
    costs = [0.0] + [_WORTH_LEAVING] * (len(centres) - 1)
    candidates = [(loc.clone(), cost) for loc, cost in zip(centres, costs, strict=True)]
    for name, free in prototype.given.items():
        for loc, _ in candidates:
            loc[prototype.layout.spans[name]] = free.reshape(-1)
    if not prototype.is_placed:
        candidates += [(loc, _ABSURD + cost) for loc, cost in zip(centres, costs, strict=True)]
    scored: list[tuple[float, float, Tensor]] = []
    for loc, cost in candidates:
        if not any(loc.equal(other) for *_, other in scored):
            scored.append((height_of(loc), cost * prototype.elements, loc))
    height, _, best = max(scored, key=lambda own: own[0] - own[1])
    return height, best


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
