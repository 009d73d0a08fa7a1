"""Arguments and options as values that `torch.load` takes with `weights_only=True`."""

import datetime
from typing import Any

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

from ..family.fixed_form import parameters_of

_SEQUENCES: dict[str, Any] = {"list": list, "tuple": tuple}
_TABLES = pd.DataFrame, pd.Series, pd.Index, pd.Categorical


def encoded_or_none(value: Any) -> Any:
    try:
        return _encoded(value)
    except (TypeError, ValueError):
        return None


def _encoded(value: Any) -> Any:
    """Plain values as they are, and everything else as a pair of a tag and its content."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) is Tensor:
        return value.detach().clone()  # a view would bring its whole storage along
    if isinstance(value, np.ndarray | np.generic):
        return _encoded_array(value)
    if type(value) is datetime.date:
        return "date", _encoded([value.toordinal()])
    if type(value) is pd.Interval:
        return "interval", _encoded([value.left, value.right, value.closed])
    if isinstance(value, _TABLES):
        if not decoded(found := _encoded_table(value)).equals(value):
            raise TypeError
        return found
    if type(value) in _SEQUENCES.values():
        return type(value).__name__, [_encoded(item) for item in value]
    if type(value) is dict:
        return "dict", [(_encoded(key), _encoded(item)) for key, item in value.items()]
    family = value if isinstance(value, type) else type(value)
    if issubclass(family, Distribution) and family.__module__.startswith(("pyro.", "torch.")):
        if value is family:
            return "family", family.__name__
        return "distribution", (family.__name__, _encoded(parameters_of(value)))
    raise TypeError


def _encoded_array(value: np.ndarray | np.generic) -> Any:
    array = np.array(value)
    if array.dtype.kind not in "OUmM":
        tag = "array" if isinstance(value, np.ndarray) else "scalar"
        return tag, torch.tensor(array, device="cpu")
    items = array.astype(np.int64) if array.dtype.kind in "mM" else array
    return "items", _encoded([str(array.dtype), array.shape, items.ravel().tolist()])


def _encoded_table(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        columns = [_encoded_column(column) for _, column in value.items()]
        return "frame", ("list", [("list", columns), *map(_encoded, (value.columns, value.index))])
    if isinstance(value, pd.Series):
        return "series", (
            "list",
            [_encoded_column(value), *map(_encoded, (value.index, value.name))],
        )
    if isinstance(value, pd.Categorical):
        return "categorical", _encoded([value.codes, value.categories, bool(value.ordered)])
    levels = [_encoded_column(value.get_level_values(k)) for k in range(value.nlevels)]
    return "index", ("list", [("list", levels), _encoded(list(value.names))])


def _encoded_column(column: Any) -> Any:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _encoded_table(column.array)
    if isinstance(column.dtype, np.dtype):
        return _encoded(column.to_numpy())
    is_time = isinstance(column.dtype, pd.DatetimeTZDtype | pd.PeriodDtype)
    items = [None if pd.isna(x) else str(x) if is_time else x for x in column.tolist()]
    return "column", _encoded([items, str(column.dtype)])


def decoded(value: Any) -> Any:
    if not isinstance(value, tuple):
        return value
    tag, content = value
    if tag in _SEQUENCES:
        return _SEQUENCES[tag](map(decoded, content))
    if tag == "dict":
        return {decoded(key): decoded(item) for key, item in content}
    if tag in ("array", "scalar"):
        return content.numpy() if tag == "array" else content.numpy()[()]
    if tag in _MAKERS:
        return _MAKERS[tag](*decoded(content))
    family = getattr(dist, content if tag == "family" else content[0], None)
    if not isinstance(family, type) or not issubclass(family, Distribution):
        raise ValueError(f"the file names {content!r}, which is not one of Pyro's distributions.")
    return family if tag == "family" else family(**decoded(content[1]))


def _array(dtype: str, shape: tuple[int, ...], items: list[Any]) -> Any:
    found = np.empty(len(items), dtype)
    found.view(np.int64 if found.dtype.kind in "mM" else found.dtype)[:] = items
    return found.reshape(shape)[()]


def _series(values: Any, index: Any = None, name: Any = None) -> pd.Series:
    return pd.Series(values, index, values.dtype, name)


def _frame(columns: list[Any], names: pd.Index, index: pd.Index) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(map(_series, columns))), pd.RangeIndex(len(index)))
    return frame.set_axis(names, axis=1).set_axis(index)


def _index(levels: list[Any], names: list[Any]) -> pd.Index:
    own = [pd.Index(level, level.dtype, name=n) for level, n in zip(levels, names, strict=True)]
    return pd.MultiIndex.from_arrays(own) if len(own) > 1 else own[0]


_MAKERS: dict[str, Any] = {
    "items": _array,
    "date": datetime.date.fromordinal,
    "interval": pd.Interval,
    "column": pd.array,
    "categorical": pd.Categorical.from_codes,
    "index": _index,
    "series": _series,
    "frame": _frame,
}
