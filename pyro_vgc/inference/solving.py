"""What `fit` and `check` share: their settings, reading the model, and running the stages."""

import math
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro import poutine
from pyro.poutine import Trace
from torch import Tensor

from .. import arguments
from ..guide import guide_for
from ..guide.approximation import Approximation, plate_rows
from ..guide.build import build_family
from ..guide.options import Options
from ..model.batching import MODEL_FAILURES
from ..model.isolation import plain_shapes
from ..model.parameters import ModelParameters
from ..model.program import Program
from ..model.prototype import NothingToFit, Prototype, read_model
from ..model.reading import Reading, read_density, search_points
from ..numerics.random import seeded
from ..numerics.start import Start, fallback_gaussian
from ..numerics.terrain import Terrain
from ..results.diagnostics import Diagnostics, UnreliableFitWarning
from ..results.draws import Draws
from ..results.result import FitResult
from . import verdict
from .approximate import Variational, started
from .correct import Correction
from .job import Job
from .monitor import Monitor, OutOfTime
from .rounding import NeedsFloat64, can_widen, check_rounding, lost_in_float32, narrowed
from .stages import run_stages
from .weigh import Weights

# A subsampled model is run on all its rows if one draw touches no more numbers than this.
_FULL_DATA_ELEMENTS = 1_000_000
# An argument with more numbers is too large for a result to keep a copy of.
_MAX_COPIED = 2**25


class Solution(NamedTuple):
    approximation: Approximation
    draws: Draws | None
    diagnostics: Diagnostics


@dataclass(frozen=True)
class Run:
    """One call's settings, and the model's own parameters."""

    count: int
    seed: int
    max_seconds: float | None
    parameters: ModelParameters = field(default_factory=ModelParameters)

    @classmethod
    def checked(
        cls, num_samples: int, seed: int | None, correction: str | None, max_seconds: float | None
    ) -> "Run":
        arguments.check_count("num_samples", num_samples)
        arguments.check_choice("correction", correction, ("auto", "importance", "mcmc", None))
        if max_seconds is not None:
            arguments.check_positive("max_seconds", max_seconds)
        seed = arguments.checked_seed(int(torch.randint(2**31, ())) if seed is None else seed)
        return cls(int(num_samples), seed, max_seconds)

    @contextmanager
    def apart(self, progress: bool) -> Iterator[Monitor]:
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
    ) -> tuple[Reading, Approximation]:
        """The model's density, and a family for it that has yet to start."""
        call = program.args, program.kwargs
        with poutine.block():
            program = replace(program, indices=plate_rows(options.create_plates, *call))
        prototype = _read_somehow(program.differentiable(), options)
        if not prototype.layout.size:
            raise NothingToFit
        family = build_family(prototype.layout, options, prototype.like)
        limit = math.inf if is_whole or options.needs_all_rows else _FULL_DATA_ELEMENTS
        reading = read_density(prototype, options.init_loc_fn, limit, self.parameters)
        reading.target.on_chunk = monitor.tick
        if reading.target.why_slow and not monitor.elbo_trace:
            monitor.progress.say(verdict.slow_notice(reading.target.why_slow))
        return reading, Approximation(
            program.model, options, reading.prototype.layout, family, call
        )

    def solve(self, job: Job) -> Solution:
        """In the user's dtype, though the stages go on in float64 if rounding stops them."""
        view = job.reading.view
        if not view.program.in_float64:
            try:
                may_widen = can_widen(view.point) and not job.reading.obstacle
                return self._solve(job._replace(may_widen=may_widen))
            except NeedsFloat64:
                program = replace(job.reading.prototype.program, in_float64=True)
            reading, blank = self.read(program, job.blank.options, job.monitor, is_whole=True)
            hints = None if job.hints is None else job.hints.double()
            job = job._replace(
                reading=reading,
                blank=replace(blank, call=job.blank.call),
                hints=hints,
                earlier=None,
            )
            job.monitor.forget()
        return self._solve(job)

    def _solve(self, job: Job) -> Solution:
        """The best that the stages reach, even if they are stopped."""
        reading, monitor = job.reading, job.monitor
        try:
            judged = run_stages(job)
            if judged.problems and job.may_widen and (best := monitor.latest(Variational)):
                start, fit = monitor.latest(Start), best.approximation.family.forward()
                check_rounding(reading, fit, start and start.gaussian, is_in_trouble=True)
        except KeyboardInterrupt:
            judged = verdict.stopped("was interrupted")
        except OutOfTime:
            judged = verdict.stopped(f"reached max_seconds={self.max_seconds:g}")
        monitor.deadline = math.inf
        best = monitor.latest(Variational) or _unrefined(job, monitor.latest(Start))
        fix = monitor.latest(Correction) or Correction()
        approximation, draws = best.approximation, fix.draws
        if reading.view.program.in_float64:
            points = verdict.some_points(approximation.family.forward(), draws)
            approximation, draws = narrowed(approximation, draws)
            if lost := lost_in_float32(reading, points, approximation):
                judged = judged._replace(problems=[lost, *judged.problems])
        diagnostics = verdict.diagnose(reading, best, monitor.latest(Weights), fix, judged)
        return Solution(approximation, draws, diagnostics)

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
            terrain=monitor.latest(Terrain),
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
    return value.copy() if type(value) is np.ndarray and value.size <= _MAX_COPIED else value


def _read_somehow(program: Program, options: Options) -> Prototype:
    """A matrix may be positive definite, or a density finite, only in float64."""
    try:
        return read_model(program, init_loc_fn=options.init_loc_fn)
    except MODEL_FAILURES:
        with suppress(*MODEL_FAILURES):
            if torch.get_default_dtype() == torch.float32 and not program.in_float64:
                wide = replace(program, in_float64=True)
                return read_model(wide, init_loc_fn=options.init_loc_fn)
        raise


def _unrefined(job: Job, start: Start | None) -> Variational:
    gaussian = start.gaussian if start else fallback_gaussian(*search_points(job.reading.view, 1))
    return started(job.reading, job.blank, gaussian)
