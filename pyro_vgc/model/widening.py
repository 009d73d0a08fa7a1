"""Running in float64 a model whose tensors are float32, without changing any of them."""

import copy
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform
from torch.overrides import TorchFunctionMode

_IN_PLACE = {"__setitem__", "__set__", "__iadd__", "__isub__", "__imul__", "__itruediv__"}


def _wide(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.double() if value.dtype == torch.float32 else value
    if type(value) in (list, tuple):
        return type(value)(map(_wide, value))
    return torch.float64 if value is torch.float32 else value


class InFloat64(TorchFunctionMode):
    """Every operation takes and gives float64 in place of float32."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        kwargs = {key: _wide(value) for key, value in (kwargs or {}).items()}
        if name in _IN_PLACE or (name.endswith("_") and not name.endswith("__")):
            first, *rest = args or [None]
            rest = rest if getattr(first, "dtype", None) == torch.float32 else _wide(rest)
            return func(*args[:1], *rest, **kwargs)
        if name in ("__get__", "__len__", "__hash__", "size", "dim"):
            return _wide(func(*args, **kwargs))
        return _wide((Tensor.double if name == "float" else func)(*_wide(args), **kwargs))


def widened(value: Any, dtype: torch.dtype = torch.float64, *, integers: bool = False) -> Any:
    """A copy of a distribution with its tensors in this dtype."""
    if isinstance(value, Tensor):
        is_number = value.is_floating_point() or (integers and value.dtype != torch.bool)
        return value.to(dtype) if is_number else value
    if type(value) is list:
        return [widened(item, dtype) for item in value]
    # A transform with a cache is known by its identity.
    if isinstance(value, Distribution) or (isinstance(value, Transform) and not value._cache_size):
        value = copy.copy(value)
        parts = vars(value).items()
        vars(value).update(
            {n: widened(p, dtype, integers=integers) for n, p in parts if n != "_inv"}
        )
    return value
