"""A tape as machine code, which works in float64."""

import ctypes
import math
import re
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..tapes.tape import Tape
from .compiler import library_of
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


def _entries(statement: Statement) -> float:
    if not statement.is_routine:
        return statement.size * (1 + _CALL * len(_COSTLY.findall(statement.formula)))
    is_cubic = statement.formula.startswith(("cholesky", "solve"))
    return statement.size * (_ROUTINE + is_cubic * statement.shape[-1 - is_cubic])


class NativeTape:
    """Of a tape with one row for each point. Its costs are known before anything is compiled."""

    def __init__(self, tape: Tape) -> None:
        try:
            code, argument, outputs = lowered(tape)
        except (RuntimeError, TypeError, AttributeError, IndexError) as error:
            raise Unsupported("it uses an operation in a rare form") from error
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
