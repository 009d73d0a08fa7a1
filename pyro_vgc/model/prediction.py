"""Running the model at other arguments, with the fitted latents."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from pyro.poutine.mask_messenger import MaskMessenger
from torch import Tensor

from ..arguments import warn_caller
from . import density
from .audit import extreme_rows
from .batching import MODEL_FAILURES
from .discrete import draw_states, finite_terms
from .enumeration import Enumerate
from .keeping import Plan, Refused, listed
from .layout import choose_feasible
from .program import Program, Visit, skips_rows
from .ranges import ranges_of
from .readout import Readout
from .site_audit import faithful_program
from .supports import is_batched

_AUDITED = 3

Reader = Callable[[dict[str, Visit]], dict[str, Tensor]]


class _Predicting(MaskMessenger):
    """`poutine.get_mask()` is False, as under `Predictive`, and sites keep their own masks."""

    def __init__(self) -> None:
        super().__init__(False)

    def _process_message(self, msg: Any) -> None:
        if msg["type"] == "inspect":
            super()._process_message(msg)


class Predictor:
    """`readout` is of the model as it was fitted, and `program` has the new arguments.

    With `scored`, the data and these factors are there to be scored, and inform no draw.
    """

    def __init__(
        self,
        readout: Readout,
        program: Program,
        redraw: Any,
        extend: Any,
        scored: Collection[str] | None = None,
    ) -> None:
        self.readout, self.scored, fitted = readout, scored, readout.visits
        self.examples = {
            name: value[0]
            for name, value in readout.values(readout.example[None], deterministic=False).items()
        }
        for name in readout.names("enumerated"):
            if not skips_rows({name: (visit := fitted[name])}):
                self.examples[name] = visit.in_row_order(visit.value, len(visit.fn.event_shape))
        padded = [name for name, site in readout.layout.sites.items() if site.is_padded]
        lists = listed("redraw", redraw, fitted), listed("extend", extend, fitted)
        layout = readout.layout
        program = replace(program, data="all", in_float64=layout.in_float64, dropped=layout.dropped)
        self._is_audited = False
        try:
            try:
                self.plan = Plan(fitted, self.examples, padded, *lists)
                self.program, trial = program, self._trial(program)
            except (*MODEL_FAILURES, IndexError):  # the model may have its batch size built in
                self.plan = Plan(fitted, self.examples, padded, *lists)
                trial = self._trial(program := replace(program, data="as written"))
                self.program = program.pinned(trial)
            self.plan.settle(trial)
            self._read(trial)
        except Refused as refusal:
            raise ValueError(str(refusal)) from None

    @property
    def _handlers(self) -> list[MaskMessenger]:
        return [_Predicting()] if self.scored is None else []

    def _trial(self, program: Program) -> dict[str, Visit]:
        def choose(visit: Visit) -> None:
            self.plan.try_site(visit)
            if visit.message["value"] is None and visit.is_hidden:
                choose_feasible(visit, torch.zeros)

        return program.run(choose, self._handlers, self.plan.try_site)

    def _read(self, trial: dict[str, Visit]) -> None:
        kept, self.trial = self.plan.kept, trial
        self.whole = {name for name, own in kept.items() if own.mask is None}
        self.fresh = [
            name
            for name, visit in trial.items()
            if visit.role in ("latent", "enumerated") and name not in self.whole
        ]
        given = self.plan.values.keys() - set(self.readout.enumerated) - self.plan.extend
        self.reported = [
            name
            for name, visit in trial.items()
            if not visit.is_hidden and not (name in given and name in self.whole)
        ]
        self.nesting = -min((f.dim for v in trial.values() for f in v.frames), default=0)
        self.ranges = [own for name in self.fresh for own in ranges_of(trial[name])]
        states = [name for name in self.fresh if trial[name].role == "enumerated"]
        has_data = any(visit.role in ("observed", "factor") for visit in trial.values())
        self.infers = bool(states) and has_data and self.scored is None
        asked = [n for n in self.fresh if n in self.plan.redraw | self.plan.extend]
        continuous = [name for name in asked if trial[name].role == "latent"]
        for name in (n for n in self.fresh if n in self.readout.observed):
            shape, was = trial[name].fn.batch_shape, self.readout.observed[name].fn.batch_shape
            if len(shape) == len(was) + 1 > 1 and shape[0] == shape[1] > 1:
                warn_caller(
                    f"site {name!r} now has shape {tuple(shape)}, which pairs every row with every "
                    "other. If an input is a column, squeeze(-1) it."
                )
        if continuous:
            self._check_unweighed(continuous, states)

    def _check_unweighed(self, continuous: Sequence[str], states: Sequence[str]) -> None:
        """New continuous elements follow their own distribution, whatever else depends on them."""
        runs = [self._run(self.examples, {}, masked=False) for _ in range(2)]
        for name, visit in runs[0].items():
            if visit.role == "factor" and name in runs[1] and name not in (self.scored or ()):
                one, other = (density.log_prob(run[name]) for run in runs)
                if not torch.equal(one, other):
                    warn_caller(
                        f"factor {name!r} depends on new draws of {continuous}, which take no "
                        "account of it. If it is part of their prior, fit again with the new "
                        "elements included."
                    )
        if self.infers and any(visit.role == "observed" for visit in self.trial.values()):
            raise Refused(
                f"site {states[0]!r} cannot be inferred from new data while site {continuous[0]!r} "
                "is drawn afresh. Pass None for the data, or fit again with them included."
            )

    def _run(
        self, values: Mapping[str, Tensor], states: Mapping[str, Tensor], masked: bool = True
    ) -> dict[str, Visit]:
        def choose(visit: Visit) -> None:
            if visit.name in states:
                visit.message["value"] = states[visit.name].reshape(visit.fn.shape())
            elif kept := self.plan.kept.get(visit.name):
                visit.message["value"] = kept.draw(visit, values[visit.name])
            elif visit.is_hidden:
                choose_feasible(visit, torch.zeros)

        return self.program.run(choose, self._handlers * masked, choose)

    def _inferred(self, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The new states given the call's data, and given whatever is kept."""

        def choose(visit: Visit) -> None:
            if visit.name in self.whole:
                visit.message["value"] = self.plan.kept[visit.name].rows(visit, values[visit.name])

        visits = self.program.run(choose, [Enumerate(first_available_dim=-1 - self.nesting)])
        terms = finite_terms(
            {n: v for n, v in visits.items() if v.role != "latent" or n in self.whole}
        )
        for name, kept in self.plan.kept.items():
            if name in visits and (visit := visits[name]).role == "enumerated":
                events = (-1,) * len(visit.fn.event_shape)
                is_same = visit.value == kept.rows(visit, values[name])
                is_kept = torch.ones(()).to(is_same) if kept.mask is None else kept.where(visit)
                for dim in events:
                    is_same = is_same.all(dim)
                    is_kept = is_kept.all(dim) if is_kept.dim() else is_kept
                terms[name] = torch.where(is_kept, is_same.to(terms[name]).log(), terms[name])
        return draw_states(visits, terms)

    def _one(self, read: Reader, point: Tensor, *own: Tensor) -> dict[str, Tensor]:
        values = dict(zip(self.plan.kept, own, strict=True))
        visits = self._run(values, self._inferred(values) if self.infers else {})
        for name in self.fresh if is_batched(point) else ():
            if not is_batched(visits[name].value):
                raise RuntimeError(f"site {name!r} would get the same noise in every draw")
        holds = [own.read(visits[own.site]).holds(visits[own.site]) for own in self.ranges]
        return read(visits) | {"": torch.stack(holds) if holds else point.new_ones(0).bool()}

    def _held(self, program: Program, _: Tensor, *own: Tensor) -> dict[str, Visit]:
        """A run in which whatever would be drawn is as it was in the trial."""
        values = dict(zip(self.plan.kept, own, strict=True))

        def choose(visit: Visit) -> None:
            if visit.name in self.whole:
                visit.message["value"] = self.plan.kept[visit.name].rows(visit, values[visit.name])
            elif visit.name in self.trial:
                visit.message["value"] = self.trial[visit.name].value

        return program.run(choose, self._handlers, choose)

    def __call__(self, points: Tensor) -> dict[str, Tensor]:
        """By site, with the shapes that Pyro's `Predictive` gives."""
        found = self.map(lambda run: {name: run[name].value for name in self.reported}, points)
        leading = {n: self.nesting - len(self.trial[n].fn.batch_shape) for n in found}
        return {
            name: value.reshape(len(points), *[1] * leading[name], *value.shape[1:])
            for name, value in found.items()
        }

    def map(self, read: Reader, points: Tensor, strict: bool = True) -> dict[str, Tensor]:
        """Of one run for each point. Unless `strict`, one that fails gives NaN."""
        readout, kept = self.readout, self.plan.kept
        values = readout.values(points, deterministic=False)
        if not kept.keys() <= values.keys():
            for name, state in readout.states(points).items():
                if name in kept:
                    visit = readout.visits[name]
                    values[name] = visit.in_row_order(state, len(visit.fn.event_shape))
        inputs = [points, *(values[name] for name in kept)]
        examples = [readout.example, *(self.examples[name] for name in kept)]
        if not self._is_audited and len(points) > 1:
            rows, self._is_audited = extreme_rows(points, _AUDITED), True
            self.program = faithful_program(self.program, self._held, [x[rows] for x in inputs])
        found = readout.apply(
            partial(self._one, read),
            inputs,
            examples,
            self.trial,
            strict=strict,
            program=self.program,
        )
        for own, holds in zip(self.ranges, found.pop("").all(0), strict=True):
            if strict and not holds:
                raise ValueError(
                    f"{own.describe(self.trial[own.site])} is out of its range for some draws at "
                    "these arguments. Predict nearer to the data, or constrain it in the model."
                )
        return found
