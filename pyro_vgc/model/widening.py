"""Running in float64 a model whose tensors are float32, without changing any of them."""

import copy
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from .supports import is_known

_IN_PLACE = {"__setitem__", "__set__", "__iadd__", "__isub__", "__imul__", "__itruediv__"}
_VIEWS = {"__get__", "__getitem__", "__len__", "__hash__", "size", "dim", "detach", "diagonal"}
_VIEWS |= {"view", "view_as", "reshape", "flatten", "squeeze", "unsqueeze", "narrow", "select"}
_VIEWS |= {"t", "transpose", "permute", "split", "chunk", "unbind"}
_NOISE = {"rand", "randn", "rand_like", "randn_like", "normal", "bernoulli", "multinomial"}
_NOISE |= {"poisson", "binomial", "_standard_gamma", "_sample_dirichlet"}
_NOISE_IN_PLACE = {
    f"{kind}_" for kind in ("normal", "uniform", "exponential", "cauchy", "log_normal")
}
_STEPS = {"floor", "ceil", "round", "trunc", "frac", "sign", "heaviside", "remainder", "fmod"}
_STEPS |= {"floor_divide", "__floordiv__", "__rfloordiv__", "__mod__", "__rmod__", "unique"}


def _wide(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.double() if value.dtype == torch.float32 else value
    if type(value) in (list, tuple):
        return type(value)(map(_wide, value))
    return torch.float64 if value is torch.float32 else value


class InFloat64(TorchFunctionMode):
    """Every operation takes and gives float64 in place of float32.

    A float32 of 0.7 is less than 0.7, so what is found from data alone keeps a float32 twin. Any
    comparison, rounding or index is taken from that, as the model would take it.
    """

    def __init__(self) -> None:
        super().__init__()
        self.twins: Any = WeakIdKeyDictionary()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in _NOISE or name in _NOISE_IN_PLACE:
            return _drawn(name, func, args, kwargs or {})
        given = kwargs or {}
        kwargs = {key: _wide(value) for key, value in given.items()}
        if name in _IN_PLACE or (name.endswith("_") and not name.endswith("__")):
            first, *rest = args or [None]
            rest = rest if getattr(first, "dtype", None) == torch.float32 else _wide(rest)
            return func(*args[:1], *rest, **kwargs)
        if args and getattr(args[0], "dtype", None) == torch.float32 and name in _VIEWS:
            found = func(*args, **kwargs)  # what is written to a copy would be lost
            return torch.float64 if found is torch.float32 else found
        narrow = self._in_float32(name, func, args, given)
        if narrow is not None and (name in _STEPS or not _is_float(narrow)):
            return _wide(narrow)
        found = (Tensor.double if name == "float" else func)(*_wide(args), **kwargs)
        narrow, found = found if narrow is None else narrow, _wide(found)
        if isinstance(narrow, Tensor) and narrow.dtype == torch.float32:
            self.twins[found] = narrow, found._version
        return found

    def _in_float32(self, name: str, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """What the model itself would find, if it takes floats and all come from its data."""
        floats: list[Tensor] = []

        def twin(value: Any) -> Any:
            if type(value) in (list, tuple):
                return type(value)(map(twin, value))
            if isinstance(value, Tensor) and value.is_floating_point():
                own, version = self.twins.get(value, (value, None))
                floats.append(value := own if version == value._version else value)
            return value

        args, kwargs = twin(args), {key: twin(value) for key, value in kwargs.items()}
        is_pure = (
            "dropout" not in name and "out" not in kwargs and name not in ("__get__", "__hash__")
        )
        if is_pure and floats and all(x.dtype == torch.float32 and is_known(x) for x in floats):
            with suppress(RuntimeError):  # float64 may be what it needs
                return func(*args, **kwargs)
        return None


def _is_float(value: Any) -> bool:
    """Or anything else but a count or a truth value."""
    if isinstance(value, Tensor):
        return value.is_floating_point() or value.is_complex()
    return not isinstance(value, int)


class Rounding(TorchFunctionMode):
    """Each new result in float64 is rounded as float32 would round it."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        found = func(*args, **(kwargs or {}))
        is_wide = isinstance(found, Tensor) and found.dtype == torch.float64
        is_new = is_wide and found._base is None and all(found is not each for each in args)
        return found.float().double() if is_new else found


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
