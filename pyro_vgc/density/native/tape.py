"""A tape as machine code, which works in float64."""

import ctypes
import math
import re
from functools import cached_property
from subprocess import SubprocessError

import numpy as np
import torch
from torch import Tensor

from ..budget import Budget
from ..tapes.tape import Tape
from .compiler import has_compiler, library_of
from .loops import fused
from .lowering import lowered
from .source import Source
from .statements import Statement, Unsupported

# In the budget's units of work: a plain statement's entry, the start of a loop, and the compiler's
# time for a program and for each of its statements.
ENTRY, _LOOP, COMPILING, _COMPILING_EACH = 0.05, 3.0, 2e7, 1e5
# In plain entries: a call of one of these, and a routine's entry.
_COSTLY = re.compile(r"\b(exp|log|sin|cos|tan|erf|pow|sigmoid|softplus)")
_CALL, _ROUTINE = 8, 12
# Points at which it is first compared with its tape, and by how much the two may differ.
_FIRST_CHECKED, _TOLERANCE = 8, 1e-5
# Compiling is only a gain in speed, so nothing that goes wrong in it may end a fit.
_FAILURES = (
    ArithmeticError,
    AssertionError,
    AttributeError,
    LookupError,
    RuntimeError,
    SubprocessError,
    TypeError,
    ValueError,
)


class Slower(Unsupported):
    pass


def _entries(statement: Statement) -> float:
    if not statement.is_routine:
        return statement.size * (1 + _CALL * len(_COSTLY.findall(statement.formula)))
    is_cubic = statement.formula.startswith(("cholesky", "solve"))
    return statement.size * (_ROUTINE + is_cubic * statement.shape[-1 - is_cubic])


class NativeTape:
    """Of a tape with one row for each point. Its costs are known before anything is compiled."""

    def __init__(self, tape: Tape) -> None:
        code, argument, outputs = lowered(tape)
        self._tape = tape
        self._code, self.size = code, argument.addresses.numel()
        #: The first addresses of the point and of each output.
        self.starts = [int(each.addresses.flatten()[0]) for each in (argument, *outputs)]
        self._shapes = [each.shape[1:] for each in outputs]
        self._outputs = [code.sources_of(each.addresses.numpy())[0] for each in outputs]
        self._loops = fused(code.all, self._outputs)
        statements = [each for loop in self._loops for each in loop.statements]
        #: Of one point, and of compiling.
        self.work = ENTRY * sum(map(_entries, statements)) + _LOOP * len(self._loops)
        self.first_work = COMPILING + _COMPILING_EACH * len(statements)

    @classmethod
    def checked(
        cls, tape: Tape, points: Tensor, budget: Budget, most_work: float = math.inf
    ) -> "NativeTape":
        """Compiled, and right at these points. Otherwise it raises `Unsupported`."""
        if points.device.type != "cpu":
            raise Unsupported("the model is not on the CPU")
        if not has_compiler():
            raise Unsupported("no C compiler was found, or CC is false")
        try:
            if (native := cls(tape)).work > most_work:
                raise Slower("its products of large matrices are faster in a batch")
            budget.spend(native.first_work)
            is_right = native.agrees(points[:_FIRST_CHECKED])
        except _FAILURES as error:
            raise Unsupported(f"compiling failed with {type(error).__name__}") from error
        if not is_right:
            raise Unsupported("the compiled density differs from the model's")
        return native

    def agrees(self, points: Tensor) -> bool:
        """With its tape in float64, in what is finite and in the values."""
        points, wide = points.double(), self._tape.widened().giving(*range(len(self._shapes)))
        for pair in zip(self(points), wide(points), strict=True):
            own, known = (each.reshape(len(points), -1).double() for each in pair)
            gaps = (own - known).nan_to_num(0.0, 0.0, 0.0).norm(dim=1)
            sizes = 1 + known.nan_to_num(0.0, 0.0, 0.0).norm(dim=1)
            if (gaps > _TOLERANCE * sizes).any() or (known.isfinite() & ~own.isfinite()).any():
                return False
        return True

    @cached_property
    def built(self) -> tuple[ctypes.CDLL, np.ndarray, np.ndarray]:
        """The library, whose `run` takes a workspace and then these two arrays."""
        source = Source(self._loops, self._outputs)
        library = library_of(source.text)
        library.run.argtypes, library.run.restype = [ctypes.c_void_p] * 3, None
        return library, source.constants.joined(), source.tables.joined()

    def workspace(self) -> np.ndarray:
        """Each thread needs its own."""
        cells = np.zeros(self._code.size)
        for block, values in self._code.constants:
            cells[block.start : block.stop] = values
        return cells

    @cached_property
    def _cells(self) -> np.ndarray:
        return self.workspace()

    def __call__(self, points: Tensor) -> tuple[Tensor, ...]:
        """An output of one number for each point is in float64, and others in the points' dtype."""
        (library, *arrays), cells, rows = self.built, self._cells, points.detach().numpy()
        pointers = [each.ctypes.data for each in (cells, *arrays)]
        found = [np.empty((len(rows), *s), rows.dtype if s else float) for s in self._shapes]
        point = cells[self.starts[0] :][: self.size]
        outputs = [
            cells[s:][: math.prod(own)].reshape(own)
            for s, own in zip(self.starts[1:], self._shapes, strict=True)
        ]
        with np.errstate(over="ignore"):
            for row, own in enumerate(rows):
                point[:] = own
                library.run(*pointers)
                for kept, output in zip(found, outputs, strict=True):
                    kept[row] = output
        return tuple(map(torch.from_numpy, found))
