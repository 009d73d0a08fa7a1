"""`check`: the verdict of `fit`, for a guide that the user has trained."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from pyro.infer.autoguide import AutoGuide
from pyro.poutine.guide import GuideMessenger
from torch import Tensor
from torch.utils.data import DataLoader

from .. import arguments
from ..guide import AutoGaussianCopulaBP, approximation_of
from ..guide.approximation import Approximation
from ..interrupts import guarded
from ..memory import MAX_KEPT_ELEMENTS
from ..model.program import Program, accepts, without_initialisers
from ..model.reading import Reading
from ..model.readout import Readout
from ..optimize.gaussian import DENSE_LIMIT
from ..optimize.quantiles import moments_of
from ..randomness import aside, even_sample
from ..results.diagnostics import Diagnostics
from ..results.record import DEFAULT_DRAWS, Answer
from ..results.result import FitResult
from ..sampling import checks
from ..sampling.checks import Problem
from ..sampling.draws import Draws
from ..sampling.importance import Pool
from ..strategies.attempt import Task
from ..variational.copula import started_family
from ..variational.options import Options
from .foreign_draws import foreign_draws
from .minibatch.batches import Batches
from .minibatch.convergence import Convergence, convergence_of, partial_verdict, with_convergence
from .minibatch.detection import plan_for
from .minibatch.guide_view import GuideView, view_of
from .minibatch.rows import TOO_LARGE
from .solving import Run, Solution, conclude
from .verdict import in_words

# The guide's draws that are compared, if they fit in memory, and those that the search starts from.
_COMPARED_DRAWS, _HINTS = 4 * DEFAULT_DRAWS, 4
# Of a long site, evenly spaced entries are compared, up to this many.
_COMPARED_ENTRIES = 1000
# A larger share of draws outside the supports is more than rounding.
_MAX_OUTSIDE = 0.005


class _Drawn(NamedTuple):
    """A guide's own draws, with the family and the readout that they belong to."""

    approximation: Approximation
    readout: Readout
    draws: Draws
    log_q: Tensor
    outside: float = 0.0


@guarded()
def check(
    guide: Any,
    *args: Any,
    batches: Iterable[Any] | None = None,
    model_kwargs: Mapping[str, Any] | None = None,
    num_samples: int = DEFAULT_DRAWS,
    seed: int | None = 0,
    progress: bool = True,
    correction: str | None = None,
    max_seconds: float | None = None,
    **others: Any,
) -> FitResult:
    """Judge a trained guide: an `AutoGaussianCopulaBP`, or one of Pyro's continuous autoguides.

    It finds the posterior as `fit` does, and compares every margin of the guide with it. The guide,
    the parameter store and the random state are left alone. The options are those of `fit`.

    Of a minibatched guide whose posterior is too costly or cannot be had, it says whether training
    has converged and which sites would still move. Such a result is never `reliable`.

    >>> import pyro, pyro.distributions as dist
    >>> def model():
    ...     pyro.sample("x", dist.Normal(3.0, 2.0))
    >>> guide = AutoGaussianCopulaBP(model)
    >>> _ = guide()
    >>> check(guide, progress=False).diagnostics.reliable
    True

    :param args: the model's arguments, on all its rows.
    :param batches: in place of `args`, an iterable such as a `DataLoader`. Each item holds the
        model's arguments for one step, and together they cover every row once.
    :param correction: None returns the guide's own draws; any other gives corrected ones. Giving
        it or `max_seconds` has the posterior sought whatever the cost.
    """
    for name in others:
        raise TypeError(
            f"check has no option {name!r}. Pass the model's keyword arguments as "
            f"model_kwargs={{{name!r}: ...}}."
        )
    run = Run.checked(num_samples, seed, correction, max_seconds)
    kwargs = arguments.checked_kwargs(model_kwargs)
    if batches is not None and args:
        raise ValueError(
            "batches holds the model's arguments, so pass no others. Give those that every step "
            "shares in model_kwargs."
        )
    if len(args) == 1 and isinstance(args[0], DataLoader):
        raise TypeError("pass the DataLoader by name, as check(guide, batches=loader).")
    with run.isolated(progress) as monitor:
        model, source = _model_of(guide), None if batches is None else Batches(batches)
        own = approximation_of(guide).copy() if isinstance(guide, AutoGaussianCopulaBP) else None
        program, is_recalled = _program_of(model, own, source.first if source else args, kwargs)
        is_lifted = correction is not None or max_seconds is not None
        with aside():
            plan = plan_for(
                guide, own, program, source, is_recalled=is_recalled, is_lifted=is_lifted
            )
        task = None
        if plan is None or plan.whole is not None:
            whole = plan.whole if plan and plan.whole else program
            task = run.read(whole, Options(), monitor, is_whole=True)
            reading = task.reading
            task = None if plan and reading.obstacle else task
            plan = plan and replace(plan, why_not=reading.obstacle or TOO_LARGE)
        elif plan:
            subsampling = plan.subsampling
            step = subsampling.as_written(plan.first.program.args)
            run.parameters.find(partial(subsampling.layout.visit, step, subsampling.point))
        training = None
        if plan and not (task and correction):  # first, since the rest may use up max_seconds
            with aside():
                view = view_of(guide, own, plan)
                training = convergence_of(view, plan, monitor)
        if task and (solution := _in_full(guide, own, run, task, training, is_lifted)):
            trace = reading.prototype.trace()
            if whole.model is not model:  # the result keeps the user's, which takes only a batch
                as_written = replace(
                    solution.approximation, model=model, call=(program.args, kwargs)
                )
                solution = solution._replace(approximation=as_written)
        else:
            assert plan and training
            diagnostics = partial_verdict(training, plan, bool(run.parameters.leaves))
            trace, solution = None, _as_it_stands(view, diagnostics, run.count)
            run = replace(run, count=len(solution.draws.points)) if solution.draws else run
        conclude(monitor, solution.diagnostics)
    return run.result(trace, solution, monitor)


def _program_of(
    model: Any, own: Approximation | None, args: Sequence[Any], kwargs: Mapping[str, Any]
) -> tuple[Program, bool]:
    """And whether it has arguments from the guide's first call, since the user gave none."""
    if args or kwargs:
        return Program(model, args, kwargs), False
    if own and own.call and any(own.call):
        return Program(model, tuple(own.call[0]), dict(own.call[1])), True
    if not accepts(model, args, kwargs):
        raise TypeError(
            "the model takes arguments, and the guide has not kept them. Pass them on all rows, "
            "as check(guide, *args), or pass batches=, such as the DataLoader."
        )
    return Program(model), False


def _in_full(
    guide: Any,
    own: Approximation | None,
    run: Run,
    task: Task,
    training: Convergence | None,
    is_lifted: bool,
) -> Solution | None:
    """Against the posterior. Of a minibatched guide that fails, it also tells of the `training`.

    None if that guide is large and its posterior needs MCMC, unless the limit on cost `is_lifted`.
    """
    reading = replace(task.reading, parameters=[])  # they stay as they were trained
    layout, correction = reading.prototype.layout, task.correction
    if reading.obstacle:
        raise ValueError("the guide cannot be checked, because {}. {}.".format(*reading.obstacle))
    count = max(run.count, min(_COMPARED_DRAWS, MAX_KEPT_ELEMENTS // layout.size))
    if own:
        bound = task.approximation(own.layout, own.family)
        drawn = _draws_of_own(replace(own, model=bound.model, call=bound.call), count)
    else:
        drawn = _draws_of_other(guide, task, count)
    wanted = run.count if correction else DEFAULT_DRAWS
    hints = _hints(reading, drawn)
    is_limited = training is not None and not is_lifted and layout.size > DENSE_LIMIT
    method = correction or ("importance" if is_limited else "auto")
    truth = run.solve(
        task._replace(reading=reading, num_samples=wanted, correction=method, hints=hints)
    )
    if correction:
        return truth
    task.monitor.elbo_trace.clear()
    if is_limited and not truth.diagnostics.reliable:
        return None
    solution = _compared(reading, drawn, truth, run.count)
    if training is None or solution.diagnostics.reliable:
        return solution
    return solution._replace(
        diagnostics=with_convergence(training, solution.diagnostics, truth.diagnostics.reliable)
    )


def _as_it_stands(view: GuideView, diagnostics: Diagnostics, count: int) -> Solution:
    approximation, draws = view
    draws = draws and draws.take(torch.arange(min(count, len(draws.points))))
    return Solution(approximation, draws, diagnostics)


def _model_of(guide: Any) -> Any:
    if not isinstance(guide, AutoGuide | GuideMessenger):
        found = (
            f"the class {guide.__name__}"
            if isinstance(guide, type)
            else f"a {type(guide).__name__}"
        )
        raise ValueError(
            f"guide must be a trained AutoGaussianCopulaBP or autoguide of Pyro's; got {found}. "
            "To check a model, use fit."
        )
    if guide.model is None:
        raise ValueError("the guide's model could not be pickled. Set guide.model = model.")
    if isinstance(guide, torch.nn.Module) and not isinstance(guide, AutoGaussianCopulaBP):
        is_new = (
            guide.prototype_trace is None
            if isinstance(guide, AutoGuide)
            else not [*guide.parameters()]
        )
        if is_new:
            raise ValueError("the guide has not seen its model yet. Train it with svi.step(*args).")
    return without_initialisers(guide.model)


def _draws_of_own(own: Approximation, count: int) -> _Drawn:
    fitted = own.bound()
    points, log_q = even_sample(fitted.distribution, count, fitted.centre)
    return _Drawn(own, fitted.readout, Draws(points, 1, {}), log_q)


def _draws_of_other(guide: Any, task: Task, count: int) -> _Drawn:
    """A copula with the draws' moments stands for the guide in the result."""
    reading = task.reading
    like, layout, readout = reading.prototype.like, reading.prototype.layout, reading.readout
    draws, log_jacobian, outside = foreign_draws(
        guide, reading.view.program, layout, count, like, readout.unconstrain
    )
    family = started_family(reading, task.options, moments_of(draws.points))
    approximation = task.approximation(layout, family)
    return _Drawn(approximation, readout, draws, draws.statistics["log_q"] + log_jacobian, outside)


def _hints(reading: Reading, drawn: _Drawn) -> Tensor:
    """The guide may have found a mode that the search would not."""
    values = drawn.readout.values(drawn.draws.points[:_HINTS], deterministic=False)
    points = reading.readout.unconstrain(values)[0].to(reading.view.point)
    return points[points.isfinite().all(1)]


def _entries(readout: Readout, batches: Iterable[Tensor]) -> dict[str, Tensor]:
    found = []
    for points in batches:
        flat = {n: v.reshape(len(v), -1) for n, v in readout.values(points).items() if v.numel()}
        strides = {n: math.ceil(v.shape[1] / _COMPARED_ENTRIES) for n, v in flat.items()}
        found.append({n: v[:, :: strides[n]].to(points, copy=True) for n, v in flat.items()})
    return {name: torch.cat([batch[name] for batch in found]) for name in found[0]}


def _compared(reading: Reading, drawn: _Drawn, truth: Solution, count: int) -> Solution:
    """The guide's own draws and weights, with the verdict of the comparison."""
    known, points, problems = truth.diagnostics, drawn.draws.points, []
    if drawn.outside > _MAX_OUTSIDE:
        what = (
            f"{drawn.outside:.1%} of the guide's draws lie outside the supports, and were dropped"
        )
        problems.append(Problem(what, [], "Use correction='auto', or AutoGaussianCopulaBP"))
    if known.reliable:
        answer = Answer(truth.approximation.bound())
        exact = _entries(
            reading.readout, (p for p, _ in answer.batches(DEFAULT_DRAWS, truth.draws))
        )
        own = _entries(drawn.readout, points.split(answer.fitted.chunk))
        gap = checks.differing_margins(own, exact, min(known.ess or math.inf, DEFAULT_DRAWS))
        if gap and len(known.modes) > 1:
            gap = gap._replace(what=f"the posterior has {len(known.modes)} modes, and {gap.what}")
        problems += [gap] if gap else []
    how = "every margin of the guide agrees with the checked posterior"
    text, sites = in_words(problems, drawn.approximation.layout, how)
    if not known.reliable:
        why = known.verdict.removeprefix("Not reliable: ")
        text = f"Not reliable: the guide could not be checked, because fit fails too: {why}"
    log_p, log_q = drawn.readout.log_joint()(points[:DEFAULT_DRAWS]), drawn.log_q[:DEFAULT_DRAWS]
    pool = Pool(None, points[:0], log_p, log_q, log_q, torch.ones_like(log_p, dtype=torch.bool))
    diagnostics = replace(
        known,
        reliable=known.reliable and not problems,
        verdict=text,
        worst_sites=sites or known.worst_sites,
        correction=None,
        pareto_k=pool.pareto_k,
        ess=pool.ess,
        elbo=pool.elbo,
        failed_fraction=pool.failed_fraction,
        r_hat=None,
        divergences=None,
        transitions=None,
        attempts=(),
        modes=known.modes if len(known.modes) == 1 else (),
    )
    return Solution(drawn.approximation, drawn.draws.take(torch.arange(count)), diagnostics)
