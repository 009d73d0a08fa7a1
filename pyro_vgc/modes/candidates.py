"""Starts for further climbs, from scans of the density along lines, rays and profiles."""

import torch
from torch import Tensor

from ..density.slices import Region, along, peaks
from ..density.target import Target
from ..family.gaussians import Moments
from ..laplace.design import find_peak
from ..laplace.marginal import LaplaceMarginal
from ..laplace.nodes import LOOSE, Nodes
from ..optimize.newton import Mode
from ..randomness import even_normal, matched_normal
from .settings import SEARCH

# Knots of a first scan, and of the densest. A line with this many peaks oscillates.
_COARSE, _DENSEST, _OSCILLATES = 40, 2**15, 3
# A scan has resolved its peaks with this many knots for each. It may touch this many numbers.
_KNOTS_PER_PEAK, _SCAN_ELEMENTS = 12, 2**25
# Lines at the prior's draws, and the peaks that are taken of each line, or of all if that is more.
_CONTEXTS, _PEAKS_PER_LINE, _PEAKS_IN_ALL = 10, 4, 30
# Along a ray in the hyperparameters, in plausible ranges; and the most rays.
_RAY, _MOST_RAYS = (0.5, 1.0, 1.7, 2.6), 14
# A node that needs more of Newton's steps than this is too far out to matter.
_RAY_CURVATURES = 6
# They may cost this many numbers, and as much again as this many draws.
_RAY_COST, _RAY_DRAWS = 2**21, 500
# Rays in all coordinates: the most, the knots of each, how far they reach, the numbers that they
# may cost, and the rises that are climbed.
_MOST_PLAIN_RAYS, _RAY_KNOTS, _RAY_REACH, _PLAIN_RAY_COST, _MOST_RISES = 192, 10, 1.5, 2**20, 16
# In nats: a rise along a ray that is no noise, and how far below the peak a climb may start.
_RISE, _HOPELESS = 0.05, 4 * SEARCH.matters
_MOST_CLIMBS = 6
# In standard deviations: two fields for the same hyperparameters that are separate modes.
_OTHER_FIELD = 2.0
# In standard deviations: where a slice's curvature is read, and where climbs then start.
_CURVATURE_KNOTS, _PROFILE = (-12.0, -7, -4, -2, 0, 2, 4, 7, 12), (-60.0, -20, -7, 7, 20, 60)


def peaks_on_lines(
    target: Target, point: Tensor, region: Region, columns: Tensor, depth: float
) -> Tensor:
    """Other peaks (n, p) of the lines through a point, down to `depth` nats below it."""
    knots = region.grid(columns, _COARSE)
    found, level = [point[None][:0]], target(point[None])[0]
    lines = along(target, point[None], columns, knots)[0] if len(columns) else knots
    for column, places, heights in zip(columns[:, None], knots, lines, strict=True):
        if len(tops := peaks(heights, _RISE)) >= _OSCILLATES:
            found.append(_oscillating_peaks(target, point, region, column, columns))
            continue
        for top in tops.tolist():
            way = heights[(places - point[column]) * (places - places[top]) < 0]
            if heights[top] > level - depth and (way < level.minimum(heights[top]) - _RISE).any():
                found.append(point.index_put((column,), places[top])[None])
    return torch.cat(found)


def _oscillating_peaks(
    target: Target, point: Tensor, region: Region, column: Tensor, others: Tensor
) -> Tensor:
    """The highest peaks of a line that oscillates, however low they are.

    A frequency shows only at the right phase, so the `others` take the prior's draws in turn.
    """
    most, count, size = min(_DENSEST, _SCAN_ELEMENTS // target.elements), 0, _COARSE
    while True:
        places = region.grid(column, size := 3 * size)
        heights = along(target, point[None], column, places)[0]
        count, before = len(peaks(heights[0], _RISE)), count
        if size > most // 3 or (count < 1.15 * before and count * _KNOTS_PER_PEAK < size):
            break
    contexts = point.repeat(1 + min(_CONTEXTS * (len(others) > 1), 2 * most // size), 1)
    contexts[1:, others] = region.guesses[: len(contexts) - 1, others]
    if len(contexts) > 1:
        heights = torch.cat([heights, along(target, contexts[1:], column, places)[:, 0]])
    found = [point[None][:0]]
    for context, line in zip(contexts, heights, strict=True):
        tops = peaks(line, _RISE)[: max(_PEAKS_PER_LINE, _PEAKS_IN_ALL // len(contexts))].tolist()
        found += [context.index_put((column,), places[0, top])[None] for top in tops]
    return torch.cat(found)


def rises_on_rays(target: Target, point: Tensor, region: Region) -> Tensor:
    """Points (n, p) where the density rises again, on rays from a mode across the prior."""
    count = min(_MOST_PLAIN_RAYS, _PLAIN_RAY_COST // (target.elements * _RAY_KNOTS))
    if count < 2 or target.why_slow:
        return point[None][:0]
    ends = region.centre + _RAY_REACH * region.scale * even_normal(count, len(point), point)
    shares = (torch.arange(_RAY_KNOTS).to(point) + torch.rand_like(ends[:, :1]) + 0.5) / _RAY_KNOTS
    points = point + shares[..., None] * (ends - point)[:, None]
    heights = target(torch.cat([point[None], points.flatten(0, 1)]))
    top, heights = heights[0], heights[1:].view(count, -1)
    rises = heights.diff(prepend=top.expand(count, 1)).nan_to_num(0.0, 0.0, 0.0)
    best, step = heights.masked_fill(rises < _RISE, -torch.inf).max(1)
    rows = best.topk(min(count, _MOST_RISES)).indices
    rows = rows[best[rows] > top - _HOPELESS - len(point)]
    return points[rows, step[rows]]


def along_rays(marginal: LaplaceMarginal, node: Nodes, region: Region) -> Tensor:
    """Points (n, p) where the hyperparameters' marginal rises again, on rays from a peak."""
    laplace, structure = marginal.laplace, marginal.laplace.curvature.structure
    size, budget = len(structure.hyper), _RAY_COST + _RAY_DRAWS * laplace.curvature.target.elements
    count = max(2, min(_MOST_RAYS, budget // marginal.node_cost // len(_RAY)))
    if not size or laplace.is_costly:
        return structure.joined(node.hyper, node.mode)[:0]
    # Rivals often lie along the ridge, as when two scales can each explain the same variation.
    ridge = torch.linalg.svd(marginal.peak.gaussian.root / region.scale[structure.hyper, None])[0].T
    angles = torch.arange(count // 2).to(ridge)[:, None] * (torch.pi / (count // 2))
    others = ridge[1:] if size == 2 else even_normal(count // 2, size, ridge)
    ways = angles.cos() * ridge[0] + angles.sin() * others
    ways = (ways / ways.abs().amax(1, keepdim=True))[: count // 2 if size > 1 else 1]
    ways = torch.cat([ways, -ways]) * region.scale[structure.hyper]
    hyper = (node.hyper + ways[:, None] * ways.new_tensor(_RAY)[:, None]).flatten(0, 1)
    nodes = laplace.at(hyper, node.mode, node, LOOSE, _RAY_CURVATURES)
    heights = nodes.log_marginal.view(len(ways), -1)
    rises = heights.diff(prepend=node.log_marginal.expand(len(ways), 1)).nan_to_num(0.0, 0.0, 0.0)
    best, step = heights.masked_fill(rises < 4 * LOOSE, -torch.inf).max(1)
    rows = (torch.arange(len(ways)).to(step) * len(_RAY) + step)[best.isfinite()]
    return structure.joined(nodes.hyper[rows], nodes.mode[rows])


def along_profiles(marginal: LaplaceMarginal, node: Nodes, columns: Tensor) -> Tensor:
    """Points (n, p) far out along those of the field's columns whose slices are not concave.

    The rest of the field follows, as effects follow a mean that has a heavy-tailed prior.
    """
    curvature = marginal.laplace.curvature
    structure, point = curvature.structure, curvature.structure.joined(node.hyper, node.mode)
    units = (structure.field == columns[:, None]).to(point)
    columns, units = columns[units.any(1)], units[units.any(1)]
    if marginal.laplace.is_gaussian or not len(columns):
        return point[:0]
    steps = point.new_tensor(_CURVATURE_KNOTS)
    knots = point[0, columns, None] + (units @ node.width[0])[:, None] * steps
    slopes = along(curvature.target, point, columns, knots)[0].diff() / steps.diff()
    if not len(units := units[(slopes.diff() > _RISE).any(1)]):
        return point[:0]
    ways = node.take([0] * len(units)).factors.covariance_times(curvature.links, units)
    ways = ways / (ways * units).sum(1, keepdim=True).sqrt()
    fields = (node.mode + point.new_tensor(_PROFILE)[:, None, None] * ways).flatten(0, 1)
    return structure.joined(node.hyper.expand(len(fields), -1), fields)


def climb_hyperparameters(marginal: LaplaceMarginal, points: Tensor, scale: Tensor) -> list[Mode]:
    """Newton's method on the field from each point (n, p), then on the marginal from the best."""
    laplace, top = marginal.laplace, marginal.peak.node
    structure = laplace.curvature.structure
    nodes = laplace.at(points[:, structure.hyper], structure.field_of(points), top, LOOSE)
    best = nodes.log_marginal.argsort(descending=True)[: 2 * _MOST_CLIMBS]
    nodes = nodes.take(best[nodes.log_marginal[best] > top.log_marginal - _HOPELESS])
    if not len(nodes.hyper):
        return []
    # Most starts lie on the known peak's slopes: the way there has no dip, and the field follows.
    shares = points.new_tensor([0.0, 1 / 3, 2 / 3])[:, None, None]
    hyper, field = (
        torch.lerp(a, b, shares) for a, b in ((nodes.hyper, top.hyper), (nodes.mode, top.mode))
    )
    field[0] = top.mode
    way = laplace.at(hyper.flatten(0, 1), field.flatten(0, 1), top, LOOSE)
    dips = (
        way.log_marginal.view(3, -1)[1:].amin(0)
        < nodes.log_marginal.minimum(top.log_marginal) - 2 * LOOSE
    )
    differs = ((way.mode[: len(dips)] - nodes.mode).abs() > _OTHER_FIELD * nodes.width).any(1)
    found: list[Mode] = []
    for row in (dips | differs).nonzero()[:_MOST_CLIMBS, 0].tolist():
        node = nodes.take([row])
        point = structure.joined(node.hyper, node.mode)
        if not any(((point - m.gaussian.loc).abs() < m.gaussian.scale).all() for m in found):
            peak = find_peak(laplace, node, scale[structure.hyper])
            found.append(mode_of(marginal._replace(peak=peak)))
    return found


def mode_of(marginal: LaplaceMarginal) -> Mode:
    """With every coordinate's marginal scale, and a height that gives the marginal's mass."""
    laplace, (node, gaussian, tangent, converged) = marginal.laplace, marginal.peak
    structure = laplace.curvature.structure
    noise = matched_normal(32, len(laplace.widest) + len(structure.hyper), node.mode)
    moves = gaussian.colour(noise[:, : len(structure.hyper)])
    field = laplace.offsets(node, noise[:, len(structure.hyper) :])[0] + moves @ tangent
    point = structure.joined(node.hyper, node.mode)[0]
    spread = (
        (structure.joined(node.hyper + moves, node.mode + field) - point).square().mean(0).sqrt()
    )
    whole = Moments(point, spread.nan_to_num(1.0, 1.0).clamp(min=1e-150))
    height = node.log_marginal + gaussian.log_determinant() - whole.log_determinant()
    return Mode(whole, float(height), converged)
