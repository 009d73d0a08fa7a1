"""Recording the tensor operations of one call, to replay them without the Python around them.

On a small model three quarters of a gradient's time goes to Pyro's handlers, `vmap` and autograd.
torch's own tracers take seconds to import and run, which is longer than most whole fits.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

Function = Callable[[Tensor], tuple[Tensor, ...]]


class _Call(NamedTuple):
    operation: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    results: Sequence[Any]


class _Recorder(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.calls: list[_Call] = []

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # skipping it means importing it

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        results = result if isinstance(result, tuple | list) else [result]
        self.calls.append(_Call(func, args, kwargs or {}, results))
        return result


class _Unrecordable(Exception):
    pass


def _tensors(values: Any) -> list[Tensor]:
    if isinstance(values, tuple | list):
        return [tensor for value in values for tensor in _tensors(value)]
    return [values] if isinstance(values, Tensor) else []


def _memory(tensor: Tensor) -> int:
    return int(tensor.untyped_storage()._cdata)


class _Tape:
    """Only the operations between the input and the outputs; all others are constants."""

    def __init__(self, calls: Sequence[_Call], argument: Tensor, outputs: Sequence[Tensor]) -> None:
        written = {
            _memory(t) for c in calls if c.operation._schema.is_mutable for t in _tensors(c.results)
        }
        # Every recorded tensor is still alive, so ids are unique.
        self.slots = {id(argument): 0}
        self.size = 1
        steps = []
        for call in calls:
            inputs, results = _tensors([call.args, [*call.kwargs.values()]]), _tensors(call.results)
            is_written = any(_memory(t) in written for t in inputs + results)
            if not is_written and not any(id(t) in self.slots for t in inputs):
                continue
            # Python may have branched on a value, or state outside the call has changed.
            is_checked = all(r is None for r in call.results)
            if (not results and not is_checked) or any(
                _memory(t) in written and id(t) not in self.slots for t in inputs
            ):
                raise _Unrecordable
            reads = [self.slots[id(t)] for t in inputs if id(t) in self.slots]
            run = self._bind(call)
            writes = list(range(self.size, self.size + len(call.results)))
            self.slots.update(
                {id(r): s for r, s in zip(call.results, writes, strict=True) if r is not None}
            )
            self.size += len(writes)
            steps.append((run, reads, writes, is_written or is_checked))
        if any(id(output) not in self.slots for output in outputs):
            raise _Unrecordable
        self.outputs = [self.slots[id(output)] for output in outputs]
        self.steps: list[tuple[Callable[[list[Any]], Any], int, int, set[int]]] = []
        needed = set(self.outputs)
        for run, reads, writes, has_effect in reversed(steps):
            if has_effect or needed.intersection(writes):
                self.steps.append((run, writes[0], len(writes), set(reads) - needed))
                needed.update(reads)
        self.steps.reverse()

    def _bind(self, call: _Call) -> Callable[[list[Any]], Any]:
        """The call as a function of the slots, with no work left for the commonest forms."""
        if any(id(t) in self.slots for t in _tensors([*call.kwargs.values()])):
            raise _Unrecordable
        operation = (
            partial(call.operation._op, **call.kwargs) if call.kwargs else call.operation._op
        )
        args = call.args
        places = [self._place(arg) for arg in args]
        live = [i for i, place in enumerate(places) if place is not None]
        if live in ([0], [0, 1]) and all(isinstance(places[i], int) for i in live):
            rest, first, last = args[len(live) :], places[0], places[live[-1]]
            if len(live) == 1:
                return lambda slots: operation(slots[first], *rest)
            return lambda slots: operation(slots[first], slots[last], *rest)
        return lambda slots: operation(*map(partial(_fill, slots), places, args))

    def _place(self, value: Any) -> Any:
        if isinstance(value, tuple | list):
            places = [self._place(item) for item in value]
            return places if any(place is not None for place in places) else None
        return self.slots.get(id(value)) if isinstance(value, Tensor) else None

    @torch.no_grad()
    def __call__(self, argument: Tensor) -> tuple[Tensor, ...]:
        slots: list[Any] = [None] * self.size
        slots[0] = argument
        for run, first, count, finished in self.steps:
            result = run(slots)
            if count > 1 or isinstance(result, tuple | list):
                slots[first : first + count] = result
            else:
                slots[first] = result
            for slot in finished:  # freed memory is reused while it is still in the cache
                slots[slot] = None
        return tuple(slots[slot] for slot in self.outputs)


def _fill(slots: list[Any], place: Any, value: Any) -> Any:
    if isinstance(place, list):
        return [_fill(slots, *pair) for pair in zip(place, value, strict=True)]
    return value if place is None else slots[place]


def taped(function: Function, example: Tensor, other: Tensor) -> Function:
    """A faster twin of `function` for inputs shaped like `example`, or else `function` itself.

    The twin is used only if it agrees with `function` at `other`, and hands over any input at
    which it fails.
    """
    example = example.contiguous()
    try:
        with _Recorder() as recorder:
            outputs = function(example)
        tape = _Tape(recorder.calls, example, outputs)
        pairs = zip(tape(other.contiguous()), function(other), strict=True)
        agrees = all(torch.allclose(a, b, rtol=1e-4, atol=1e-4, equal_nan=True) for a, b in pairs)
    except (_Unrecordable, RuntimeError):
        agrees = False

    def replay(argument: Tensor) -> tuple[Tensor, ...]:
        try:
            return tape(argument.contiguous())
        except RuntimeError:
            return function(argument)

    return replay if agrees else function
