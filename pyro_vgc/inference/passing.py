"""The way through a minibatched model's rows: in one call where that can be had, and in batches."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal

import torch

from ..model.batch_density import batch_log_joint, work_of
from ..model.feeding import Batch, Feeding
from ..model.joining import joined, unscaled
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

Extent = Literal["all", "random", "one", "none"]
Why = tuple[str, str]
_TOO_LARGE = (
    "that would take long on so many rows and latents",
    "To compare it anyway, pass max_seconds",
)
_UNJOINABLE = (
    "the batches could not be joined into one call with the same density",
    "To compare it, pass the model's arguments on all rows",
)
_GIVE_ROWS = "Pass batches=, such as the DataLoader, or the model's arguments on all rows"
_NOT_ALL_ROWS = {
    "random": ("the model draws its own minibatches", "To compare it, let the model take all rows"),
    "one": ("the arguments hold only some of the rows", _GIVE_ROWS),
    "none": ("it keeps only the data of its first call, which may be one batch", _GIVE_ROWS),
}


@dataclass(frozen=True)
class Passage:
    """`steps` gives programs whose densities, with their weights, sum to that of the `extent`.

    That is "all" rows; a "random" batch, which is another on each run; "one" given batch; or
    "none" that is known. `whole` is the call on all rows, unless there is a reason `why_not`.
    """

    feeding: Feeding
    first: Batch
    extent: Extent
    steps: Callable[[], Iterator[tuple[Program, float]]]
    # The numbers that one draw touches in one step as it was trained, and such steps in all rows.
    work: int
    length: float
    whole: Program | None = None
    why_not: Why | None = None


def _begun(feeding: Feeding, first: Batch) -> Passage:
    work = work_of(feeding.layout, feeding.as_written(first.program.args), feeding.point)
    length = first.factor * math.prod(r.size / len(r.indices) for r in feeding.picked.values())
    return Passage(feeding, first, "all", lambda: iter([(first.program, 1.0)]), work, length)


def of_one_call(feeding: Feeding, batch: Batch, extent: Extent) -> Passage:
    """Where the call does not reach all rows."""
    passage = replace(_begun(feeding, batch), extent=extent, why_not=_NOT_ALL_ROWS[extent])
    if extent != "random":
        return passage
    return replace(passage, steps=lambda: iter([(feeding.as_written(batch.program.args), 1.0)]))


def _is_affordable(feeding: Feeding, work: float) -> bool:
    return work * feeding.layout.size**0.5 <= _FULL_WORK


def of_all_rows(feeding: Feeding, batch: Batch, *, is_lifted: bool) -> Passage:
    """The posterior is sought if that is affordable, or the limit on its cost `is_lifted`."""
    if not feeding.is_flexible:
        return of_one_call(feeding, batch, "random")
    passage = _in_pieces(_begun(feeding, batch)) if feeding.picked else _begun(feeding, batch)
    if is_lifted or (_may_afford(passage) and _can_afford(feeding, batch.program)):
        return replace(passage, whole=Program(feeding.model, batch.program.args, feeding.kwargs))
    return replace(passage, why_not=_TOO_LARGE)


def _may_afford(passage: Passage) -> bool:
    """By one batch, before the model is run on all rows."""
    return _is_affordable(passage.feeding, passage.work * passage.length / _OVERCOUNT)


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
    may_join = is_lifted or _may_afford(passage)
    kept, share, count = [first], 1 / first.factor, 1
    for batch in found:
        share, count = share + 1 / batch.factor, count + 1
        kept += [replace(batch, visits={})] * may_join
    if count == 1:
        return of_all_rows(feeding, first, is_lifted=is_lifted)

    def steps() -> Iterator[tuple[Program, float]]:
        """Weighted so that the prior counts once, and all rows alike."""
        for batch in kept if may_join else covering(feeding, batches):
            yield batch.program, 1 / batch.factor / share

    passage = replace(passage, steps=steps)
    if not feeding.is_flexible:
        return replace(passage, why_not=_NOT_ALL_ROWS["random"])
    if not may_join:
        return replace(passage, why_not=_TOO_LARGE)
    if (whole := _audited(passage, kept, share)) is None:
        return replace(passage, why_not=_UNJOINABLE)
    on_all_rows = replace(whole, data="all", in_float64=feeding.layout.in_float64)
    if not is_lifted and not _can_afford(feeding, on_all_rows.differentiable()):
        return replace(passage, why_not=_TOO_LARGE)
    return replace(passage, whole=whole)


def _audited(passage: Passage, batches: Sequence[Batch], share: float) -> Program | None:
    """The batches as one call, if that has the density that they have together.

    By the model's scales they hold a `share` of the rows, which a short last batch may take past 1.
    """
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
        if any(not r.is_whole for n, r in whole.plates.items() if n not in feeding.scaling):
            return None
        by_hand = whole.factor if whole.is_scaled_by_hand else 1.0
        model = unscaled(feeding.model, by_hand * share) if whole.factor > 1 else feeding.model
        together = density(replace(whole.program, model=model, data="all", indices={}))
        apart = sum(weight * density(program) for program, weight in passage.steps())
        if abs(together - apart) <= _AUDIT_NATS + _AUDIT_SHARE * abs(apart):
            model = unscaled(feeding.model, by_hand) if whole.factor > 1 else feeding.model
            return Program(model, args, feeding.kwargs)
    return None
