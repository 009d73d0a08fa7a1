"""A guess at the arguments of one call on the rows of several. It has to be audited."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor


class Unjoinable(ValueError):
    pass


def joined(values: Sequence[Any], counts: Sequence[int], order: Tensor | None = None) -> Any:
    """One value from each batch's, given the batches' numbers of rows. `order` sorts the rows."""
    first = values[0]
    if any(type(value) is not type(first) for value in values):
        raise Unjoinable
    if isinstance(first, Tensor | np.ndarray) and first.ndim:
        return _of_arrays(values, counts, order)
    if isinstance(first, dict) and all(value.keys() == first.keys() for value in values):
        return {key: joined([value[key] for value in values], counts, order) for key in first}
    if isinstance(first, tuple | list) and all(len(value) == len(first) for value in values):
        items = [joined(own, counts, order) for own in zip(*values, strict=True)]
        return type(first)(*items) if hasattr(first, "_fields") else type(first)(items)
    if type(first) is int and list(values) == list(counts):
        return sum(counts)
    if all(is_same(value, first) for value in values):
        return first
    raise Unjoinable


def is_same(one: Any, other: Any) -> bool:
    """Whether two arguments plainly hold the same data."""
    if one is other or type(one) is not type(other):
        return one is other
    if isinstance(one, Tensor):
        return one.layout == other.layout == torch.strided and one.equal(other)
    if isinstance(one, np.ndarray):
        return np.array_equal(one, other)
    if isinstance(one, dict):
        return one.keys() == other.keys() and all(is_same(one[key], other[key]) for key in one)
    if isinstance(one, tuple | list):
        return len(one) == len(other) and all(map(is_same, one, other))
    return isinstance(one, int | float | str) and bool(one == other)


def _of_arrays(values: Sequence[Any], counts: Sequence[int], order: Tensor | None) -> Any:
    first = values[0]
    if any(value.ndim != first.ndim for value in values):
        raise Unjoinable
    dims = [d for d in range(first.ndim) if [v.shape[d] for v in values] == list(counts)]
    if all(value is first or (not dims and is_same(value, first)) for value in values):
        return first
    dim = dims[0] if dims else 0
    try:
        whole = torch.cat([torch.as_tensor(value) for value in values], dim)
    except (RuntimeError, TypeError):
        raise Unjoinable from None
    if order is not None and dims:
        whole = whole.index_select(dim, order.to(whole.device))
    return whole if isinstance(first, Tensor) else whole.numpy()
