"""What a recording would have been with twice the rows, where that is plain from the one.

With a prime number of rows, the sizes that follow that number are its multiples. Whatever else
might be one makes the recording ambiguous, and a second must then be made.
"""

import math
from collections.abc import Collection
from typing import Any

import torch
from torch import Tensor

from .recording import Call, Calls, tensors_in

PRIMES = (7, 11, 13, 17, 19, 23)
# Larger integers stand for the end of a slice.
_ENDLESS = 2**40


def telling_rows(sizes: Collection[int]) -> int | None:
    """A number of rows that divides none of the sizes known to occur."""
    return next((rows for rows in PRIMES if all(size % rows for size in sizes if size)), None)


def _doubled(sizes: Any, rows: int) -> torch.Size:
    return torch.Size([2 * size if size % rows == 0 else size for size in sizes])


def _count(sizes: Any) -> int:
    return math.prod(filter(None, sizes or ()))


def _has_multiple(value: Any, rows: int) -> bool:
    if type(value) is int:
        return value % rows == 0 and 0 < abs(value) < _ENDLESS
    return type(value) in (list, tuple) and any(_has_multiple(item, rows) for item in value)


def _is_shape(value: Any, call: Call) -> bool:
    shape = call.shapes[0] if len(call.shapes) == 1 else None
    if type(value) is not list or shape is None or len(value) != len(shape):
        return False
    return all(own in (size, -1) for own, size in zip(value, shape, strict=True))


def doubled(recording: Calls, argument: Tensor) -> Calls | None:
    """None if it is ambiguous."""
    rows, sized, calls = len(argument), {id(argument)}, []
    if rows not in PRIMES or _count(argument.shape) % rows**2 == 0:
        return None
    for call in recording.calls:
        inputs = tensors_in([*call.args, *call.kwargs.values()])
        if any(id(t) not in sized and _count(t.shape) % rows == 0 for t in inputs):
            return None
        is_squared = any(_count(shape) % rows**2 == 0 for shape in call.shapes)
        if is_squared or _has_multiple([*call.kwargs.values()], rows):
            return None
        args = list(call.args)
        for index, value in enumerate(args):
            if _has_multiple(value, rows):
                if not _is_shape(value, call):
                    return None
                args[index] = list(_doubled(value, rows))
        sized.update(id(t) for t in tensors_in(call.result) if _count(t.shape) % rows == 0)
        shapes = [shape and _doubled(shape, rows) for shape in call.shapes]
        calls.append(Call(call.operation, args, call.kwargs, call.result, shapes, call.has_grad))
    return Calls(calls, _doubled(argument.shape, rows))
