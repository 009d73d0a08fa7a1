"""The way through a minibatched model's rows: in one call where that can be had, and in batches."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from ..model.batch_density import batch_log_joint, work_of
from ..model.feeding import Batch, Feeding
from ..model.joining import joined
from ..model.program import Program
from ..numerics.random import seeded
from .covering import WRONG_ARGUMENTS, Batches, covering, misfit

# The posterior is sought unasked while the numbers that one draw touches on all rows, times the
# root of the coordinates, stay under this.
_FULL_WORK = 2**22
# A batch's work, scaled up, counts the prior once for each batch: seldom more than this too much.
_OVERCOUNT = 16
# The numbers that one draw touches in a batch whose size is ours to choose.
_BATCH_WORK = 2**20
# Two ways of summing one density agree to this many nats, and this share of it.
_AUDIT_NATS, _AUDIT_SHARE = 0.01, 3e-6

Why = tuple[str, str]
_TOO_LARGE = (
    "that would take long on so many rows and latents",
    "To compare it anyway, pass correction='auto' or max_seconds",
)
_UNJOINABLE = (
    "the batches could not be joined into one call with the same density",
    "To compare it, pass the model's arguments on all rows",
)
_ONE_BATCH = (
    "the arguments hold only some of the rows",
    "Pass batches=, such as the DataLoader, or the model's arguments on all rows",
)
_UNKNOWN_DATA = (
    "training has met other data than those of the guide's first call",
    _ONE_BATCH[1],
)
UNSTEADY = ("the model draws its own minibatches", "To compare it, let the model take all rows")


@dataclass(frozen=True)
class Passage:
    """`steps` gives programs whose densities, with their weights, sum to that of the `extent`.

    That is "all" rows; a "random" batch, which is another on each run; "one" given batch; or
    "none" that is known. `whole` is the arguments on all rows, unless there is a reason `why_not`.
    """

    feeding: Feeding
    first: Batch
    extent: Literal["all", "random", "one", "none"]
    steps: Callable[[], Iterator[tuple[Program, float]]]
    # The numbers that one draw touches in one step as it was trained, and such steps in all rows.
    work: int
    length: float
    whole: Sequence[Any] | None = None
    why_not: Why | None = None

    def at_random(self) -> "Passage":
        def steps() -> Iterator[tuple[Program, float]]:
            yield self.feeding.as_written(self.first.program.args), 1.0

        return replace(self, extent="random", steps=steps, whole=None, why_not=UNSTEADY)


def _begun(feeding: Feeding, first: Batch) -> Passage:
    work = work_of(feeding.layout, feeding.as_written(first.program.args), feeding.point)
    length = first.factor * math.prod(r.size / len(r.indices) for r in feeding.picked.values())
    return Passage(feeding, first, "all", lambda: iter([(first.program, 1.0)]), work, length)


def _is_affordable(feeding: Feeding, work: float) -> bool:
    return work * feeding.layout.size**0.5 <= _FULL_WORK


def is_one_batch(feeding: Feeding, batch: Batch, has_seen_other_data: bool) -> bool:
    """A scale on the data may also be their weight, which does not change with their number."""
    if not batch.is_scaled_by_hand or has_seen_other_data:
        return batch.factor > 1 or batch.skips_rows
    args = batch.program.args
    with suppress(*WRONG_ARGUMENTS):
        twin = [
            arg[:] if isinstance(arg, Tensor | np.ndarray) and arg.ndim else arg for arg in args
        ]
        if feeding.batch(joined([list(args), twin], [batch.count] * 2)).factor != batch.factor:
            return True
    return False


def of_one_call(
    feeding: Feeding, batch: Batch, *, is_partial: bool, is_doubted: bool, is_lifted: bool
) -> Passage:
    """The arguments are `is_doubted` if they are only the first of many that training has met."""
    passage, args = _begun(feeding, batch), batch.program.args
    if is_partial:
        loose = replace(batch.program, indices=_without_own_choices(feeding, batch))
        if feeding.is_flexible and feeding.is_random(loose) and not is_doubted:
            return passage.at_random()
        return replace(passage, extent="one", why_not=_ONE_BATCH)
    if is_doubted:
        return replace(passage, extent="none", why_not=_UNKNOWN_DATA)
    if not feeding.is_flexible:
        return passage.at_random()
    passage = _in_pieces(passage) if feeding.picked else passage
    is_near = _is_affordable(feeding, passage.work * passage.length / _OVERCOUNT)
    if is_lifted or (is_near and _can_afford(feeding, batch.program)):
        return replace(passage, whole=args)
    return replace(passage, why_not=_TOO_LARGE)


def _without_own_choices(feeding: Feeding, batch: Batch) -> dict[str, Tensor]:
    explicit = {name for name, rows in batch.plates.items() if rows.is_explicit}
    return {name: rows for name, rows in batch.program.indices.items() if name not in explicit}


def _can_afford(feeding: Feeding, program: Program) -> bool:
    return _is_affordable(feeding, work_of(feeding.layout, program, feeding.point))


def _in_pieces(passage: Passage) -> Passage:
    """Through the longest plate whose rows Pyro picks."""
    program = passage.first.program
    name, rows = max(passage.feeding.picked.items(), key=lambda item: item[1].size)
    count = min(passage.work * passage.length / _BATCH_WORK, rows.size / len(rows.indices))

    def steps() -> Iterator[tuple[Program, float]]:
        for piece in program.indices[name].tensor_split(math.ceil(count)):
            yield replace(program, indices={**program.indices, name: piece}), len(piece) / rows.size

    return replace(passage, steps=steps)


def of_batches(feeding: Feeding, batches: Batches, *, is_lifted: bool) -> Passage:
    """It raises unless they cover every row once."""
    found = covering(feeding, batches)
    first = next(found)
    try:
        passage = _begun(feeding, first)
    except WRONG_ARGUMENTS as error:
        raise misfit(0, error) from error
    may_join = is_lifted or _is_affordable(feeding, passage.work * passage.length / _OVERCOUNT)
    kept, share, count = [first], 1 / first.factor, 1
    for batch in found:
        share, count = share + 1 / batch.factor, count + 1
        kept += [replace(batch, visits={})] * may_join
    if count == 1:
        return of_one_call(feeding, first, is_partial=False, is_doubted=False, is_lifted=is_lifted)

    def steps() -> Iterator[tuple[Program, float]]:
        """Each is weighted so that its rows count once."""
        for batch in kept if may_join else covering(feeding, batches):
            yield batch.program, 1 / batch.factor / share

    passage = replace(passage, steps=steps)
    if not may_join:
        return replace(passage, why_not=_TOO_LARGE)
    if (whole := _audited(passage, kept)) is None:
        return replace(passage, why_not=_UNJOINABLE)
    return of_one_call(feeding, whole, is_partial=False, is_doubted=False, is_lifted=is_lifted)


def _audited(passage: Passage, batches: Sequence[Batch]) -> Batch | None:
    """The batches as one, if that has the density that they have together."""
    feeding, order = passage.feeding, None
    if named := [name for name in passage.first.plates if name not in feeding.scaling]:
        order = torch.cat([batch.plates[named[0]].indices for batch in batches]).argsort()
    # Off the guide's centre, where a start at zero would hide which latent meets which row.
    point = feeding.point + 0.05 * torch.arange(1, 1 + len(feeding.point)).to(feeding.point).sin()

    def density(program: Program) -> float:
        return float(batch_log_joint(feeding.layout, program, point))

    with suppress(*WRONG_ARGUMENTS), seeded(0):
        args = joined([b.program.args for b in batches], [b.count for b in batches], order)
        whole = feeding.batch(args)
        together = density(replace(whole.program, data="all", indices={}))
        apart = sum(weight * density(program) for program, weight in passage.steps())
        is_same = abs(together - apart) <= _AUDIT_NATS + _AUDIT_SHARE * abs(apart)
        if is_same and whole.factor == 1 and not whole.skips_rows:
            return whole
    return None
