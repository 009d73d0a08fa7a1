"""From the operations that a call runs to their graph."""

from collections.abc import Callable, Sequence
from functools import cache
from operator import getitem
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from ...randomness import torch_state
from .graph import Graph, Node, Shape, listed
from .kernels import nan_if_failed
from .simplify import aten, simplified

Function = Callable[[Tensor], tuple[Tensor, ...]]


class Unrecordable(Exception):
    pass


class Call(NamedTuple):
    operation: Any
    args: Sequence[Any]
    kwargs: dict[str, Any]
    result: Any
    # Of each part of the result, as it was then.
    shapes: list[torch.Size | None]
    has_grad: bool
    has_drawn: bool


class Recording(TorchDispatchMode):
    def __init__(self, function: Function, argument: Tensor) -> None:
        super().__init__()
        self.argument, self.calls = argument.contiguous(), list[Call]()
        with self:
            self.outputs = function(self.argument)

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # skipping it means importing it

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        may_draw = torch.Tag.nondeterministic_seeded in func.tags
        before = torch_state() if may_draw else None
        result = func._op(*args, **(kwargs := kwargs or {}))
        has_drawn = may_draw and before != torch_state()
        # The model seeds its noise, or it would not be recorded. So that is a constant.
        if has_drawn and _writes(func) and len(tensors_in([*args, *kwargs.values()])) == 1:
            func, args, kwargs, has_drawn = aten.copy_.default, (result, result.clone()), {}, False
        parts = result if isinstance(result, tuple | list) else (result,)
        shapes = [part.shape if isinstance(part, Tensor) else None for part in parts]
        self.calls.append(
            Call(func, args, kwargs, result, shapes, torch.is_grad_enabled(), has_drawn)
        )
        return result


def tensors_in(values: Any) -> list[Tensor]:
    if isinstance(values, tuple | list):
        return [tensor for value in values for tensor in tensors_in(value)]
    return [values] if isinstance(values, Tensor) else []


def _memory(tensor: Tensor) -> int:
    return int(tensor.untyped_storage()._cdata)


@cache
def _writes(operation: Any) -> bool:
    is_reshape = operation.overloadpacket in (aten.squeeze_, aten.unsqueeze_)
    return operation._schema.is_mutable and not is_reshape


def _linear(rows: int, slope: int, intercept: int) -> int:
    return slope * rows + intercept


def graph_of(first: Recording, second: Recording, for_autograd: bool) -> tuple[Graph, list[Node]]:
    """The operations between the argument and the outputs; all others become constants.

    Given recordings at two numbers of rows, it finds the sizes that follow that number.
    """
    if [call.operation for call in first.calls] != [call.operation for call in second.calls]:
        raise Unrecordable
    reader = _Reader(first, second, for_autograd)
    for call, twin in zip(first.calls, second.calls, strict=True):
        reader.read(call, twin)
    if any(id(output) not in reader.nodes for output in first.outputs):
        raise Unrecordable
    return reader.graph, [reader.nodes[id(output)] for output in first.outputs]


class _Reader:
    def __init__(self, first: Recording, second: Recording, for_autograd: bool) -> None:
        self.rows, self.for_autograd = (len(first.argument), len(second.argument)), for_autograd
        shape = self._shape(first.argument.shape, second.argument.shape)
        self.graph = Graph(shape, first.argument.dtype)
        # Every recorded tensor is still alive, so ids are unique.
        self.nodes = {id(first.argument): self.graph.argument}
        writing = (call for call in first.calls if _writes(call.operation))
        self.written = {_memory(tensor) for call in writing for tensor in tensors_in(call.result)}
        self.factors: dict[int, Tensor] = {}

    def read(self, call: Call, twin: Call) -> None:
        operation, nodes, values = call.operation, self.nodes, [*call.args, *call.kwargs.values()]
        inputs, results = tensors_in(values), tensors_in(call.result)
        touched = (
            [t for t in inputs + results if _memory(t) in self.written] if self.written else []
        )
        if not touched and call.shapes == twin.shapes and not any(id(t) in nodes for t in inputs):
            return
        # Python may have branched on a value, or state outside the call has changed.
        is_outside = any(id(t) not in nodes and _memory(t) in self.written for t in inputs)
        if is_outside or isinstance(call.result, int | float | complex) or call.has_drawn:
            raise Unrecordable
        if operation is aten.detach.default and not self.for_autograd and not touched:
            operation = aten.alias.default
        if operation is aten._linalg_check_errors.default and self._soften(call.args[0]):
            return
        twins = [*twin.args, *twin.kwargs.values()]
        node = Node(operation, tuple(map(self._value, values, twins)), keywords=tuple(call.kwargs))
        node.is_pinned = bool(touched)
        node.writes = bool(touched) and operation._schema.is_mutable
        if isinstance(call.result, Tensor):
            node = nodes[id(call.result)] = self._added(
                node, call.result, *call.shapes, *twin.shapes
            )
        elif call.result is None:
            self.graph.checks.append(node := self.graph.add(node))
        else:
            self._add_parts(node := self.graph.add(node), call, twin)
        # Autograd would not follow what the model hides from it, or replaces by its own gradient.
        if self.for_autograd and node.varies and not call.has_grad:
            raise Unrecordable

    def _added(self, node: Node, result: Tensor, *shapes: Any) -> Node:
        node.shape, node.dtype = self._shape(*shapes), result.dtype
        if node.is_pinned and _memory(result) in self.written:
            node.memory = _memory(result)
        return self.graph.add(node) if node.operation is getitem else simplified(self.graph, node)

    def _add_parts(self, whole: Node, call: Call, twin: Call) -> None:
        if whole.writes:
            self.graph.checks.append(whole)
        for index, own in enumerate(call.result):
            if isinstance(own, Tensor):
                part = Node(getitem, (whole, index), is_pinned=whole.is_pinned)
                self.nodes[id(own)] = self._added(part, own, call.shapes[index], twin.shapes[index])
        if call.operation is aten.linalg_cholesky_ex.default:
            self.factors[id(call.result[1])] = call.result[0]

    def _soften(self, info: Tensor) -> bool:
        """A matrix that is not positive definite spoils its own row, not the whole batch."""
        if (factor := self.factors.get(id(info))) is None or self.nodes[id(factor)].is_pinned:
            return False
        own = self.nodes[id(factor)]
        spoilt = Node(nan_if_failed, (own, self.nodes[id(info)]), own.shape, own.dtype)
        self.nodes[id(factor)] = self.graph.add(spoilt)
        return True

    def _shape(self, own: Sequence[int], twin: Sequence[int]) -> Shape | None:
        sizes = []
        for size, other in zip(own, twin, strict=True):
            if size != other and size * self.rows[1] != other * self.rows[0]:
                return None
            sizes.append(size if size == other else -size // self.rows[0])
        return tuple(sizes)

    def _value(self, value: Any, twin: Any) -> Any:
        if isinstance(value, Tensor):
            if id(value) not in self.nodes and value.shape != twin.shape:
                raise Unrecordable
            return self.nodes.get(id(value), value)
        if isinstance(value, tuple | list):
            items = [self._value(*pair) for pair in zip(value, twin, strict=True)]
            nodes = [item for item in items if type(item) is Node]
            if not nodes:
                return items
            is_pinned = any(node.memory is not None for node in nodes)
            return self.graph.add(Node(listed, tuple(items), is_pinned=is_pinned))
        if type(value) is int and value != twin:
            slope = (twin - value) // (self.rows[1] - self.rows[0])
            line = self.graph.rows, slope, value - slope * self.rows[0]
            return self.graph.add(Node(_linear, line))
        return value
