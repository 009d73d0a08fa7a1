"""`fit`: one call from a model to checked draws."""

import math
import warnings
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any

import torch
from pyro import poutine

from .. import arguments
from ..guide import guide_for
from ..guide.approximation import Approximation, plate_rows
from ..guide.build import build_family
from ..guide.options import Options
from ..model.parameters import ModelParameters
from ..model.program import Program
from ..model.prototype import read_model
from ..model.reading import Reading, read_density, search_points
from ..numerics.random import seeded
from ..numerics.start import Start, fallback_gaussian
from ..results.diagnostics import UnreliableFitWarning
from ..results.record import DEFAULT_DRAWS
from ..results.result import FitResult
from . import verdict
from .approximate import Variational, started
from .correct import Correction
from .job import Job
from .monitor import Monitor, OutOfTime
from .stages import run_stages
from .weigh import Weights

# A subsampled model is run on all its rows if one draw touches no more numbers than this.
_FULL_DATA_ELEMENTS = 1_000_000


def fit(
    model: Callable[..., Any],
    *args: Any,
    model_kwargs: Mapping[str, Any] | None = None,
    num_samples: int = DEFAULT_DRAWS,
    seed: int | None = 0,
    progress: bool = True,
    correction: str | None = "auto",
    max_seconds: float | None = None,
    **guide_options: Any,
) -> FitResult:
    """Fit a Gaussian copula to the posterior, check it, and correct it as far as needed.

    Warns with `UnreliableFitWarning` whenever `result.diagnostics.reliable` is false. Ctrl-C
    returns the best fit so far. The parameter store and the random state are left alone.

    >>> import pyro, pyro.distributions as dist
    >>> def model(y):
    ...     mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    ...     pyro.sample("y", dist.Normal(mean, 1.0), obs=y)
    >>> result = fit(model, torch.tensor(3.0), progress=False)
    >>> result.diagnostics.reliable, round(float(result.get_samples()["mean"].mean()), 1)
    (True, 1.5)

    :param args: the model's positional arguments; its keyword arguments go in `model_kwargs`.
    :param seed: None takes one from torch's generator.
    :param correction: "auto" resamples by importance where the weights allow and runs MCMC
        otherwise; "importance" and "mcmc" force one; None gives the variational draws.
    :param max_seconds: stop after about this long, with the best fit so far.
    :param guide_options: passed on to `AutoGaussianCopulaBP`.
    """
    arguments.check_count("num_samples", num_samples)
    arguments.check_choice("correction", correction, ("auto", "importance", "mcmc", None))
    if max_seconds is not None:
        arguments.check_positive("max_seconds", max_seconds)
    seed = arguments.checked_seed(int(torch.randint(2**31, ())) if seed is None else seed)
    arguments.check_function("model", model)
    program = Program(model, args, arguments.checked_kwargs(model_kwargs))
    options, parameters, count = _options(guide_options), ModelParameters(), int(num_samples)

    with (
        closing(Monitor(progress, max_seconds)) as monitor,
        seeded(seed),
        torch.inference_mode(False),
        parameters.active(),
        torch.no_grad(),
    ):
        reading, blank = _read(program, options, parameters, monitor)
        try:
            judged = run_stages(Job(reading, blank, count, correction, monitor))
        except KeyboardInterrupt:
            judged = verdict.stopped("was interrupted")
        except OutOfTime:
            judged = verdict.stopped(f"reached max_seconds={max_seconds:g}")
        best = monitor.latest(Variational) or _unrefined(reading, blank, monitor.latest(Start))
        fix = monitor.latest(Correction) or Correction()
        diagnostics = verdict.diagnose(reading, best, monitor.latest(Weights), fix, judged)
        monitor.stage("Reliable" if diagnostics.reliable else "Not reliable")

    best.approximation.family.zero_grad()
    result = FitResult(
        guide=guide_for(best.approximation, reading.prototype.trace()),
        diagnostics=diagnostics,
        elbo_trace=tuple(monitor.elbo_trace),
        call=(args, program.kwargs),
        parameters=parameters,
        draws=fix.draws,
        num_samples=count,
        seed=seed,
    )
    if not diagnostics.reliable:
        warnings.warn(diagnostics.verdict, UnreliableFitWarning, stacklevel=2)
    return result


def _read(
    program: Program, options: Options, parameters: ModelParameters, monitor: Monitor
) -> tuple[Reading, Approximation]:
    """The model's density, and a family for it that has yet to start."""
    call = program.args, program.kwargs
    with poutine.block():
        program = replace(program, indices=plate_rows(options.create_plates, *call))
    prototype = read_model(program.differentiable(), init_loc_fn=options.init_loc_fn)
    family = build_family(prototype.layout, options, prototype.like)
    limit = (
        math.inf
        if options.wants_conditional or options.copula == "mixture"
        else _FULL_DATA_ELEMENTS
    )
    reading = read_density(prototype, options.init_loc_fn, limit, parameters)
    reading.target.on_chunk = monitor.tick
    if reading.target.why_slow:
        monitor.say(verdict.slow_notice(reading.target.why_slow))
    return reading, Approximation(program.model, options, reading.prototype.layout, family, call)


def _unrefined(reading: Reading, blank: Approximation, start: Start | None) -> Variational:
    gaussian = start.gaussian if start else fallback_gaussian(*search_points(reading.view, 1))
    return started(reading, blank, gaussian)


def _options(options: Mapping[str, Any]) -> Options:
    known = vars(Options())
    for name in options.keys() - known.keys():
        raise TypeError(
            f"fit has no option {name!r}. Pass the model's keyword arguments as "
            f"model_kwargs={{{name!r}: ...}}; the guide's options are {', '.join(known)}."
        )
    return Options(**options)
