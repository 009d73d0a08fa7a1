"""Faster equals of the operations that torch's CPU kernels are slow at, for use on a tape."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .graph import Node

aten = torch.ops.aten

Kernel = tuple[Callable[..., Any], Sequence[Any]]

# Rows of data that are worth a layout of their own.
_LONG = 1000


def faster(node: Node) -> Kernel:
    """What to call in place of a node's operation, and with what."""
    choose = _CHOICES.get(node.operation)
    return (choose and choose(node)) or (getattr(node.operation, "_op", node.operation), node.args)


def nan_if_failed(factor: Tensor, failed: Tensor) -> Tensor:
    return factor + torch.where(failed > 0, torch.nan, 0.0).to(factor)[..., None, None]


def _fixed_places(node: Node) -> tuple[int, Tensor] | None:
    """The dimension and the places, if it indexes one after the first by a constant vector."""
    source, indices = node.args[:2]
    if type(indices) is Node or type(source) is not Node or source.shape is None:
        return None
    *leading, index = indices
    if not leading or any(other is not None for other in leading) or index is None:
        return None
    is_plain = index.dim() == 1 and index.dtype == torch.int64 and source.shape[len(leading)] > 0
    return (len(leading), index % source.shape[len(leading)]) if is_plain else None


def _selecting(node: Node) -> Kernel | None:
    """`gather` is three times as fast as indexing along any dimension but the first."""
    if (found := _fixed_places(node)) is None:
        return None
    dim, places = found
    shaped = places.view(-1, *[1] * (len(node.args[0].shape) - dim - 1))

    def select(x: Tensor) -> Tensor:
        return x.gather(dim, shaped.expand(*x.shape[:dim], -1, *x.shape[dim + 1 :]))

    return select, node.args[:1]


def _accumulating(node: Node) -> Kernel | None:
    if len(node.args) < 4 or not node.args[3] or (found := _fixed_places(node)) is None:
        return None
    (total, _, terms, _), (dim, places) = node.args, found
    if terms.shape != (*total.shape[:dim], len(places), *total.shape[dim + 1 :]):
        return None
    return Tensor.index_add_ if node.writes else Tensor.index_add, (total, dim, places, terms)


def _weighted_log(node: Node) -> Kernel | None:
    """`xlogy` takes one element at a time."""
    weight, x = node.args
    if not isinstance(weight, Tensor):
        return None
    if weight.all():
        return (lambda weight, x: weight * x.log()), node.args
    return (lambda weight, x, nil: weight * (x + nil).log()), (weight, x, (weight == 0).to(x.dtype))


def _magnitude(x: Tensor) -> Tensor:
    """The second derivative of `abs` makes torch import SymPy, which takes seconds."""
    return x * x.detach().sign() if x.requires_grad and not x.is_complex() else x.abs()


def _product(node: Node) -> Kernel | None:
    is_long = isinstance(data := node.args[0], Tensor) and len(data) >= _LONG
    return (_product_by_rows, node.args) if is_long else None


def _product_by_rows(data: Tensor, draws: Tensor) -> Tensor:
    """With each draw's rows side by side in memory, which every later pass over them prefers."""
    return (draws.T @ data.T).T if len(data) > draws.shape[1] else data @ draws


_CHOICES: dict[Any, Callable[[Node], Kernel | None]] = {
    aten.index.Tensor: _selecting,
    aten.index_put.default: _accumulating,
    aten.index_put_.default: _accumulating,
    aten.xlogy.Tensor: _weighted_log,
    aten.mm.default: _product,
    aten.abs.default: lambda node: (_magnitude, node.args),
}
