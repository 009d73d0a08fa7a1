"""`fit`, `refit` and `resume`: one call from a model to checked draws."""

import difflib
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from pyro.infer.autoguide import AutoGuide

from .. import arguments
from ..guide.approximation import Approximation
from ..interrupts import guarded
from ..model.program import Program
from ..model.reading import carried_over
from ..results.labels import Labels
from ..results.naming import Naming
from ..results.record import DEFAULT_DRAWS, Record
from ..results.result import FitResult, fitters
from ..strategies.attempt import Task
from ..variational.options import Options
from .resuming import better_before, resumption_of
from .solving import Run, conclude

# What other tools call our options.
_ELSEWHERE = {"draws": "num_samples", "iter": "num_samples", "random_seed": "seed"}


@guarded()
def fit(
    model: Callable[..., Any],
    *args: Any,
    model_kwargs: Mapping[str, Any] | None = None,
    num_samples: int = DEFAULT_DRAWS,
    seed: int | None = 0,
    progress: bool = True,
    correction: str | None = "auto",
    max_seconds: float | None = None,
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, Sequence[str | None]] | None = None,
    **guide_options: Any,
) -> FitResult:
    """Fit a Gaussian copula to the posterior, check it, and correct it as far as needed.

    Warns with `UnreliableFitWarning` whenever `result.diagnostics.reliable` is false. Ctrl-C
    returns the best fit so far. The parameter store and the random state are left alone.

    >>> import pyro, pyro.distributions as dist, torch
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
    :param coords: labels by plate or dimension, for the summary, plots, export and file.
    :param dims: names of dimensions by site, where None keeps the default.
    :param guide_options: passed on to `AutoGaussianCopulaBP`.
    """
    run = Run.checked(num_samples, seed, correction, max_seconds)
    arguments.check_function("model", model)
    if isinstance(model, AutoGuide):
        raise ValueError("fit takes a model, and this is a guide. Pass its model, or use check.")
    program = Program(model, args, arguments.checked_kwargs(model_kwargs))
    return _fitted(run, program, _options("fit", guide_options), progress, (dims, coords, Labels()))


@guarded()
def _refit(record: Record, args: Sequence[Any], given: Mapping[str, Any]) -> FitResult:
    old, options = record.approximation, dict(given)
    run = Run.checked(
        options.pop("num_samples", record.num_samples),
        options.pop("seed", record.seed),
        options.pop("correction", "auto"),
        options.pop("max_seconds", None),
    )
    program = Program(
        model_of(record), args, arguments.checked_kwargs(options.pop("model_kwargs", None))
    )
    progress = options.pop("progress", True)
    inherited = record.labels.only_of(old.layout.sites)
    labels = options.pop("dims", None), options.pop("coords", None), inherited
    chosen = _options("refit", vars(old.options) | options)
    is_warm = record.diagnostics.reliable and not options
    return _fitted(
        run, program, chosen, progress, labels, partial(started_at, old) if is_warm else None
    )


@guarded()
def _resume(
    record: Record,
    effort: float,
    acceptance: float | None,
    num_samples: int | None,
    seed: int | None,
    max_seconds: float | None,
    progress: bool,
) -> FitResult:
    arguments.check_positive("effort", effort)
    if acceptance is not None:
        arguments.check_positive("target_accept_prob", acceptance)
        if acceptance >= 1:
            raise ValueError(f"target_accept_prob must be below 1, as 0.95 is; got {acceptance!r}.")
    count = record.num_samples if num_samples is None else num_samples
    run = Run.checked(
        count, (record.seed + 1) % 2**32 if seed is None else seed, "auto", max_seconds
    )
    old = record.approximation
    program = Program(model_of(record), *(old.call or ((), {})))

    def resumed(task: Task) -> Task:
        task = started_at(old, task) if record.diagnostics.reliable else task
        return task._replace(resumption=resumption_of(record, task.reading, effort, acceptance))

    return _fitted(
        run, program, old.options, progress, (None, None, record.labels), resumed, record
    )


fitters.update(refit=_refit, resume=_resume)


def model_of(record: Record) -> Callable[..., Any]:
    if record.approximation.model is None:
        raise ValueError("the result's model could not be pickled. Call fit(model, ...) instead.")
    return record.approximation.model


def _fitted(
    run: Run,
    program: Program,
    options: Options,
    progress: bool,
    labels: tuple[Any, Any, Labels],
    informed: Callable[[Task], Task] | None = None,
    resumed: Record | None = None,
) -> FitResult:
    with run.isolated(progress) as monitor:
        task = run.read(program, options, monitor)
        run = replace(run, labels=_checked_labels(task, *labels))
        task = informed(task) if informed and not task.reading.obstacle else task
        solution = run.solve(task)
        conclude(monitor, solution.diagnostics)
    if resumed and (earlier := better_before(resumed, solution)):
        run = replace(
            run, count=resumed.num_samples, seed=resumed.seed, parameters=resumed.parameters
        )
        solution = earlier
    return run.result(task.reading.prototype.trace(), solution, monitor)


def _checked_labels(task: Task, dims: Any, coords: Any, inherited: Labels) -> Labels:
    """Before the fit, so that a slip costs nothing."""
    if dims is None and coords is None and not (inherited.dims or inherited.coords):
        return inherited
    readout = task.reading.readout
    return Naming.of_all(readout.visits, readout.layout, dims, coords, inherited).as_labels()


def started_at(old: Approximation, task: Task) -> Task:
    """The centre is all that a refit takes from an earlier result."""
    if task.reading.view.given:
        return task
    centre = carried_over(old.family.forward().centre()[None], old.layout, task.reading.view)
    was_conditional = old.layout.hyperparameters is not None
    return task._replace(hints=centre, guess=centre[0] if was_conditional else None)


def _options(caller: str, options: Mapping[str, Any]) -> Options:
    known = vars(Options())
    for name in options.keys() - known.keys():
        close = difflib.get_close_matches(
            name, [*known, *inspect.signature(fit).parameters], 1, 0.8
        )
        close = [_ELSEWHERE[name]] if name in _ELSEWHERE else close
        guess = f" Did you mean {close[0]!r}?" if close else ""
        raise TypeError(
            f"{caller} has no option {name!r}.{guess} Pass the model's keyword arguments as "
            f"model_kwargs={{{name!r}: ...}}; the guide's options are {', '.join(known)}."
        )
    return Options(**options)
