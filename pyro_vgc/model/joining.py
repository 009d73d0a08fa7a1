"""A guess at one call on the rows of several. It has to be audited."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from ..family.arrays import tensor_of
from .isolation import without_subsampling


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
    # A number that differs by batch is likely its scale, which `unscaled` takes off again.
    if isinstance(first, float) or all(is_same(value, first) for value in values):
        return first
    raise Unjoinable


def unscaled(model: Any, factor: float) -> Any:
    """For all rows, a model that has a batch's `subsample_size` or scale `factor` built in."""
    return _Unscaled(factor)(model)


class _Unscaled(Messenger):
    def __init__(self, factor: float) -> None:
        super().__init__()
        self.factor, self.contexts = factor, ExitStack()

    def __enter__(self) -> Any:
        self.contexts.enter_context(without_subsampling())
        return super().__enter__()

    def __exit__(self, *error: Any) -> None:
        with self.contexts:
            super().__exit__(*error)

    def _pyro_sample(self, msg: Any) -> None:
        # A factor that belongs to the prior was never scaled up.
        if msg["is_observed"] and (tensor_of(msg["scale"]) != 1).any():
            msg["scale"] = msg["scale"] / self.factor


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
        whole = torch.cat([tensor_of(value) for value in values], dim)
    except (RuntimeError, TypeError):
        raise Unjoinable from None
    if order is not None and dims:
        whole = whole.index_select(dim, order.to(whole.device))
    return whole if isinstance(first, Tensor) else whole.numpy()
