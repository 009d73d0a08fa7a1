"""Running a graph's nodes, as a flat list of calls that pass results through a list of slots."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from operator import getitem, itemgetter
from typing import Any

import torch
from torch import Tensor

from ...family.arrays import is_recorded
from .graph import Graph, Node, needed
from .kernels import faster

_Step = tuple[Callable[..., Any], Callable[[list[Any]], Sequence[Any]], int]


def widened(value: Any) -> Any:
    if isinstance(value, Tensor) and value.is_floating_point():
        return value.double()
    if type(value) is list:
        return [*map(widened, value)]
    return torch.float64 if value is torch.float32 else value


class Replay:
    """Gives `outputs` from values of `inputs`, with no work towards anything else.

    If `is_wide`, it runs in float64.
    """

    def __init__(
        self,
        graph: Graph,
        inputs: Sequence[Node],
        outputs: Sequence[Node],
        nodes: Sequence[Node],
        *,
        is_wide: bool = False,
    ) -> None:
        kernels = {node: faster(node) for node in nodes}
        self.is_wide, self.count = is_wide, len(inputs)
        self.slots: list[Any] = [None] * (1 + len(inputs))
        self.places = {node: place for place, node in enumerate([*inputs, graph.rows])}
        self.early: list[_Step] = []
        self.steps: list[_Step] = []
        last = {
            arg: node for node, (_, args) in kernels.items() for arg in args if type(arg) is Node
        }
        free: list[int] = []
        for node, (function, args) in kernels.items():
            call = self._call(function, args, node.keywords if args is node.args else ())
            # A slot is written again at once, so that its memory is reused while in the cache.
            for arg in dict.fromkeys(arg for arg in args if type(arg) is Node):
                if arg.varies and last[arg] is node and arg not in outputs:
                    free.append(self.places[arg])
            self.places[node] = free.pop() if free and node.varies else self._slot(None)
            (self.steps if node.varies else self.early).append((*call, self.places[node]))
        self.outputs = [(self.places[n], _is_shared(n, outputs[:i])) for i, n in enumerate(outputs)]
        self._prepared = lru_cache(maxsize=2)(partial(_prepare, self.slots, self.early, self.count))

    def _slot(self, value: Any) -> int:
        self.slots.append(value)
        return len(self.slots) - 1

    def _constant(self, value: Any) -> Any:
        value = value.detach() if isinstance(value, Tensor) and value.requires_grad else value
        return widened(value) if self.is_wide else value

    def _call(self, function: Any, args: Sequence[Any], keywords: Sequence[str]) -> tuple[Any, Any]:
        if keywords:
            given = dict(zip(keywords, args[-len(keywords) :], strict=True))
            if any(type(value) is Node for value in given.values()):
                function = partial(_by_keywords, function, keywords)
            else:
                function = partial(function, **{k: self._constant(v) for k, v in given.items()})
                args = args[: -len(keywords)]
        places = [
            self.places[a] if type(a) is Node else self._slot(self._constant(a)) for a in args
        ]
        if len(places) > 1:
            return function, itemgetter(*places)
        return function, itemgetter(slice(places[0], places[0] + 1) if places else slice(0))

    def __call__(self, *values: Tensor) -> tuple[Tensor, ...]:
        # Another tape must see what is prepared, or it could not follow the number of rows.
        prepare = self._prepared.__wrapped__ if is_recorded() else self._prepared
        slots = prepare(values[0].shape[0]).copy()
        slots[: self.count] = [value.contiguous() for value in values]
        for function, read, place in self.steps:
            slots[place] = function(*read(slots))
        return tuple(slots[p].clone() if is_shared else slots[p] for p, is_shared in self.outputs)


def replay_of(graph: Graph, outputs: Sequence[Node], is_wide: bool) -> Replay:
    nodes = needed(graph.nodes, [*outputs, *graph.checks])
    return Replay(graph, [graph.argument], outputs, nodes, is_wide=is_wide)


def _prepare(blank: list[Any], early: Sequence[_Step], place_of_rows: int, rows: int) -> list[Any]:
    slots = blank.copy()
    slots[place_of_rows] = rows
    for function, read, place in early:
        slots[place] = function(*read(slots))
    return slots


def _by_keywords(function: Any, keywords: Sequence[str], *args: Any) -> Any:
    return function(
        *args[: -len(keywords)], **dict(zip(keywords, args[-len(keywords) :], strict=True))
    )


def _is_shared(output: Node, others: Sequence[Node]) -> bool:
    """Whether a caller who wrote to it might change anything else."""
    is_view = getattr(output.operation, "is_view", False)
    is_view |= output.operation in (None, getitem, torch.reshape, Tensor.expand)
    return is_view or not output.varies or output in others
