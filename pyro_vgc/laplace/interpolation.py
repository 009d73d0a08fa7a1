"""Kernel ridge regression of the field's Gaussian on the nodes, tuned by leaving one out."""

import itertools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..family.conditional_map import Kernel, Table
from .curvature import Curvature
from .nodes import Nodes

# The kernel's inverse length, its weight of interactions, and the noise in the nodes. Leaving
# out one node at a time chooses among them.
_SHAPES = tuple(itertools.product((0.35, 0.8, 1.6), (0.03, 0.7), (1e-11, 1e-7, 1e-4)))
# Shrinkage levels off over about this distance in the logarithm of a scale. In units of a
# hyperparameter's spread, it is kept between the next two.
_UNIT, _LEAST_UNIT, _MOST_UNIT = 2.0, 0.6, 30.0
# In a neck that itself moves, the tables grow without bound. A node towards which they rise this
# many times as fast as usual, in squares, would spoil them everywhere, and is left out.
_STEEP = 50.0
# Draws of the field that measure errors in its links.
_WITNESSES = 4


class Interpolation(NamedTuple):
    """What the map's `assign` takes, and the nats that it loses at a typical node left out."""

    parts: dict[str, Any]
    error: float


def interpolate(curvature: Curvature, nodes: Nodes, spread: Tensor, slack: float) -> Interpolation:
    """The first node is the centre. Directions worth less than `slack` nats in all are dropped."""
    links, structure, origin = curvature.links, curvature.structure, nodes.mode[0]
    offsets, scale, rows = nodes.mode - origin, nodes.scale, links.rows
    intercepts = offsets - links.times(nodes.values, offsets)
    weights = (scale.amin(0) / scale) ** 4
    weights = weights / weights.sum(0)
    anchor, link_anchor = (weights * intercepts).sum(0), (weights[:, rows] * nodes.values).sum(0)
    shift, slopes = (intercepts - anchor) / scale, (nodes.values - link_anchor) / scale[:, rows]
    centres = offsets @ structure.pools.T
    pooling = torch.cat([nodes.directions, centres[..., None], nodes.shrinkage.log()[..., None]], 2)

    # Each table's Gram matrix, in units in which half a squared error is nats lost.
    noise = torch.randn(_WITNESSES, len(origin)).to(origin)
    draws = links.solve(nodes.values[0], noise * scale[0])
    effects = [links.times(slopes, draw.expand_as(shift)) for draw in draws]
    tables = {"shift": shift, "log_scale": scale.log(), "slopes": slopes}
    grams = [_gram(shift), 2 * _gram(scale.log()), _gram(torch.cat(effects, 1)) / _WITNESSES]

    gram = sum(grams[1:], grams[0])
    rises = gram.diagonal() - 2 * gram[0] + gram[0, 0]
    steepness = rises / ((nodes.hyper - nodes.hyper[0]) / spread).square().sum(1).clamp(min=1.0)
    if (is_steep := steepness > _STEEP * steepness.median().clamp(min=1.0)).any():
        return interpolate(curvature, nodes.take(~is_steep), spread, slack)

    unit = torch.full_like(spread, _UNIT).clamp(_LEAST_UNIT * spread, _MOST_UNIT * spread)
    typical = (nodes.log_marginal - nodes.log_marginal.max()).clamp(max=0).div(3).softmax(0)
    kernel, inverse, error = _best_kernel(nodes.hyper, unit, gram, typical)
    pairs = zip(tables.items(), grams, strict=True)
    steps = structure.walks.links
    parts = {name: _table(table, gram, inverse, slack / 3) for (name, table), gram in pairs} | {
        "pooling": _table(pooling.flatten(1), None, inverse, 0.0),
        "kernel": kernel,
        "order": torch.cat([structure.hyper, structure.field]),
        "link_rows": rows,
        "link_columns": links.columns,
        "step_rows": steps.rows,
        "step_columns": steps.columns,
        "stepping": _table(structure.walks.values(nodes.hyper), None, inverse, 0.0),
        "origin": origin,
        "anchor": anchor,
        "link_anchor": link_anchor,
        "pools": structure.pools,
    }
    return Interpolation(parts, error)


def _gram(table: Tensor) -> Tensor:
    centred = table - table.mean(0)
    return centred @ centred.T


def _best_kernel(
    hyper: Tensor, unit: Tensor, gram: Tensor, typical: Tensor
) -> tuple[Kernel, Tensor, float]:
    shapes = hyper.new_tensor(_SHAPES)
    kernels = [Kernel(hyper[0], unit, hyper, shape[:2]) for shape in shapes]
    matrices = torch.stack([kernel(hyper) for kernel in kernels])
    matrices.diagonal(dim1=1, dim2=2).add_(shapes[:, 2:])
    inverses = torch.linalg.inv_ex(matrices).inverse
    misses = (inverses @ gram * inverses).sum(2) / inverses.diagonal(dim1=1, dim2=2).square()
    # Beyond a few nats a draw is lost anyway, however large the miss.
    errors = ((misses.abs() / 2).log1p() @ typical).nan_to_num(torch.inf)
    best = int(errors.argmin())
    return kernels[best], inverses[best], float(errors[best].expm1())


def _table(table: Tensor, gram: Tensor | None, inverse: Tensor, slack: float) -> Table:
    values, vectors = torch.linalg.eigh(_gram(table) if gram is None else gram)
    lost = values.clamp(min=0).cumsum(0) / (2 * len(table))
    kept = vectors[:, lost > (1e-9 * lost[-1] + 1e-20 if gram is None else slack)]
    return Table(table.mean(0), inverse @ kept, kept.T @ (table - table.mean(0)))
