"""The way through a minibatched model's rows: in one call where that can be had, and in batches."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal

import torch

from ...model.batch_density import batch_log_joint, work_of
from ...model.joining import joined, unscaled
from ...model.program import Program
from ...model.subsampling import Batch, Subsampling
from ...randomness import seeded
from .batches import WRONG_ARGUMENTS, Batches, covering, misfit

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
TOO_LARGE = (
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
class BatchPlan:
    """`steps` gives programs whose densities, with their weights, sum to that of the `extent`.

    That is "all" rows; a "random" batch, which is another on each run; "one" given batch; or
    "none" that is known. `whole` is the call on all rows, unless there is a reason `why_not`.
    """

    subsampling: Subsampling
    first: Batch
    extent: Extent
    steps: Callable[[], Iterator[tuple[Program, float]]]
    # The numbers that one draw touches in one step as it was trained, and such steps in all rows.
    work: int
    length: float
    whole: Program | None = None
    why_not: Why | None = None


def _begun(subsampling: Subsampling, first: Batch) -> BatchPlan:
    work = work_of(
        subsampling.layout, subsampling.as_written(first.program.args), subsampling.point
    )
    length = first.factor * math.prod(r.size / len(r.indices) for r in subsampling.picked.values())
    return BatchPlan(subsampling, first, "all", lambda: iter([(first.program, 1.0)]), work, length)


def of_one_call(subsampling: Subsampling, batch: Batch, extent: Extent) -> BatchPlan:
    """Where the call does not reach all rows."""
    plan = replace(_begun(subsampling, batch), extent=extent, why_not=_NOT_ALL_ROWS[extent])
    if extent != "random":
        return plan
    return replace(plan, steps=lambda: iter([(subsampling.as_written(batch.program.args), 1.0)]))


def _is_affordable(subsampling: Subsampling, work: float) -> bool:
    return work * subsampling.layout.size**0.5 <= _FULL_WORK


def of_all_rows(subsampling: Subsampling, batch: Batch, *, is_lifted: bool) -> BatchPlan:
    """The posterior is sought if that is affordable, or the limit on its cost `is_lifted`."""
    if not subsampling.is_flexible:
        return of_one_call(subsampling, batch, "random")
    plan = (
        _in_pieces(_begun(subsampling, batch)) if subsampling.picked else _begun(subsampling, batch)
    )
    if is_lifted or (_may_afford(plan) and _can_afford(subsampling, batch.program)):
        return replace(
            plan, whole=Program(subsampling.model, batch.program.args, subsampling.kwargs)
        )
    return replace(plan, why_not=TOO_LARGE)


def _may_afford(plan: BatchPlan) -> bool:
    """By one batch, before the model is run on all rows."""
    return _is_affordable(plan.subsampling, plan.work * plan.length / _OVERCOUNT)


def _can_afford(subsampling: Subsampling, program: Program) -> bool:
    return _is_affordable(subsampling, work_of(subsampling.layout, program, subsampling.point))


def _in_pieces(plan: BatchPlan) -> BatchPlan:
    """Through the longest plate whose rows Pyro picks."""
    program = plan.first.program
    name, rows = max(plan.subsampling.picked.items(), key=lambda item: item[1].size)
    count = min(plan.work * plan.length / _BATCH_WORK, rows.size / len(rows.indices))

    def steps() -> Iterator[tuple[Program, float]]:
        for piece in program.indices[name].tensor_split(math.ceil(count)):
            yield replace(program, indices={**program.indices, name: piece}), len(piece) / rows.size

    return replace(plan, steps=steps)


def of_batches(subsampling: Subsampling, batches: Batches, *, is_lifted: bool) -> BatchPlan:
    """It raises unless they cover every row once."""
    found = covering(subsampling, batches)
    first = next(found)
    try:
        plan = _begun(subsampling, first)
    except WRONG_ARGUMENTS as error:
        raise misfit(0, error) from error
    may_join = is_lifted or _may_afford(plan)
    kept, share, count = [first], 1 / first.factor, 1
    for batch in found:
        share, count = share + 1 / batch.factor, count + 1
        kept += [replace(batch, visits={})] * may_join
    if count == 1:
        return of_all_rows(subsampling, first, is_lifted=is_lifted)

    def steps() -> Iterator[tuple[Program, float]]:
        """Weighted so that the prior counts once, and all rows alike."""
        for batch in kept if may_join else covering(subsampling, batches):
            yield batch.program, 1 / batch.factor / share

    plan = replace(plan, steps=steps)
    if not subsampling.is_flexible:
        return replace(plan, why_not=_NOT_ALL_ROWS["random"])
    if not may_join:
        return replace(plan, why_not=TOO_LARGE)
    if (whole := _audited(plan, kept, share)) is None:
        return replace(plan, why_not=_UNJOINABLE)
    on_all_rows = replace(whole, data="all", in_float64=subsampling.layout.in_float64)
    if not is_lifted and not _can_afford(subsampling, on_all_rows.differentiable()):
        return replace(plan, why_not=TOO_LARGE)
    return replace(plan, whole=whole)


def _audited(plan: BatchPlan, batches: Sequence[Batch], share: float) -> Program | None:
    """The batches as one call, if that has the density that they have together.

    By the model's scales they hold a `share` of the rows, which a short last batch may take past 1.
    """
    subsampling, order = plan.subsampling, None
    if named := [name for name in plan.first.plates if name not in subsampling.scaling]:
        order = torch.cat([batch.plates[named[0]].indices for batch in batches]).argsort()
    # Off the guide's centre, where a start at zero would hide which latent meets which row.
    point = (
        subsampling.point
        + 0.05 * torch.arange(1, 1 + len(subsampling.point)).to(subsampling.point).sin()
    )

    def density(program: Program) -> float:
        return float(batch_log_joint(subsampling.layout, program, point))

    with suppress(*WRONG_ARGUMENTS), seeded(0):
        args = joined([b.program.args for b in batches], [b.count for b in batches], order)
        whole = subsampling.batch(args)
        if any(not r.is_whole for n, r in whole.plates.items() if n not in subsampling.scaling):
            return None
        by_hand = whole.factor if whole.is_scaled_by_hand else 1.0
        model = (
            unscaled(subsampling.model, by_hand * share) if whole.factor > 1 else subsampling.model
        )
        together = density(replace(whole.program, model=model, data="all", indices={}))
        apart = sum(weight * density(program) for program, weight in plan.steps())
        if abs(together - apart) <= _AUDIT_NATS + _AUDIT_SHARE * abs(apart):
            model = unscaled(subsampling.model, by_hand) if whole.factor > 1 else subsampling.model
            return Program(model, args, subsampling.kwargs)
    return None
