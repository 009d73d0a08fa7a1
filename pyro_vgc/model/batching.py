"""Applying a function of one draw to many, for models that were never written to broadcast."""

import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from types import SimpleNamespace
from typing import Any, Literal

import torch
from pyro.ops import special
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..density.tapes.kernels import nan_if_failed
from ..randomness import generator_state
from .layout import StructureError

# What a model raises at a bad draw. Anything else is a bug in it, and is left to propagate.
MODEL_FAILURES = (ValueError, RuntimeError, ArithmeticError, AssertionError)

_DATA = inspect.getattr_static(Tensor, "data")
_MAKERS = {"clone", "new"} | {
    form.format(kind)
    for kind in ("zeros", "ones", "empty", "full")
    for form in ("{}", "{}_like", "new_{}")
}


class _CholeskyGivesNan(TorchFunctionMode):
    """One matrix that is not positive definite spoils its own draw, not the whole batch."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is not torch.linalg.cholesky:
            return func(*args, **(kwargs or {}))
        return nan_if_failed(*torch.linalg.cholesky_ex(*args, **(kwargs or {})))


class _NewTensorsAreBatched(TorchFunctionMode):
    """Lets a model fill a fresh `torch.zeros` in place, as Pyro's own OrderedLogistic does."""

    def __init__(self, point: Tensor) -> None:
        super().__init__()
        self.zero = point.new_zeros(())  # batched, like the point

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__self__", None) is _DATA:  # which vmap forbids
            if func.__name__ != "__get__":
                raise RuntimeError("it assigns to .data")
            return args[0].detach()
        result = func(*args, **(kwargs or {}))
        if getattr(func, "__name__", None) in _MAKERS and result.is_floating_point():
            return result + self.zero.to(result)
        return result


def _safe_log(x: Tensor) -> Tensor:
    """With a finite gradient at 0, and wherever 1 / x would overflow."""
    is_large = x >= torch.finfo(x.dtype).tiny
    return torch.where(is_large, x.where(is_large, 1.0).log(), x.detach().log())


@contextmanager
def _plain_safe_log() -> Iterator[None]:
    """Pyro's hidden Markov models use an autograd function that cannot be batched."""
    original, plain = special._SafeLog, SimpleNamespace(apply=_safe_log)
    try:
        vars(special)["_SafeLog"] = plain
        yield
    finally:
        vars(special)["_SafeLog"] = original


class Batched:
    """`function` maps a point (p,) and any further inputs to tensors by name; this maps n of each.

    It uses `vmap` where it can and a loop where it cannot; `why_slow` then gives the reason.
    A draw at which the function fails gives NaN, unless `strict`. It must work at `examples`.
    """

    def __init__(
        self,
        function: Callable[..., dict[str, Tensor]],
        *examples: Tensor,
        randomness: Literal["same", "different"] = "same",
        strict: bool = False,
        may_batch: bool = True,
    ) -> None:
        self.function, self.strict = function, strict
        self.softens_cholesky = False
        self.why_slow: str | None = None

        def writing_in_place(point: Tensor, *others: Tensor) -> dict[str, Tensor]:
            with _NewTensorsAreBatched(point), _plain_safe_log():
                return function(point, *others)

        with torch.no_grad(), quietly():
            before = generator_state()[1:] if randomness == "different" else None
            self.template = function(*examples)
            if not may_batch:
                self.why_slow = "a batch of draws failed, or gave other results than Pyro does"
                return
            if before is not None and before != generator_state()[1:]:
                self.why_slow = "it draws random numbers outside torch"
                return
            for variant in (function, writing_in_place):
                self.vectorised = torch.func.vmap(variant, randomness=randomness)
                try:
                    self.vectorised(*(example.expand(2, *example.shape) for example in examples))
                except Exception as error:  # whatever vmap cannot do, a loop can
                    self.why_slow = self.why_slow or _explain(error)
                else:
                    self.why_slow = None
                    break

    def __call__(self, *inputs: Tensor) -> dict[str, Tensor]:
        with quietly():
            return self._loop(*inputs) if self.why_slow else self._bisect(*inputs)

    def _bisect(self, *inputs: Tensor) -> dict[str, Tensor]:
        try:
            with _CholeskyGivesNan() if self.softens_cholesky else nullcontext():
                return dict(self.vectorised(*inputs))
        except MODEL_FAILURES as error:
            is_cholesky = isinstance(error, torch.linalg.LinAlgError)
            if is_cholesky and not self.softens_cholesky and not self.strict:
                self.softens_cholesky = True  # it slows every operation, so only on demand
                return self._bisect(*inputs)
        if len(inputs[0]) <= 2:
            return self._loop(*inputs)
        halves = [self._bisect(*half) for half in zip(*(x.chunk(2) for x in inputs), strict=True)]
        return {key: torch.cat([half[key] for half in halves]) for key in self.template}

    def _loop(self, *inputs: Tensor) -> dict[str, Tensor]:
        results = [self.one(*row) for row in zip(*inputs, strict=True)]
        return {key: torch.stack([result[key] for result in results]) for key in self.template}

    def one(self, *inputs: Tensor) -> dict[str, Tensor]:
        try:
            return self.function(*inputs)
        except MODEL_FAILURES as error:
            if self.strict or isinstance(error, StructureError):
                raise
            return {
                key: torch.full_like(value, torch.nan if value.is_floating_point() else 0)
                for key, value in self.template.items()
            }


@contextmanager
def quietly() -> Iterator[None]:
    """Without the warnings that our way of running the model causes."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There is a performance drop")
        warnings.filterwarnings("ignore", "An output with one or more elements was resized")
        warnings.filterwarnings("ignore", "Converting a tensor with requires_grad=True")
        yield


def _explain(error: Exception) -> str:
    text = str(error)
    if "control flow" in text:
        return "it branches on a latent value (use torch.where)"
    if ".item()" in text or "data pointer" in text:
        return "it takes a latent value out of torch (.item(), float() or .numpy())"
    if "inplace" in text or "in-place" in text:
        return "it writes a latent value into a tensor in place (use torch.stack)"
    if ".data" in text:
        return "it assigns a latent value to .data (use pyro.nn.PyroSample)"
    if "setup_context" in text:
        return "it calls a torch.autograd.Function that has no vmap rule"
    return f"torch.func.vmap refused it ({text.splitlines()[0][:120]})"
