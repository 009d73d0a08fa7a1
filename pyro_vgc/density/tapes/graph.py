"""The operations on a tape, as a graph that knows each result's shape."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

# A size of −k stands for k times the number of rows.
Shape = tuple[int, ...]
ROWS = -1


@dataclass(eq=False, slots=True)
class Node:
    """`args` are nodes or constants, of which the last go by `keywords`."""

    operation: Any
    args: tuple[Any, ...]
    # None unless the result is one tensor, whose sizes are fixed or multiples of the rows.
    shape: Shape | None = None
    dtype: torch.dtype | None = None
    keywords: tuple[str, ...] = ()
    # Whether it depends on the argument, and not only on the number of its rows.
    varies: bool = False
    # Whether it is random or touches memory that is written, and so must stay as it is.
    is_pinned: bool = False
    # The result's memory, if anything writes to that, and whether this does.
    memory: int | None = None
    writes: bool = False

    @property
    def inputs(self) -> list["Node"]:
        return [arg for arg in self.args if type(arg) is Node]

    @property
    def width(self) -> int:
        """The numbers for each row."""
        return abs(math.prod(self.shape)) if self.shape else 1


def made_by(value: Any, *operations: Any) -> bool:
    """Whether it is a node of one of these, whose inputs may be used in its place."""
    return type(value) is Node and not value.is_pinned and value.operation in operations


def shape_of(value: Any) -> Shape | None:
    return value.shape if isinstance(value, Node | Tensor) else ()


def listed(*items: Any) -> tuple[Any, ...]:
    return items


def _sizes(rows: int, shape: Shape) -> list[int]:
    return [size if size >= 0 else -size * rows for size in shape]


def _key(value: Any) -> Any:
    kind = type(value)
    if kind is Node or kind is int:
        return value
    if kind is tuple or kind is list:
        return tuple(map(_key, value))
    return (kind, id(value) if isinstance(value, Tensor) else repr(value))


class Graph:
    """Its nodes are in the order in which they run."""

    def __init__(self, shape: Shape | None, dtype: torch.dtype) -> None:
        self.argument, self.rows = Node(None, (), shape, dtype, varies=True), Node(None, ())
        self.nodes: list[Node] = []
        # Those that give nothing, but may raise.
        self.checks: list[Node] = []
        self._known: dict[Any, Node] = {}

    def add(self, node: Node) -> Node:
        """The node, or an earlier one that gives the same."""
        if not node.is_pinned:
            key = node.operation, node.keywords, *map(_key, node.args)
            if (known := self._known.setdefault(key, node)) is not node:
                return known
        node.varies = node.is_pinned or any(arg.varies for arg in node.inputs)
        self.nodes.append(node)
        return node

    def sizes(self, shape: Shape) -> Any:
        return self.add(Node(_sizes, (self.rows, shape))) if min(shape, default=0) < 0 else shape

    def reshape(self, source: Node, shape: Shape) -> Node:
        if made_by(source, torch.reshape):
            source = source.args[0]
        if source.shape == shape:
            return source
        is_plain = sum(size <= 0 for size in shape) == 1 and 0 not in shape
        sizes = tuple(max(size, -1) for size in shape) if is_plain else self.sizes(shape)
        return self.add(Node(torch.reshape, (source, sizes), shape, source.dtype))

    def expand(self, source: Node, shape: Shape) -> Node:
        if made_by(source, Tensor.expand):
            source = source.args[0]
        assert source.shape is not None
        own = (1,) * (len(shape) - len(source.shape)) + source.shape
        if (source := self.reshape(source, own)).shape == shape:
            return source
        is_plain = all(size >= 0 or size == old for size, old in zip(shape, own, strict=True))
        sizes = tuple(max(size, -1) for size in shape) if is_plain else self.sizes(shape)
        return self.add(Node(Tensor.expand, (source, sizes), shape, source.dtype))


def needed(nodes: Sequence[Node], wanted: Iterable[Node]) -> list[Node]:
    """Those that lead to the wanted ones, by their results or by what they write."""
    live = set(wanted)
    memories, found = {node.memory for node in live}, []
    for node in reversed(nodes):
        if node in live or (node.writes and node.memory in memories):
            found.append(node)
            for arg in node.args:
                if type(arg) is Node:
                    live.add(arg)
                    memories.add(arg.memory)
    return found[::-1]
