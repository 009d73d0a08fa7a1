"""The `batches` that a user passes: their form, and whether they cover every row once."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...model.batching import MODEL_FAILURES
from ...model.joining import is_same
from ...model.subsampling import Batch, Subsampling

Arguments = tuple[Any, ...]
# What a model raises at arguments that are not its own.
WRONG_ARGUMENTS = (*MODEL_FAILURES, TypeError, LookupError, AttributeError)

_FORM = "Pass a DataLoader or a list, each of whose items holds the model's arguments for one step"
_ONCE = "Pass batches that hold every row once, such as a DataLoader without drop_last"


class Batches:
    """They can be gone through again. Only those of an iterator are kept for that."""

    def __init__(self, source: Any) -> None:
        if not _is_iterable(source) or isinstance(source, Tensor | np.ndarray | Mapping | str):
            raise TypeError(
                f"batches must be an iterable of batches; got a value of type "
                f"{type(source).__name__}. {_FORM}."
            )
        self.source: Iterable[Any] = source
        self.is_once = isinstance(source, Iterator)
        first = next(iter(self), None)
        if first is None:
            raise ValueError(f"batches is empty. {_FORM}.")
        self.first: Arguments = first

    def __iter__(self) -> Iterator[Arguments]:
        items = self.source
        if self.is_once:
            self.source, items = itertools.tee(items)
        return map(_arguments, items)


def _is_iterable(value: Any) -> bool:
    return isinstance(value, Iterable) or hasattr(value, "__getitem__")


def _arguments(item: Any) -> Arguments:
    return tuple(item) if isinstance(item, tuple | list) else (item,)


def misfit(number: int, error: Exception) -> ValueError:
    return ValueError(f"the model fails on item {number} of batches ({error}). {_FORM}.")


def covering(subsampling: Subsampling, batches: Batches) -> Iterator[Batch]:
    """Each batch in turn. It raises once the rows are seen not to be covered exactly once."""
    share, count, implied, is_varied = 0.0, 0, 0.0, False
    visited: dict[str, Tensor] = {}
    for number, args in enumerate(batches):
        try:
            batch = subsampling.batch(args)
        except WRONG_ARGUMENTS as error:
            raise misfit(number, error) from error
        if number and batch.factor == 1 == share / number:
            raise ValueError(_why_each_is_whole(subsampling))
        share, count = share + 1 / batch.factor, count + batch.count
        implied = max(implied, batch.factor * batch.count)
        is_varied = is_varied or not is_same(args, batches.first)
        if share > 1 and not _is_close(share, 1) and count > implied + 0.5:
            raise ValueError(
                f"the first {number + 1} of batches already hold more than the {implied:,.0f} rows "
                f"that the model scales them up to. {_ONCE}."
            )
        for name, rows in batch.plates.items():
            if name not in subsampling.scaling:
                weight = rows.size / len(rows.indices) / batch.factor
                own = visited.setdefault(name, torch.zeros(rows.size, device="cpu"))
                own.index_add_(
                    0, rows.indices.cpu().long(), own.new_full(rows.indices.shape, weight)
                )
        yield batch
    # A scale that is fixed for full batches overstates a short last one.
    if not _is_close(share, 1) and abs(count - implied) > 0.5:
        raise ValueError(
            f"batches hold {count:,} rows, and the model scales them up to {implied:,.0f}. {_ONCE}."
        )
    if number and not is_varied:
        raise ValueError(f"all items of batches are the same. {_ONCE}.")
    for name, own in visited.items():
        if wrong := int(((own - 1).abs() > 0.01).sum()):
            raise ValueError(f"batches miss or repeat {wrong:,} rows of plate {name!r}. {_ONCE}.")


def _is_close(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=1e-6)


def _why_each_is_whole(subsampling: Subsampling) -> str:
    for name in subsampling.picked:
        return (
            f"batches are not needed, since Pyro picks the rows of plate {name!r}. "
            "Pass the model's arguments instead."
        )
    return (
        "the model is not seen to scale an item of batches up to all rows, without which training "
        "misses the posterior. Use pyro.plate(name, all_rows, subsample_size=n) or poutine.scale, "
        "or pass all rows in one call."
    )
