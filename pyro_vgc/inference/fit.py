"""`fit` and `refit`: one call from a model to checked draws."""

import difflib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from pyro.infer.autoguide import AutoGuide
from torch import Tensor

from .. import arguments
from ..guide.approximation import Approximation
from ..model.program import Program
from ..model.reading import carried_over
from ..results.record import DEFAULT_DRAWS, Record
from ..results.result import FitResult, refitters
from ..strategies.attempt import Task
from ..variational.options import Options
from .solving import Run, conclude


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
    :param guide_options: passed on to `AutoGaussianCopulaBP`.
    """
    run = Run.checked(num_samples, seed, correction, max_seconds)
    arguments.check_function("model", model)
    if isinstance(model, AutoGuide):
        raise ValueError("fit takes a model, and this is a guide. Pass its model, or use check.")
    program = Program(model, args, arguments.checked_kwargs(model_kwargs))
    return _fitted(run, program, _options("fit", guide_options), progress)


@refitters.append
def _refit(record: Record, args: Sequence[Any], given: Mapping[str, Any]) -> FitResult:
    old, options = record.approximation, dict(given)
    if old.model is None:
        raise ValueError("the result's model could not be pickled. Call fit(model, ...) instead.")
    run = Run.checked(
        options.pop("num_samples", record.num_samples),
        options.pop("seed", record.seed),
        options.pop("correction", "auto"),
        options.pop("max_seconds", None),
    )
    program = Program(old.model, args, arguments.checked_kwargs(options.pop("model_kwargs", None)))
    progress = options.pop("progress", True)
    chosen = _options("refit", vars(old.options) | options)
    may_start = record.diagnostics.reliable and not options
    return _fitted(run, program, chosen, progress, old if may_start else None)


def _fitted(
    run: Run, program: Program, options: Options, progress: bool, old: Approximation | None = None
) -> FitResult:
    with run.isolated(progress) as monitor:
        task = run.read(program, options, monitor)
        if old and not (task.reading.view.given or task.reading.obstacle):
            centre = carried_over(old.family.forward().centre()[None], old.layout, task.reading.view)
            was_conditional = old.layout.hyperparameters is not None
            task = task._replace(hints=centre, guess=centre[0] if was_conditional else None)
        solution = run.solve(task)
        conclude(monitor, solution.diagnostics)
    return run.result(task.reading.prototype.trace(), solution, monitor)


def _options(caller: str, options: Mapping[str, Any]) -> Options:
    known = vars(Options())
    for name in options.keys() - known.keys():
        close = difflib.get_close_matches(name, [*known, *(fit.__kwdefaults__ or ())], 1, 0.8)
        guess = f" Did you mean {close[0]!r}?" if close else ""
        raise TypeError(
            f"{caller} has no option {name!r}.{guess} Pass the model's keyword arguments as "
            f"model_kwargs={{{name!r}: ...}}; the guide's options are {', '.join(known)}."
        )
    return Options(**options)
