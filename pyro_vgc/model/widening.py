"""Running in float64 a model whose tensors are float32, without changing any of them."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Transform
from torch.overrides import TorchFunctionMode

_IN_PLACE = {"__setitem__", "__set__", "__iadd__", "__isub__", "__imul__", "__itruediv__"}
_VIEWS = {"__get__", "__getitem__", "__len__", "__hash__", "size", "dim", "detach", "diagonal"}
_VIEWS |= {"view", "view_as", "reshape", "flatten", "squeeze", "unsqueeze", "narrow", "select"}
_VIEWS |= {"t", "transpose", "permute", "split", "chunk", "unbind"}
_NOISE = {"rand", "randn", "rand_like", "randn_like", "normal", "bernoulli", "multinomial"}
_NOISE |= {"poisson", "binomial", "_standard_gamma", "_sample_dirichlet"}
_NOISE_IN_PLACE = {
    f"{kind}_" for kind in ("normal", "uniform", "exponential", "cauchy", "log_normal")
}
_COMPARISONS = {
    form.format(kind) for kind in ("eq", "ne", "lt", "le", "gt", "ge") for form in ("{}", "__{}__")
} | {"less", "less_equal", "greater", "greater_equal", "not_equal"}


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
        if name in _NOISE or name in _NOISE_IN_PLACE:
            return _drawn(name, func, args, kwargs or {})
        kwargs = {key: _wide(value) for key, value in (kwargs or {}).items()}
        if name in _IN_PLACE or (name.endswith("_") and not name.endswith("__")):
            first, *rest = args or [None]
            rest = rest if getattr(first, "dtype", None) == torch.float32 else _wide(rest)
            return func(*args[:1], *rest, **kwargs)
        if args and getattr(args[0], "dtype", None) == torch.float32 and name in _VIEWS:
            found = func(*args, **kwargs)  # what is written to a copy would be lost
            return torch.float64 if found is torch.float32 else found
        if name in _COMPARISONS and len(args) == 2 and isinstance(args[1], float):
            return func(_as_meant(_wide(args[0]), args[1]), args[1], **kwargs)
        return _wide((Tensor.double if name == "float" else func)(*_wide(args), **kwargs))


class Rounding(TorchFunctionMode):
    """Each new result in float64 is rounded as float32 would round it."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        found = func(*args, **(kwargs or {}))
        is_wide = isinstance(found, Tensor) and found.dtype == torch.float64
        is_new = is_wide and found._base is None and all(found is not each for each in args)
        return found.float().double() if is_new else found


def _as_meant(tensor: Tensor, number: float) -> Tensor:
    """A float32 of 0.1 equals the number 0.1, and must still do so once it has been widened."""
    rounded = float(np.float32(min(max(number, -1e38), 1e38)))
    if tensor.dtype != torch.float64 or rounded == number:
        return tensor
    return tensor.masked_fill(tensor == rounded, number)


def _drawn(name: str, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """With one seed, torch draws other numbers in float64. So they are drawn as the model would."""
    if name in _NOISE_IN_PLACE:
        target = args[0] if args else kwargs.pop("tensor")
        narrow = torch.empty_like(_narrow(target))
        return target.copy_(func(narrow, *args[1:], **kwargs))
    return _wide(func(*map(_narrow, args), **{key: _narrow(v) for key, v in kwargs.items()}))


def _narrow(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.float() if value.dtype == torch.float64 else value
    return torch.float32 if value is torch.float64 else value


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
