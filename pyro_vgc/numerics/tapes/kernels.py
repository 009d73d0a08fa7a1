"""Faster equals of the operations that torch's CPU kernels are slow at, for use on a tape."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

from .graph import ROWS, Node, made_by

aten = torch.ops.aten

Kernel = tuple[Callable[..., Any], Sequence[Any]]

# Rows of data that are worth a layout of their own.
_LONG = 1000
# Of this many terms or more, blocks are summed first: widening every term is slow.
_VERY_LONG, _BLOCK = 2**14, 64
# torch's own bindings of these take the same arguments, and half the time to read them.
_BOUND = """abs add addcmul addmm all bitwise_or bmm cat clamp clamp_min div exp gather ge gt isnan
le log log1p lt matmul mm mul neg permute pow reciprocal select sigmoid split_with_sizes sqrt stack
sub sum where"""


@cache
def _binding(operation: Any) -> Callable[..., Any]:
    if getattr(operation, "namespace", None) == "aten":
        name = operation.overloadpacket.__name__
        if name in _BOUND.split() and "out" not in operation._overloadname:
            bound: Callable[..., Any] = getattr(torch, name)
            return bound
    found: Callable[..., Any] = getattr(operation, "_op", operation)
    return found


def faster(node: Node) -> Kernel:
    """What to call in place of a node's operation, and with what."""
    choose = _CHOICES.get(node.operation)
    return (choose and choose(node)) or (_binding(node.operation), node.args)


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


def _product(node: Node) -> Kernel | None:
    is_long = isinstance(data := node.args[0], Tensor) and len(data) >= _LONG
    return (_product_by_rows, node.args) if is_long else None


def _product_by_rows(data: Tensor, draws: Tensor) -> Tensor:
    """With each draw's rows side by side in memory, which every later pass over them prefers."""
    return (draws.T @ data.T).T if len(data) > draws.shape[1] else data @ draws


def summed_by_row(node: Node) -> Node | None:
    """The terms, if the node sums all those of each row."""
    if not made_by(node, aten.sum.dim_IntList) or node.shape != (ROWS,):
        return None
    terms: Node = node.args[0]
    terms = terms.args[0] if made_by(terms, torch.reshape) else terms
    is_by_row = terms.shape and terms.shape[0] == ROWS and min(terms.shape[1:], default=0) > 0
    return terms if is_by_row else None


def _summing(node: Node) -> Kernel | None:
    terms = summed_by_row(node)
    if terms is None or terms.dtype == node.dtype or terms.width < _VERY_LONG:
        return None
    return sum_by_blocks, (terms, node.dtype)


def sum_by_blocks(terms: Tensor, dtype: torch.dtype) -> Tensor:
    terms = terms.flatten(1)
    if terms.shape[1] < _VERY_LONG or terms.dtype == dtype:
        return terms.sum(1, dtype=dtype)
    blocks, rest = terms.tensor_split([terms.shape[1] // _BLOCK * _BLOCK], 1)
    return blocks.unflatten(1, (-1, _BLOCK)).sum(2).sum(1, dtype=dtype) + rest.sum(1, dtype=dtype)


_CHOICES: dict[Any, Callable[[Node], Kernel | None]] = {
    aten.index.Tensor: _selecting,
    aten.index_put.default: _accumulating,
    aten.index_put_.default: _accumulating,
    aten.xlogy.Tensor: _weighted_log,
    aten.mm.default: _product,
    aten.sum.dim_IntList: _summing,
}
