"""What `fit` and `check` share: their settings, reading the model, and making a result."""

import copy
import math
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from pyro import poutine
from pyro.poutine import Trace
from torch import Tensor

from .. import arguments
from ..density.target import UNTAPED
from ..family.modules import Family
from ..family.normal import widest_dtype
from ..guide import guide_for
from ..guide.approximation import Approximation, plate_rows
from ..memory import check_room
from ..model.assumptions import check_states
from ..model.improper import flat_direction
from ..model.isolation import plain_shapes
from ..model.layout import Layout
from ..model.parameters import ModelParameters
from ..model.precision import saturated_sites
from ..model.program import Program
from ..model.reading import Reading
from ..model.shortcuts import AFTER_ERRORS, FAULTS, Dropped, in_words, is_in_shortcut
from ..model.validation import naming_arguments
from ..randomness import aside, seeded
from ..results.diagnostics import Diagnostics, UnreliableFitWarning
from ..results.labels import Labels
from ..results.record import DEFAULT_DRAWS
from ..results.result import FitResult
from ..sampling.checks import Problem
from ..sampling.draws import Draws
from ..strategies.attempt import Task
from ..strategies.monitor import Monitor
from ..variational.mixture import check_mixable
from ..variational.options import Options
from . import verdict
from .checked_reading import read_checked
from .choice import Choice, choose, improper
from .loop import follow_plan

# A subsampled model is run on all its rows if one draw touches no more numbers than this.
_FULL_DATA_ELEMENTS = 1_000_000
# An argument with more numbers is too large for a result to keep a copy of.
_MAX_COPIED = 2**25
# In nats: by how much rounding to float32 may move the log density, at the median of so many draws.
_MAX_ROUNDING, _ROUNDED = 1.0, 16
# The checks need this many draws, however few are wanted. More than the second cannot be weighed.
_FEWEST_DRAWS, _MOST_DRAWS = 200, 10**7
# Of the draws, while they are made.
_COPIES = 3
# The share of a fit's work that its audit may add, and the fewest and the most draws for that.
_AUDIT_SHARE, _FEWEST_AUDITED, _MOST_AUDITED = 0.02, 4, 48


class Solution(NamedTuple):
    approximation: Approximation
    draws: Draws | None
    diagnostics: Diagnostics


@dataclass(frozen=True)
class Run:
    """One call's settings, and the model's own parameters."""

    count: int
    seed: int
    correction: str | None
    max_seconds: float | None
    parameters: ModelParameters = field(default_factory=ModelParameters)
    labels: Labels = field(default_factory=Labels)

    @classmethod
    def checked(
        cls, num_samples: int, seed: int | None, correction: str | None, max_seconds: float | None
    ) -> "Run":
        arguments.check_count("num_samples", num_samples, most=_MOST_DRAWS)
        arguments.check_choice("correction", correction, ("auto", "importance", "mcmc", None))
        if max_seconds is not None:
            arguments.check_positive("max_seconds", max_seconds)
        seed = arguments.checked_seed(int(torch.randint(2**31, ())) if seed is None else seed)
        return cls(int(num_samples), seed, correction, max_seconds)

    @contextmanager
    def isolated(self, progress: bool) -> Iterator[Monitor]:
        """Nothing inside touches the user's parameter store or random state."""
        with (
            closing(Monitor(progress, self.max_seconds)) as monitor,
            seeded(self.seed),
            torch.inference_mode(False),
            plain_shapes(),
            self.parameters.active(),
            torch.no_grad(),
        ):
            yield monitor

    def read(
        self, program: Program, options: Options, monitor: Monitor, is_whole: bool = False
    ) -> Task:
        """The task of fitting the model's density."""
        call = program.args, program.kwargs
        with poutine.block():
            program = replace(program, indices=plate_rows(options.create_plates, *call))
        limit = math.inf if is_whole or options.needs_all_rows else _FULL_DATA_ELEMENTS
        with naming_arguments(program):
            reading = read_checked(program.differentiable(), options, limit, self.parameters)
        reading.target.budget = monitor.budget
        size = self.count * reading.view.layout.size * reading.view.point.element_size()
        if self.count > DEFAULT_DRAWS and self.correction is not None:
            check_room(_COPIES * size, f"num_samples={self.count:,}", "Ask for fewer draws")
        if options.copula == "mixture":
            check_mixable(reading)
        if reading.target.why_slow and not monitor.elbo_trace:
            monitor.progress.say(verdict.slow_notice(reading.target.why_slow))

        def approximation(layout: Layout, family: Family) -> Approximation:
            return Approximation(program.model, options, layout, family, call)

        like = reading.view.point
        is_fp32 = like.dtype != widest_dtype(like.device) and not reading.obstacle
        count = max(self.count, _FEWEST_DRAWS)
        task = Task(reading, options, count, self.correction, monitor, approximation, is_fp32)
        return task._replace(threads=torch.get_num_threads())

    def solve(self, task: Task) -> Solution:
        """The best attempt, in the user's dtype even if it was made in float64."""
        task, (attempt, judged, reports) = self._audited(task)
        family, draws, reading = attempt.family, attempt.draws, attempt.components[0].reading
        approximation = task.approximation(attempt.layout, family)
        if reading.view.program.in_float64:
            points = verdict.some_points(family.forward(), draws)
            approximation = replace(approximation, family=copy.deepcopy(family).float())
            draws = draws and replace(draws, points=draws.points.float())
            if lost := _lost_in_float32(reading, points, approximation):
                judged = judged._replace(problems=[lost, *judged.problems])
        if draws and task.num_samples == _FEWEST_DRAWS:
            draws = draws.thinned(self.count)
        return Solution(approximation, draws, verdict.diagnose(task, attempt, judged, reports))

    def _audited(self, task: Task) -> tuple[Task, Choice]:
        """It fits again with fewer shortcuts if one fails, or differs from Pyro at the draws."""
        errors, deadline = list[Exception](), task.monitor.deadline
        while True:
            task.monitor.budget.spent, task.monitor.deadline = 0.0, deadline
            try:
                choice = self._chosen(task)
                if (dropped := _needed_at_draws(choice, task.monitor.budget.spent)) is None:
                    return task, choice
            except FAULTS as error:
                errors.append(error)
                # It may be the model's own, so the steps are long ones.
                left = [each for each in task.reading.plainer if each in AFTER_ERRORS]
                if not (is_in_shortcut(error) and left):
                    raise errors[0] from errors[0].__cause__
                dropped = left[0]
            task.monitor.progress.say(f"Fitting again without {in_words(dropped)}.")
            task.monitor.deadline = math.inf
            afresh = task.resumption._replace(kept=None)  # those draws are of the other density
            task = task._replace(reading=task.reading.without(dropped), resumption=afresh)

    def _chosen(self, task: Task) -> Choice:
        def in_float64() -> Task:
            program = replace(task.reading.prototype.program, in_float64=True)
            reading = self.read(program, task.options, task.monitor, is_whole=True).reading
            return task._replace(reading=reading, may_use_float64=False)

        deadline, task.monitor.deadline = task.monitor.deadline, math.inf
        if (direction := flat_direction(task.reading)) is not None:
            return improper(task, direction)
        task.monitor.deadline = deadline
        return choose(task, follow_plan(task, in_float64), self.max_seconds)

    def result(self, trace: Trace | None, solution: Solution, monitor: Monitor) -> FitResult:
        """It warns, on behalf of the user's own call, if the draws are not reliable."""
        approximation, draws, diagnostics = solution
        approximation.family.zero_grad()
        assert approximation.call is not None
        approximation = replace(approximation, call=(call := _copied(approximation.call)))
        result = FitResult(
            guide=guide_for(approximation, trace),
            diagnostics=diagnostics,
            elbo_trace=tuple(monitor.elbo_trace),
            call=call,
            parameters=self.parameters,
            draws=draws,
            num_samples=self.count,
            seed=self.seed,
            labels=self.labels,
            is_new=True,
        )
        if not diagnostics.reliable:
            arguments.warn_caller(diagnostics.verdict, UnreliableFitWarning)
        return result


def _copied(value: Any) -> Any:
    """So that a result keeps its data when the caller writes new ones over them."""
    if type(value) in (tuple, list):
        return type(value)(map(_copied, value))
    if type(value) is dict:
        return {key: _copied(item) for key, item in value.items()}
    if type(value) is Tensor and not value.requires_grad and value.numel() <= _MAX_COPIED:
        return value.clone()
    is_table = type(value) in (np.ndarray, pd.DataFrame, pd.Series)
    return value.copy() if is_table and value.size <= _MAX_COPIED else value


def _needed_at_draws(choice: Choice, work: float) -> Dropped | None:
    """What must be dropped for the density to be Pyro's at the draws; None if it is already."""
    attempt, reading = choice.attempt, choice.attempt.components[0].reading
    if not choice.is_judged:
        return None
    count = int(_AUDIT_SHARE * work / reading.joint.work(1, UNTAPED))
    with aside():
        points = verdict.some_points(attempt.family.forward(), attempt.draws)
        if not reading.obstacle:
            check_states(reading.view, points)
    audited = reading.audited_at(points, min(max(count, _FEWEST_AUDITED), _MOST_AUDITED))
    return None if audited is reading else audited.view.program.dropped


def _lost_in_float32(reading: Reading, points: Tensor, narrow: Approximation) -> Problem | None:
    """Whether the user's dtype cannot hold these draws, which are in float64."""
    sites, few = saturated_sites(narrow.bound().readout, points.float()), points[:_ROUNDED]
    moves = (reading.joint(few) - reading.joint(few.float().double())).abs()
    if not sites and moves.nan_to_num(0.0).median() < _MAX_ROUNDING:
        return None
    remedy = (
        "Check that the posterior is proper; if it is, rescale the site, or make the data and "
        "torch's default dtype float64"
    )
    return Problem("the draws reach the limits of float32", sites, remedy)


def conclude(monitor: Monitor, diagnostics: Diagnostics) -> None:
    """The last words of the progress line."""
    tried = [each.strategy for each in diagnostics.attempts]
    how = f", by {tried[-1]}" if tried else ""
    after = f", after {' and '.join(tried)}" if tried else ""
    monitor.progress.stage(f"Reliable{how}" if diagnostics.reliable else f"Not reliable{after}")
