"""A computation as statements over one array of doubles, in which each cell is assigned once.

A tensor is the addresses of its cells. So whatever only moves entries about, such as a slice or a
concatenation, is done to the addresses, and costs nothing when the code runs.
"""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

# The most entries of one statement. Beyond this, torch's own kernels on a batch do better.
_MOST_ENTRIES = 2**22


class Unsupported(Exception):
    """The tape cannot be compiled, for the reason in the message."""


class Cells(NamedTuple):
    addresses: Tensor

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.addresses.shape)


@dataclass(eq=False)
class Statement:
    """It fills the cells of `block`. `formula` is C, with a field for each operand."""

    block: range
    formula: str
    # Of one shape: integers are addresses, and floats are constants.
    operands: list[np.ndarray]
    shape: tuple[int, ...]
    # Of a reduction: how it joins two values, and the address that each entry is joined to.
    join: str | None = None
    targets: np.ndarray | None = None
    # A routine's formula is a call, which is given pointers to its operands and then to its block.
    is_routine: bool = False
    # For each operand, the statements that fill its cells.
    sources: list[list["Statement"]] = field(default_factory=list)

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def _is_run(addresses: np.ndarray, start: int) -> bool:
    return bool((addresses.ravel() == np.arange(start, start + addresses.size)).all())


class Statements:
    """Cell 0 holds zero, so that the zeros which torch pads addresses with are right."""

    def __init__(self) -> None:
        self.all: list[Statement] = []
        self.size = 1
        self.constants: list[tuple[range, np.ndarray]] = []
        self._starts: list[int] = [0]
        self._owners: list[Statement | None] = [None]

    def allocate(self, shape: Sequence[int]) -> tuple[range, Cells]:
        block = range(self.size, self.size + math.prod(shape))
        self.size = block.stop
        self._starts.append(block.start)
        self._owners.append(None)
        return block, Cells(torch.arange(block.start, block.stop, device="cpu").view(shape))

    def cells(self, value: Any) -> Cells:
        """A constant gets cells of its own."""
        if isinstance(value, Cells):
            return value
        if not (values := _array(value)).any():
            return Cells(torch.zeros(values.shape, dtype=torch.int64, device="cpu"))
        block, cells = self.allocate(values.shape)
        self.constants.append((block, values.ravel()))
        return cells

    def map(self, formula: str, *operands: Any) -> Cells:
        arrays = _broadcast(*map(_array, operands))
        block, cells = self.allocate(arrays[0].shape)
        self._add(Statement(block, formula, arrays, cells.shape))
        return cells

    def reduce(
        self, join: str, formula: str, operands: Sequence[Any], places: Tensor, shape: Sequence[int]
    ) -> Cells:
        """Each entry of the formula is joined to the result's entry at its flat place."""
        block, cells = self.allocate(shape)
        targets, *arrays = _broadcast(places.numpy() + block.start, *map(_array, operands))
        self._add(Statement(block, formula, arrays, targets.shape, join, targets))
        return cells

    def call(self, routine: str, operands: Sequence[Any], shape: Sequence[int]) -> Cells:
        arrays = [_array(self.in_a_run(each)) for each in operands]
        block, cells = self.allocate(shape)
        self._add(Statement(block, routine, arrays, cells.shape, is_routine=True))
        return cells

    def in_a_run(self, value: Any) -> Cells:
        """With consecutive addresses."""
        addresses = _array(cells := self.cells(value))
        if not addresses.size:
            raise Unsupported("a tensor is empty")
        return cells if _is_run(addresses, int(addresses.flat[0])) else self.map("{0}", cells)

    def _add(self, statement: Statement) -> None:
        statement.sources = [self.sources_of(operand) for operand in statement.operands]
        if statement.block:
            self._owners[-1] = statement
            self.all.append(statement)

    def sources_of(self, operand: np.ndarray) -> list[Statement]:
        if operand.dtype.kind == "f" or not operand.size:
            return []
        own = unexpanded(operand)
        blocks = {bisect_right(self._starts, end) for end in (own.min(), own.max())}
        if len(blocks) > 1:
            blocks = {bisect_right(self._starts, each) for each in np.unique(own).tolist()}
        return [owner for index in sorted(blocks) if (owner := self._owners[index - 1])]


def reads_in_order(operand: np.ndarray, source: Statement) -> bool:
    """Whether each entry is the source's own at the same place, and so can stay in a register."""
    is_whole = operand.size == len(source.block) and not (source.join or source.is_routine)
    return is_whole and _is_run(operand, source.block.start)


def unexpanded(array: np.ndarray) -> np.ndarray:
    return array[(..., *(slice(None if stride else 1) for stride in array.strides))]


def _array(value: Any) -> np.ndarray:
    """Addresses are copied, since an operation in place may change them later."""
    if isinstance(value, Cells):
        addresses = value.addresses.numpy()
        return np.broadcast_to(unexpanded(addresses).copy(), addresses.shape)
    if isinstance(value, Tensor):
        return value.detach().double().numpy()
    return np.asarray(value, dtype=np.float64)


def _broadcast(*arrays: np.ndarray) -> list[np.ndarray]:
    found = list(np.broadcast_arrays(*arrays))
    if found[0].size > _MOST_ENTRIES:
        raise Unsupported("its tensors are too large to gain from it")
    return found
