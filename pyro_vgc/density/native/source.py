"""Loops as C, with the constants and tables of addresses that it reads.

No text of the user's reaches the source: it holds only formulas of ours, and numbers.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .loops import LONGEST, Loop, Nest, best_nest, inner_stride, is_separable, stride_of
from .statements import Statement, reads_in_order, unexpanded

_PARAMETERS = "double *restrict w, const double *restrict c, const int *restrict t"
_IDENTITIES = {"sum": "0", "product": "1", "larger": "-INFINITY", "smaller": "INFINITY"}
# A shorter loop gains nothing from vectors, and takes longer to compile with them.
_SHORTEST_VECTOR = 4


class Pool:
    """Arrays end to end, each held once."""

    def __init__(self, dtype: Any) -> None:
        self.dtype, self.size, self._starts = dtype, 0, dict[bytes, int]()

    def put(self, array: np.ndarray) -> int:
        start = self._starts.setdefault(array.astype(self.dtype).tobytes(), self.size)
        self.size += array.size * (start == self.size)
        return start

    def joined(self) -> np.ndarray:
        return np.frombuffer(b"".join(self._starts), self.dtype)


class Source:
    """It defines `run(w, c, t)`, of the cells, the constants and the tables."""

    def __init__(self, loops: Sequence[Loop], outputs: Sequence[Statement]) -> None:
        self.constants, self.tables = Pool(np.float64), Pool(np.intc)
        self._loops = {statement: loop for loop in loops for statement in loop.statements}
        self._stored = set(outputs) | {
            source
            for statement, loop in self._loops.items()
            for own in statement.sources
            for source in own
            if self._loops[source] is not loop
        }
        parts, length = list[list[str]](), LONGEST
        for loop in loops:
            if length >= LONGEST:
                parts, length = [*parts, []], 0
            parts[-1] += self._lines(loop)
            length += len(loop.statements)
        lines = []
        for index, part in enumerate(parts):
            lines += [f"APART void part{index}({_PARAMETERS}) {{", *part, "}"]
        calls = (f"part{index}(w, c, t);" for index in range(len(parts)))
        self.text = "\n".join([*lines, f"void run({_PARAMETERS}) {{", *calls, "}"])

    def _lines(self, loop: Loop) -> list[str]:
        if (first := loop.statements[0]).is_routine:
            starts = [*(operand.flat[0] for operand in first.operands), first.block.start]
            return [first.formula + ", ".join(f"w + {start}" for start in starts) + ");"]
        before = [
            f"fill({len(s.block)}, {_IDENTITIES[s.join]}, w + {s.block.start});"
            for s in loop.statements
            if s.join
        ]
        if not loop.size:
            return before
        nest = best_nest(loop, self._accessed(loop))
        outer, inner = nest.view(np.broadcast_to(0, loop.size)).shape
        body, totals, is_parallel = [], {}, inner >= _SHORTEST_VECTOR
        for statement in loop.statements:
            name, reads = f"v{statement.block.start}", self._reads(statement, nest)
            body.append(f"double {name} = {statement.formula.format(*reads)};")
            if statement.targets is None:
                if statement in self._stored:
                    body.append(f"{self._cell(nest.view(_written(statement)))} = {name};")
                continue
            stride, cell = inner_stride(own := nest.view(statement.targets)), self._cell(own)
            if stride == 0 and statement.join == "sum":
                totals[f"s{name}"] = cell
                body.append(f"s{name} += {name};")
            else:
                body.append(f"{cell} = {statement.join}({cell}, {name});")
                is_parallel &= bool(stride)
        reduction = f" reduction(+:{','.join(totals)})" if totals else ""
        return [
            *before,
            f"for (long i = 0; i < {outer}; i++) {{" if outer > 1 else "{ const long i = 0;",
            *(f"double {total} = 0;" for total in totals),
            *[f"#pragma omp simd{reduction}"] * is_parallel,
            f"for (long j = 0; j < {inner}; j++) {{" if inner > 1 else "{ const long j = 0;",
            *body,
            "}",
            *(f"{cell} += {total};" for total, cell in totals.items()),
            "}",
        ]

    def _register(self, statement: Statement, index: int) -> str | None:
        """The variable that holds an operand, if the same loop makes it."""
        for source in statement.sources[index]:
            if self._loops[source] is self._loops[statement]:
                assert reads_in_order(statement.operands[index], source)
                return f"v{source.block.start}"
        return None

    def _accessed(self, loop: Loop) -> list[np.ndarray]:
        found = []
        for each in loop.statements:
            found += [
                operand
                for index, operand in enumerate(each.operands)
                if operand.dtype.kind != "f" and not self._register(each, index)
            ]
            found += [_written(each)] if each in self._stored or each.join else []
        return found

    def _reads(self, statement: Statement, nest: Nest) -> list[str]:
        return [
            self._constant(operand, nest)
            if operand.dtype.kind == "f"
            else self._register(statement, index) or self._cell(nest.view(operand))
            for index, operand in enumerate(statement.operands)
        ]

    def _constant(self, values: np.ndarray, nest: Nest) -> str:
        """Laid out in the order in which it is read."""
        if (unexpanded(values) == (first := float(values.flat[0]))).all():
            return f"({first.hex().replace('inf', 'INFINITY')})"
        rows = nest.view(values)
        if (rows == rows[:1]).all():
            return f"c[{self.constants.put(rows[0])} + j]"
        if (rows == rows[:, :1]).all():
            return f"c[{self.constants.put(rows[:, 0])} + i]"
        return f"c[{self.constants.put(rows)} + {rows.shape[1]} * i + j]"

    def _cell(self, addresses: np.ndarray) -> str:
        if not is_separable(addresses):
            return f"w[t[{self.tables.put(addresses)} + {addresses.shape[1]} * i + j]]"
        terms = [str(first := addresses[0, 0])]
        for counter, line in (("i", addresses[:, 0]), ("j", addresses[0])):
            if (stride := stride_of(line)) is None:
                terms.append(f"t[{self.tables.put(line - first)} + {counter}]")
            elif stride:
                terms.append(f"{stride} * {counter}")
        return f"w[{' + '.join(terms)}]"


def _written(statement: Statement) -> np.ndarray:
    block = statement.block
    return np.arange(block.start, block.stop) if statement.targets is None else statement.targets
