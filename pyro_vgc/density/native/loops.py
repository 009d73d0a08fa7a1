"""Fusing statements into loops, and choosing how each loop walks through its entries."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from operator import mul
from typing import NamedTuple

import numpy as np

from .statements import Statement, reads_in_order

# Compilers take more than linear time on a longer body.
LONGEST = 120
# For each entry, over a plain read: that of a strided one, and of one through a table.
_STRIDED, _TABLED = 1.0, 2.0
# What starting the inner loop costs, in entries.
_START = 12


@dataclass(eq=False)
class Loop:
    size: int
    is_closed: bool
    statements: list[Statement] = field(default_factory=list)


def fused(statements: Sequence[Statement], wanted: Sequence[Statement]) -> list[Loop]:
    """Each statement that is needed joins the first loop of its size that it can."""
    live = set(wanted)
    for statement in reversed(statements):
        if statement in live:
            live.update(source for own in statement.sources for source in own)
    loops: list[Loop] = []
    places: dict[Statement, int] = {}
    for statement in filter(live.__contains__, statements):
        first = max(
            (
                places[source] + (not reads_in_order(operand, source))
                for operand, own in zip(statement.operands, statement.sources, strict=True)
                for source in own
            ),
            default=0,
        )
        is_total = statement.join == "sum" and len(statement.block) == 1
        is_alone = statement.is_routine or bool(statement.join and not is_total)
        fits = (
            place
            for place in range(len(loops) if is_alone else first, len(loops))
            if loops[place].size == statement.size and not loops[place].is_closed
        )
        if (place := next(fits, len(loops))) == len(loops):
            loops.append(Loop(statement.size, is_alone))
        places[statement], loop = place, loops[place]
        loop.statements.append(statement)
        loop.is_closed |= len(loop.statements) >= LONGEST
    return loops


class Nest(NamedTuple):
    """Two loops over the entries in rows of `columns`. The inner one may go down the columns."""

    columns: int
    is_transposed: bool

    def view(self, array: np.ndarray) -> np.ndarray:
        """(outer, inner)"""
        rows = array.reshape(-1, self.columns)
        return rows.T if self.is_transposed else rows


def stride_of(line: np.ndarray) -> int | None:
    """None unless the addresses are evenly spaced."""
    steps = np.diff(line)
    return 0 if not len(steps) else int(steps[0]) if (steps == steps[0]).all() else None


def is_separable(addresses: np.ndarray) -> bool:
    """Whether each is the sum of a part for its row and a part for its column."""
    return len(addresses) == 1 or bool(
        (addresses - addresses[:, :1] == addresses[0] - addresses[0, 0]).all()
    )


def inner_stride(addresses: np.ndarray) -> int | None:
    return stride_of(addresses[0]) if is_separable(addresses) else None


def best_nest(loop: Loop, accessed: Sequence[np.ndarray]) -> Nest:
    """The one that reads and writes these addresses most nearly in order."""
    splits = {n for each in loop.statements for n in accumulate(reversed(each.shape), mul)}
    inner = sorted(splits - {1, loop.size})
    nests = [Nest(loop.size, False), *(Nest(n, flag) for n in inner for flag in (False, True))]

    def cost(nest: Nest) -> float:
        length = loop.size // nest.columns if nest.is_transposed else nest.columns
        strides = (inner_stride(nest.view(each)) for each in accessed)
        reads = sum(_TABLED if s is None else _STRIDED * (s not in (0, 1)) for s in strides)
        return reads + math.sqrt(len(loop.statements)) * _START / length

    return min(nests, key=cost) if inner else nests[0]
