"""The density along one coordinate at a time, with the others held still."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from scipy import signal
from torch import Tensor

from ..family.tabulated import Tabulated, cell_masses, floored
from ..memory import CHUNK_ELEMENTS
from .target import Target, by_chunks

# Knots on both sides of a point, in local standard deviations.
_NEAR = (0.5, 1.0, 1.6, 2.4, 3.5, 5.0, 8.0, 14.0)
# Rounds of refinement, and the cells that each cuts in three: enough to resolve a narrow spike.
_ROUNDS, _CUT_CELLS = 5, 14
# An end within this many nats of the peak moves out by these factors, at most this many times.
_TAIL_NATS, _FURTHER, _EXTENSIONS = 20.0, (1.6, 2.6, 4.0), 6
# A second peak matters with this share of the mass, at this many of the narrower one's widths.
_LEAST_SHARE, _APART = 0.002, 4.0
# With more peaks, a line has others that its knots have missed.
_MOST_PEAKS = 3
# A table is closed if the mass beyond its ends can be no more than this.
_OPEN_MASS = 1e-3
# Of two dependent coordinates, each trial moves only one with a chance of a half.
_INDEPENDENCE_TRIALS = 12


class Region(NamedTuple):
    """Where the prior suggests that mass may lie: a centre and range (p,), and draws (m, p)."""

    centre: Tensor
    scale: Tensor
    guesses: Tensor

    def grid(self, columns: Tensor, count: int) -> Tensor:
        """Knots (columns, count) over six ranges each way, and closest in the middle."""
        steps = torch.linspace(-2.5, 2.5, count).to(self.scale).sinh()
        return self.centre[columns, None] + self.scale[columns, None] * steps


def along(target: Target, points: Tensor, columns: Tensor, knots: Tensor) -> Tensor:
    """The log density (n, m, g) at points (n, p) with one of the columns (m,) at a knot (m, g)."""
    shape = (len(points), *knots.shape)
    rows = torch.arange(len(points), device=points.device)[:, None, None]

    def moved(rows: Tensor, columns: Tensor, values: Tensor) -> tuple[Tensor]:
        return (target(points[rows].scatter_(1, columns[:, None], values[:, None])),)

    flat = (t.expand(shape).flatten() for t in (rows, columns[:, None], knots))
    return by_chunks(moved, max(1, CHUNK_ELEMENTS // points.shape[1]), *flat)[0].view(shape)


def tabulate(
    target: Target, points: Tensor, scale: Tensor, region: Region, columns: Tensor
) -> Tabulated:
    """Each column's density given the rest of a point, averaged over the points (n, p).

    `scale` (p,) is about a standard deviation. Spikes usually lie at zero or at the prior's draws.
    """
    return table_from(partial(along, target, points, columns), points, scale, region, columns)


def table_from(
    heights_at: Callable[[Tensor], Tensor],
    points: Tensor,
    scale: Tensor,
    region: Region,
    columns: Tensor,
) -> Tabulated:
    """The same, given a way to find the log densities (n, m, g) at knots (m, g)."""
    steps = scale.new_tensor(_NEAR)
    near = points[0, columns, None] + scale[columns, None] * torch.cat([-steps, steps])
    # A narrow second peak is most often the first with its sign flipped.
    hints = torch.cat([points, -points[:2], region.guesses, 0 * points[:1]])[:, columns].T
    knots = torch.cat([near, region.grid(columns, 20), hints], 1)
    heights = heights_at(knots)
    for _ in range(_EXTENSIONS):
        centre, ends = points[0, columns, None], torch.stack([knots.argmin(1), knots.argmax(1)], 1)
        is_open = floored(heights).amax(0).gather(1, ends) > -_TAIL_NATS
        if not is_open.any():
            break
        reach = (knots.gather(1, ends) - centre)[..., None]
        factors = scale.new_tensor(_FURTHER)
        factors = torch.where(is_open[..., None], factors, 1 / factors)
        knots = torch.cat([knots, new := centre + (reach * factors).flatten(1)], 1)
        heights = torch.cat([heights, heights_at(new)], 2)
    for left in reversed(range(_ROUNDS + 1)):
        knots, order = knots.sort(1)
        heights = heights.take_along_dim(order[None], 2)
        own = floored(heights)
        total = cell_masses(knots.to(own), own).sum(2, keepdim=True)
        mean = floored((own - total.log()).logsumexp(0))
        if not left:
            break
        top = torch.maximum(mean[:, 1:], mean[:, :-1])
        doubt = knots.diff() ** 1.3 * (0.6 * top).exp() * (0.1 + mean.diff().abs().clamp(max=2.0))
        cells = doubt.topk(_CUT_CELLS).indices
        sides = knots.gather(1, cells), knots.gather(1, cells + 1)
        new = torch.cat([torch.lerp(*sides, share) for share in (1 / 3, 2 / 3)], 1)
        knots = torch.cat([knots, new], 1)
        heights = torch.cat([heights, heights_at(new)], 2)
    return Tabulated(knots, mean)


def is_closed(table: Tabulated) -> bool:
    span = table.knots[:, -1:] - table.knots[:, :1]
    return bool((table.heights[:, [0, -1]].exp() * span < _OPEN_MASS).all())


def peaks(heights: Tensor, prominence: float) -> np.ndarray:
    """The places of the local maxima (g,), highest first."""
    values = heights.nan_to_num(-1e30, -1e30, -1e30).cpu().numpy()
    found = signal.find_peaks(values, prominence=prominence)[0]
    return np.asarray(found[np.argsort(-values[found])])


def oscillates(table: Tabulated) -> bool:
    return any(len(peaks(heights, 1.0)) > _MOST_PEAKS for heights in table.heights)


def second_peaks(table: Tabulated, centres: Tensor) -> dict[int, float]:
    """By row, the place of a peak with mass, other than the one nearest to the row's centre."""
    found = {}
    for row, (knots, heights, levels) in enumerate(
        zip(table.knots, table.heights, table.levels, strict=True)
    ):
        tops = sorted(peaks(heights, 0.02).tolist())
        if len(tops) < 2:
            continue
        dips = [a + int(heights[a:b].argmin()) for a, b in pairwise(tops)]
        masses = levels[[0, *dips, -1]].diff()
        widths, places = masses / (2.5 * heights[tops].exp()), knots[tops]
        own = (places - centres[row]).abs().argmin()
        is_apart = (places - places[own]).abs() > _APART * torch.minimum(widths, widths[own])
        if (masses := masses * is_apart).max() > _LEAST_SHARE:
            found[row] = float(places[masses.argmax()])
    return found


def nonconcave_columns(
    target: Target, point: Tensor, scale: Tensor, region: Region, most: int
) -> Tensor:
    """Columns whose slope turns uphill again far from the point.

    All are first moved at once, which is only a hint but costs the same for any number of them.
    Those whose `scale` is 0 stay still.
    """
    steps = scale.new_tensor(_NEAR[1::2])[:, None] * scale
    wide = scale.new_tensor([0.15, 0.3, 0.5, 0.8, 1.2, 1.8, 2.7])[:, None] * region.scale
    inward = -point * scale.new_tensor([0.9, 0.97, 0.995])[:, None]
    offsets = torch.cat([steps, wide, -steps, -wide, inward]) * (scale > 0)
    slopes = target.gradient(point + offsets).nan_to_num(0.0, 0.0, 0.0)
    climbs = (slopes * offsets > 0) & (offsets.abs() > 1.5 * scale)
    counts, columns = climbs.sum(0).topk(min(most, len(point)))
    if not len(columns := columns[counts > 0]):
        return columns
    # Each is then moved alone, to the nearest and the furthest place where it climbed.
    sizes, climbs = offsets[:, columns].abs(), climbs[:, columns]
    rows = sizes.masked_fill(~climbs, torch.inf).argmin(0), (sizes * climbs).argmax(0)
    moves = offsets[torch.stack(rows), columns].T
    knots = point[columns, None] + torch.cat([moves, 1.001 * moves], 1)
    near, far = along(target, point[None], columns, knots)[0].chunk(2, 1)
    return columns[(far > near).any(1)]


def is_separable(
    target: Target, points: Tensor, ignored: Tensor | None = None
) -> tuple[bool, bool]:
    """Whether the coordinates are independent, and whether Gaussian, as far as two points show."""
    first, second = points
    masks = torch.rand(_INDEPENDENCE_TRIALS, len(first), device=points.device) < 0.5
    middle = torch.lerp(first, second, 0.3)[None]
    values, slopes = target.value_and_gradient(
        torch.cat([points, middle, torch.where(masks, first, second)])
    )
    slopes = slopes if ignored is None else slopes.index_fill(1, ignored, 0.0)
    slack = 1e3 * torch.finfo(points.dtype).eps * (slopes[:2].abs().amax(0) + slopes.abs().median())
    is_apart = ((slopes[3:] - torch.where(masks, slopes[0], slopes[1])).abs() <= slack).all()
    is_linear = ((slopes[2] - torch.lerp(slopes[0], slopes[1], 0.3)).abs() <= slack).all()
    return bool(values.isfinite().all() and is_apart), bool(is_linear)
