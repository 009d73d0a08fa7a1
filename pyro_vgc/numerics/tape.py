"""Recording the tensor operations of a call, to replay them without the Python around them.

On a small model three quarters of a gradient's time goes to Pyro's handlers, `vmap` and autograd.
torch's own tracers take seconds to import and run, which is longer than most whole fits.
"""

import copy
import math
from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from .kernels import aten, changes_nothing, faster

Function = Callable[[Tensor], tuple[Tensor, ...]]


class _Call(NamedTuple):
    operation: Any
    args: Sequence[Any]
    kwargs: dict[str, Any]
    results: Sequence[Any]
    is_single: bool


class _Recorder(TorchDispatchMode):
    def __init__(self, function: Function, argument: Tensor) -> None:
        super().__init__()
        self.calls: list[_Call] = []
        self.argument = argument.contiguous()
        with self:
            self.outputs = function(self.argument)

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # skipping it means importing it

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        is_single = not isinstance(result, tuple | list)
        results = [result] if is_single else result
        self.calls.append(_Call(func, args, kwargs or {}, results, is_single))
        return result


class _Unrecordable(Exception):
    pass


class _Step(NamedTuple):
    source: str
    reads: set[str]
    writes: list[str]
    has_effect: bool
    # Whether it depends on the argument, and not only on the number of its rows.
    varies: bool


def _tensors(values: Any) -> list[Tensor]:
    if isinstance(values, tuple | list):
        return [tensor for value in values for tensor in _tensors(value)]
    return [values] if isinstance(values, Tensor) else []


def _memory(tensor: Tensor) -> int:
    return int(tensor.untyped_storage()._cdata)


class Tape:
    """The operations between a function's argument and its outputs; all others are constants.

    Given recordings at two numbers of rows, it finds the sizes that follow that number.
    """

    def __init__(self, first: _Recorder, second: _Recorder) -> None:
        if [call.operation for call in first.calls] != [call.operation for call in second.calls]:
            raise _Unrecordable
        self.rows = len(first.argument), len(second.argument)
        # Every recorded tensor is still alive, so ids are unique.
        self.names, self.varying = {id(first.argument): "x"}, {"x"}
        self.constants: dict[str, Any] = {}
        self.steps: list[_Step] = []
        self.known: dict[str, list[str]] = {}
        # By name: the tensor that another pads with zeros, its twin, and along which dimension.
        self.padded: dict[str, tuple[Tensor, Tensor, int]] = {}
        mutations = (call for call in first.calls if call.operation._schema.is_mutable)
        written = {_memory(tensor) for call in mutations for tensor in _tensors(call.results)}
        for call, twin in zip(first.calls, second.calls, strict=True):
            self._add(call, twin, written)
        if any(id(output) not in self.names for output in first.outputs):
            raise _Unrecordable
        self.outputs = [self.names[id(output)] for output in first.outputs]
        del self.names, self.known, self.padded
        self.giving = cache(self._compiled)

    def _add(self, call: _Call, twin: _Call, written: set[int]) -> None:
        call, twin = self._without_padding(call, twin)
        inputs, results = _tensors([call.args, [*call.kwargs.values()]]), _tensors(call.results)
        is_written = bool(written) and any(_memory(t) in written for t in inputs + results)
        reads = {self.names[id(t)] for t in inputs if id(t) in self.names}
        shapes = ([t.shape for t in _tensors(each.results)] for each in (call, twin))
        if not is_written and not reads and next(shapes) == next(shapes):
            return
        # Python may have branched on a value, or state outside the call has changed.
        is_check = all(result is None for result in call.results)
        is_outside = is_written and any(
            _memory(t) in written and id(t) not in self.names for t in inputs
        )
        if (not results and not is_check) or is_outside:
            raise _Unrecordable
        is_idle = results and all(
            changes_nothing(c.operation, c.args, c.results[0]) for c in (call, twin)
        )
        if is_idle and not is_written and id(inputs[0]) in self.names:
            self.names[id(results[0])] = self.names[id(inputs[0])]
            return
        operation, kept = faster(
            call.operation, call.args, lambda t: id(t) not in self.names, is_written
        )
        args = [self._source(call.args[i], twin.args[i]) for i in kept]
        args += [f"{key}={self._source(v, twin.kwargs[key])}" for key, v in call.kwargs.items()]
        source = f"{self._constant(operation)}({', '.join(args)})"
        is_impure = is_written or torch.Tag.nondeterministic_seeded in call.operation.tags
        writes = new = [f"t{len(self.steps)}_{index}" for index in range(len(call.results))]
        if not is_impure:  # a repeat gets the earlier results
            writes = self.known.setdefault(source, new)
        self.names.update(
            {id(r): n for r, n in zip(call.results, writes, strict=True) if r is not None}
        )
        if writes is not new:
            return
        if call.operation is aten.slice_backward.default and not is_written:
            self.padded[writes[0]] = call.args[0], twin.args[0], call.args[2] % results[0].dim()
        if varies := is_impure or not reads.isdisjoint(self.varying):
            self.varying.update(writes)
        target = writes[0] if call.is_single else f"[{', '.join(writes)}]"
        self.steps.append(
            _Step(f"{target} = {source}", reads, writes, is_written or is_check, varies)
        )

    def _without_padding(self, call: _Call, twin: _Call) -> tuple[_Call, _Call]:
        """The gradient of one entry of an expanded tensor is padded to its size, then summed."""
        if call.operation is aten.sum.dim_IntList and call.args[1]:
            own, other, dim = self.padded.get(self.names.get(id(call.args[0]), ""), (None,) * 3)
            if dim in [each % call.args[0].dim() for each in call.args[1]]:
                call = call._replace(args=(own, *call.args[1:]))
                twin = twin._replace(args=(other, *twin.args[1:]))
        return call, twin

    def _source(self, value: Any, twin: Any) -> str:
        if isinstance(value, tuple | list):
            return f"[{', '.join(self._source(*pair) for pair in zip(value, twin, strict=True))}]"
        if isinstance(value, Tensor):
            if id(value) not in self.names and value.shape != twin.shape:
                raise _Unrecordable
            return self.names.get(id(value)) or self._constant(value)
        if type(value) is int:
            slope = 0 if value == twin else (twin - value) // (self.rows[1] - self.rows[0])
            return f"{slope} * n + {value - slope * self.rows[0]}" if slope else str(value)
        if type(value) is float and math.isfinite(value):
            return repr(value)
        return self._constant(value)

    def _constant(self, value: Any) -> str:
        self.constants[name := f"c{id(value)}"] = value
        return name

    def widened(self) -> "Tape":
        """The same operations in float64."""

        def wide(value: Any) -> Any:
            if isinstance(value, Tensor) and value.is_floating_point():
                return value.double()
            return torch.float64 if value is torch.float32 else value

        twin = copy.copy(self)
        twin.constants = {name: wide(value) for name, value in self.constants.items()}
        twin.giving = cache(twin._compiled)
        return twin

    def _compiled(self, *wanted: int, differentiable: bool = False) -> Function:
        """The function that gives these outputs, with no work towards the others."""
        outputs = [self.outputs[index] for index in wanted]
        needed, shared, lines, early = set(outputs), set(outputs) - self.varying, [], []
        for step in reversed(self.steps):
            if not step.has_effect and needed.isdisjoint(step.writes):
                continue
            if step.varies:
                shared |= step.reads - self.varying
                # Freed memory is reused while it is still in the cache.
                finished = (step.reads & self.varying) - needed
                lines.append("; del ".join([step.source, *finished]))
            else:
                early.append(step.source)
            needed |= step.reads
        passed = "".join(f"{name}, " for name in shared)
        parts = ["def prepare(n):", *early[::-1], f"return ({passed})\ndef run(x, n, {passed}):"]
        scope = dict(self.constants)
        exec("\n ".join([*parts, *lines[::-1], f"return ({', '.join(outputs)},)"]), scope)
        prepare, run = lru_cache(maxsize=2)(scope["prepare"]), scope["run"]

        @torch.set_grad_enabled(differentiable)
        def replay(argument: Tensor) -> tuple[Tensor, ...]:
            return tuple(run(argument.contiguous(), len(argument), *prepare(len(argument))))

        return replay


def record(function: Function, examples: Sequence[Tensor], other: Tensor) -> Tape | None:
    """A tape for the one example's number of rows, or from two examples for any number.

    None unless it agrees with `function` at `other`.
    """
    try:
        recordings = [_Recorder(function, example) for example in examples]
        tape = Tape(recordings[0], recordings[-1])
        pairs = zip(tape.giving(*range(len(tape.outputs)))(other), function(other), strict=True)
        agrees = all(torch.allclose(a, b, rtol=1e-4, atol=1e-4, equal_nan=True) for a, b in pairs)
    except (_Unrecordable, RuntimeError, ValueError, IndexError):
        return None
    return tape if agrees else None


def taped(function: Function, example: Tensor, other: Tensor) -> Function:
    """A faster twin of `function` for inputs shaped like `example`, or else `function` itself.

    The twin hands over any input at which it fails.
    """
    tape = record(function, [example], other)
    if tape is None:
        return function
    fast = tape.giving(*range(len(tape.outputs)))

    def replay(argument: Tensor) -> tuple[Tensor, ...]:
        try:
            return fast(argument)
        except RuntimeError:
            return function(argument)

    return replay
