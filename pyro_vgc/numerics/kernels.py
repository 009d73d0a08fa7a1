"""Faster equals of the operations that torch's CPU kernels are slow at, for use on a tape."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

aten = torch.ops.aten

_RESHAPES = {"alias", "detach", "expand", "reshape", "slice", "squeeze", "view", "_unsafe_view"}
_NEUTRAL = {"add": 0, "sub": 0, "mul": 1, "div": 1, "pow": 1}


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
    operation: Any, args: Sequence[Any], is_constant: Callable[[Tensor], bool]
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
    return operation._op, range(len(args))


def _selecting(dim: int, places: Tensor, dims: int) -> Callable[[Tensor], Tensor]:
    """`gather` is three times as fast as indexing along any dimension but the first."""
    shaped = places.view(-1, *[1] * (dims - dim - 1))
    return lambda x: x.gather(dim, shaped.expand(*x.shape[:dim], -1, *x.shape[dim + 1 :]))
