"""Faster equals of the operations that torch's CPU kernels are slow at, for use on a tape."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

aten = torch.ops.aten

_RESHAPES = {"alias", "detach", "expand", "reshape", "slice", "squeeze", "view", "_unsafe_view"}
_NEUTRAL = {"add": 0, "sub": 0, "mul": 1, "div": 1, "pow": 1}
_LONG = 1000


def changes_nothing(operation: Any, args: Sequence[Any], result: Any) -> bool:
    """Whether the result is the first argument again."""
    name = operation.overloadpacket.__name__
    is_neutral = name in _NEUTRAL and len(args) == 2 and type(args[1]) in (int, float)
    if name not in _RESHAPES and not (is_neutral and args[1] == _NEUTRAL[name]):
        return False
    if not isinstance(args[0], Tensor):
        return False
    before, after = ((t.shape, t.stride(), t.dtype) for t in (args[0], result))
    return before == after and not operation._overloadname.endswith("mode")


def faster(
    operation: Any, args: Sequence[Any], is_constant: Callable[[Tensor], bool], is_written: bool
) -> tuple[Callable[..., Any], Sequence[int]]:
    """What to call in place of an operation, and which of its arguments that takes."""
    if operation in (aten.index.Tensor, aten.index_put.default, aten.index_put_.default):
        (*leading, index), source = args[1], args[0]
        is_plain = all(other is None for other in leading) and index is not None
        if is_plain and index.dim() == 1 and index.dtype == torch.int64 and is_constant(index):
            dim, places = len(leading), index % source.shape[len(leading)] if leading else index
            if leading and operation is aten.index.Tensor:
                return _selecting(dim, places, source.dim()), [0]
            shape = (*source.shape[:dim], len(index), *source.shape[dim + 1 :])
            if leading and len(args) > 3 and args[3] and args[2].shape == shape:
                add = Tensor.index_add if operation is aten.index_put.default else Tensor.index_add_
                return (lambda total, terms: add(total, dim, places, terms)), [0, 2]
    if operation is aten.xlogy.Tensor and is_constant(args[0]):
        return _weighted_log, [0, 1]
    if operation is aten.mm.default and is_constant(args[0]) and len(args[0]) >= _LONG:
        return _product_by_rows, [0, 1]
    if operation in (aten.view.default, aten._unsafe_view.default) and not is_written:
        return torch.reshape, [0, 1]  # a product may have another layout than it had
    return operation._op, range(len(args))


def _weighted_log(weight: Tensor, x: Tensor) -> Tensor:
    """`xlogy` takes one element at a time."""
    return weight * (x + (weight == 0).to(x.dtype)).log()


def _product_by_rows(data: Tensor, draws: Tensor) -> Tensor:
    """With each draw's rows side by side in memory, which every later pass over them prefers."""
    return (draws.T @ data.T).T if len(data) > draws.shape[1] else data @ draws


def _selecting(dim: int, places: Tensor, dims: int) -> Callable[[Tensor], Tensor]:
    """`gather` is three times as fast as indexing along any dimension but the first."""
    shaped = places.view(-1, *[1] * (dims - dim - 1))
    return lambda x: x.gather(dim, shaped.expand(*x.shape[:dim], -1, *x.shape[dim + 1 :]))
