"""A recorded call that has been seen to give what the call does."""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor

from ...family.normal import widest_dtype
from .affine import shorten_sums
from .graph import Graph, Node, needed
from .recording import Function, Recording, Unrecordable, graph_of
from .replay import Replay, replay_of

_FAILURES = (Unrecordable, RuntimeError, ValueError, IndexError)


class Tape:
    def __init__(self, graph: Graph, outputs: Sequence[Node]) -> None:
        self.graph, self.outputs, self.is_wide = graph, outputs, False
        self._replays: dict[tuple[int, ...], Replay] = {}

    def giving(self, *wanted: int) -> Replay:
        """The function that gives these outputs."""
        if wanted not in self._replays:
            outputs = [self.outputs[index] for index in wanted]
            self._replays[wanted] = replay_of(self.graph, outputs, self.is_wide)
        return self._replays[wanted]

    def widened(self) -> "Tape":
        """The same operations in float64."""
        twin = copy.copy(self)
        twin.is_wide, twin._replays = True, {}
        return twin

    @property
    def elements(self) -> int:
        """The numbers that it makes for each row, or more."""
        nodes = needed(self.graph.nodes, [*self.outputs, *self.graph.checks])
        return sum(node.width for node in nodes if node.varies)

    def gives(self, argument: Tensor, expected: Sequence[Tensor]) -> bool:
        pairs = zip(self.giving(*range(len(expected)))(argument), expected, strict=True)
        return all(torch.allclose(a, b, rtol=1e-4, atol=1e-4, equal_nan=True) for a, b in pairs)


def record(
    function: Function, example: Tensor, other: Tensor, for_autograd: bool = False
) -> Tape | None:
    """A tape for the example's number of rows, or for any number if `other` has another.

    None unless it agrees with `function` at `other`. A tape `for_autograd` has the function's
    derivatives too.
    """
    try:
        with torch.set_grad_enabled(for_autograd):
            first = Recording(function, example)
            if len(other) == len(example):
                return _checked(first, first, other, function(other), for_autograd)
            second = Recording(function, other)
            return _checked(first, second, other, second.outputs, for_autograd)
    except _FAILURES:
        return None


@torch.no_grad()
def _checked(
    first: Recording,
    second: Recording,
    other: Tensor,
    expected: Sequence[Tensor],
    for_autograd: bool,
) -> Tape | None:
    # A model can be too rough in float32 to agree with its own shortened sums.
    may_shorten = for_autograd and widest_dtype(other.device) == torch.float64
    for shortens in (True, False) if may_shorten else (False,):
        graph, outputs = graph_of(first, second, for_autograd)
        if shortens:
            shorten_sums(graph, outputs, other.device)
        if (tape := Tape(graph, outputs)).gives(other, expected):
            return tape
    return None


def taped(function: Function, example: Tensor, other: Tensor) -> Function:
    """A faster twin of `function` for inputs shaped like `example`, or else `function` itself.

    The twin hands over any input at which it fails.
    """
    tape = record(function, example, other)
    if tape is None:
        return function
    fast = tape.giving(*range(len(tape.outputs)))

    def replay(argument: Tensor) -> tuple[Tensor, ...]:
        try:
            return fast(argument)
        except RuntimeError:
            return function(argument)

    return replay
