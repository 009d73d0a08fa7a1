"""Deciding when the guide must run the model to know its sites."""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from ..model.layout import Layout, Site
from ..model.program import Call, Program, Visit, accepts
from ..model.stand_in import stand_in_model

Purpose = Literal["training", "predicting", "drawing"]
FreeOf = Callable[[Site, Visit], Tensor]

# Running the model is a sizeable share of a step. Once this many steps have agreed on its sites,
# only every `_PERIOD`-th looks again, or one whose arguments are of a new kind.
_TRUST_AFTER = 32
_PERIOD = 10
_KINDS_KEPT, _ENTRIES = 8, 16


class _Record(NamedTuple):
    """A whole run of the model, with its arguments and their versions."""

    kind: Any
    inputs: list[tuple[Any, int]]
    visits: dict[str, Visit]

    def is_of(self, inputs: list[Any]) -> bool:
        return len(inputs) == len(self.inputs) and all(
            new is old and version_of(new) == version
            for new, (old, version) in zip(inputs, self.inputs, strict=True)
        )


class ModelWatch:
    """Repeats an earlier run of the model, but for what can have moved: supports and rows.

    Training and prediction also run the whole model now and then, to see that it has not changed.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.records: list[_Record] = []
        self.steps = 0

    def visit(
        self, program: Program, free_of: FreeOf, purpose: Purpose, first_call: Call | None = None
    ) -> tuple[Program, dict[str, Visit]]:
        """The guide's own sites, each with the value that `free_of` gives it, and their source.

        Where the model cannot run on these arguments and need not, the recorded supports serve,
        or else the arguments of the `first_call`.
        """
        try:
            return program, self._visit(program, free_of, purpose)
        except Exception:
            if purpose != "drawing" and accepts(program.model, program.args, program.kwargs):
                raise
            recorded = replace(program, model=stand_in_model(self.layout))
            first = (
                [replace(program, args=first_call[0], kwargs=first_call[1])] if first_call else []
            )
            for other in (recorded, *first):
                with suppress(ValueError):
                    return other, self._run(other, free_of, allow_new=True)
            raise

    def _visit(self, program: Program, free_of: FreeOf, purpose: Purpose) -> dict[str, Visit]:
        if torch.jit.is_tracing():  # nothing that moves may become a constant
            return self._whole_run(program, free_of, purpose)
        inputs = [program.model, *program.args, *program.kwargs.values()]
        kind = _kind([program.args, dict(program.kwargs), dict(program.indices)])
        record = next((record for record in self.records if record.kind == kind), None)
        is_same = record is not None and record.is_of(inputs)
        if not self.records or self._is_due(purpose, record is not None, is_same):
            visits = self._whole_run(program, free_of, purpose)
            # A subsampled sequential plate chooses which sites there are.
            is_fixed = all(r.dim is not None for v in visits.values() for r in v.rows.values())
            if is_fixed and len(visits) == len(self.layout.sites):
                new = _Record(kind, [(x, version_of(x)) for x in inputs], visits)
                self.records = [new, *(r for r in self.records[:_KINDS_KEPT] if r is not record)]
            return visits

        sites, known = self.layout.sites, (record or self.records[0]).visits
        # A bound can also move out of sight, as in a closure. Training sees that in its whole runs.
        is_trusted = is_same and purpose == "training"
        moved = [
            name
            for name, visit in known.items()
            if _may_have_moved(sites[name], visit, program, record is not None, is_trusted)
        ]
        visits = self._run(program, free_of, purpose != "training", moved) if moved else {}
        for name, visit in known.items():
            if name not in visits:
                assert visit.support is not None
                again = visits[name] = visit.copy()
                again.rows = {
                    n: replace(r, indices=program.indices[n]) for n, r in visit.rows.items()
                }
                again.take(visit.support, free_of(sites[name], again))
        return visits

    def _is_due(self, purpose: Purpose, is_known: bool, is_same: bool) -> bool:
        if purpose != "training":
            return purpose == "predicting" and not is_same
        self.steps += 1
        return not is_known or self.steps <= _TRUST_AFTER or not self.steps % _PERIOD

    def _whole_run(self, program: Program, free_of: FreeOf, purpose: Purpose) -> dict[str, Visit]:
        # In prediction a model may add sites, or stop before some.
        visits = self._run(program, free_of, allow_new=purpose == "predicting")
        if purpose != "predicting":
            self.layout.check_all_visited(visits)
        return visits

    def _run(
        self, program: Program, free_of: FreeOf, allow_new: bool, until: Collection[str] = ()
    ) -> dict[str, Visit]:
        choose = self.layout.chooser(program, free_of, allow_new=allow_new)
        visits = program.run(choose, until=until)
        return {name: visit for name, visit in visits.items() if visit.free is not None}


def _may_have_moved(
    site: Site, visit: Visit, program: Program, is_known: bool, is_trusted: bool
) -> bool:
    """`is_known` if the arguments are of the visit's kind, and `is_trusted` if its bounds stand."""
    if site.is_dependent or site.is_padded:
        return True
    if site.has_own_bounds and (visit.rows or not is_trusted):
        return True
    if not is_known:  # they may choose other rows
        return bool(site.plates)
    return not visit.rows.keys() <= program.indices.keys()


def revisit(visit: Visit, free: Tensor) -> Visit:
    """The same statement with another value."""
    assert visit.support is not None
    again = visit.copy()
    again.take(visit.support, free)
    return again


def _kind(value: Any) -> Any:
    """What of an argument may decide the model's sites. A float is seldom more than a weight."""
    if isinstance(value, Tensor):
        return tuple(value.shape)
    if isinstance(value, list | tuple):
        return len(value), [*map(_kind, value[:_ENTRIES])]
    if isinstance(value, dict):
        return len(value), [(key, _kind(value[key])) for key in islice(value, _ENTRIES)]
    return value if isinstance(value, int | str | None) else type(value)


def version_of(value: Any) -> int:
    """Changes when a tensor is written to in place."""
    return value._version if isinstance(value, Tensor) and not value.is_inference() else 0
