"""The best of a fit's attempts, and an account of them all."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from ..density.budget import Spent
from ..model.reading import search_points
from ..optimize.elbo import average, log_weights
from ..optimize.gaussian import Start, fallback_gaussian
from ..results.diagnostics import AttemptReport
from ..sampling.checks import Improper, Problem, Remedy
from ..strategies.attempt import Attempt, Component, Task
from ..strategies.by_mode import missed_modes
from ..strategies.copula import unrefined
from ..strategies.monitor import OutOfTime
from .loop import STRATEGIES, Outcome
from .verdict import Verdict, stopped

# Draws at which a fit is looked at, if it was cut short before it was weighed.
_DRAWS = 32
# Near the posterior, chains have a lower R̂ than this, and any fit's log weights a lower variance.
# Those of a fit that has converged may have the third for each coordinate, up to the fourth.
_NEAR_R_HAT, _NEAR_VARIANCE, _VARIANCE_EACH, _MOST_VARIANCE = 1.2, 0.25, 0.5, 25.0


class Choice(NamedTuple):
    attempt: Attempt
    verdict: Verdict
    reports: tuple[AttemptReport, ...]

    @property
    def is_judged(self) -> bool:
        """Whether it ran to its end, and was not stopped."""
        return bool(self.reports) and all(
            p.remedy is not Remedy.GO_ON for p in self.verdict.problems
        )


def improper(task: Task, direction: Tensor) -> Choice:
    """Of a posterior that is flat in this direction (p,)."""
    what = (
        "the posterior is improper, since it is flat in some direction, so the draws are of no use"
    )
    problem = Problem(what, direction, "Give those sites a prior that is proper, or a constraint")
    return Choice(_from_the_prior(task), Verdict([problem], [], False), ())


def _from_the_prior(task: Task) -> Attempt:
    prior = fallback_gaussian(*search_points(task.reading.view, 1))
    return Attempt.of(unrefined(task, Start(prior, [], False)))


def choose(task: Task, outcomes: Sequence[Outcome], max_seconds: float | None) -> Choice:
    """A reliable attempt if there is one, and otherwise the nearest to the posterior."""
    last, task.monitor.deadline = outcomes[-1], math.inf
    if last.attempt and last.verdict and last.is_reliable:
        return Choice(last.attempt, last.verdict, _reports(outcomes, last))
    found = [(each, each.attempt) for each in outcomes if each.attempt]
    ranked = [_ranked(each, a) for each, a in found if a.family.forward().centre().isfinite().all()]
    _, is_near, best = max(reversed(ranked), key=lambda each: each[0], default=((), False, None))
    attempt, verdict = (best.attempt, best.verdict) if best else (None, None)
    attempt = attempt or _from_the_prior(task)
    known = verdict.problems if verdict else []
    if verdict is None and attempt.modes and attempt.mode_count > len(attempt.shares):
        known, attempt = [missed_modes(attempt.modes)], replace(attempt, log_evidence=None)
    if last.is_interrupted:
        is_late = isinstance(last.cut_by, OutOfTime)
        how = f"reached max_seconds={max_seconds:g}" if is_late else "was interrupted"
        verdict = stopped(how, is_near, known)
    elif verdict is None or not verdict.problems:
        verdict = stopped("used up its budget of work", is_near, known)
        causes = [each.cut_by.problem for each in outcomes if isinstance(each.cut_by, Improper)]
        verdict = verdict._replace(problems=[*causes[:1], *verdict.problems])
    return Choice(attempt, verdict, _reports(outcomes, best))


def _ranked(outcome: Outcome, attempt: Attempt) -> tuple[tuple[float, ...], bool, Outcome]:
    """What it is ranked by, most important first, and whether it is near the posterior."""
    own, is_judged = attempt.components[0], outcome.verdict is not None
    elbo, is_near = _looked_at(own)
    rank = (
        is_judged and outcome.step.in_float64,
        attempt.mode_count > 1 or attempt.misses_modes,
        not attempt.misses_modes and (is_judged or attempt.mode_count == 1),
        is_near,
        is_judged,
        (own.ess or 0.0) if is_near else 0.0,
        elbo,
    )
    return rank, is_near, outcome


def _looked_at(fit: Component) -> tuple[float, bool]:
    """Its ELBO, and whether anything shows that its draws are near the posterior."""
    if fit.reading.obstacle:
        return 0.0, fit.converged  # nothing else can be known
    if fit.weights and fit.elbo is not None:
        elbo, variance = fit.elbo, fit.weights.pool.log_weight_sd**2
    else:
        found = log_weights(fit.reading.target, fit.family, fit.family.forward().noise(_DRAWS))
        elbo, variance = average(found), float(found.var())
    if fit.chains:
        return elbo, bool(fit.chains.r_hat.max() < _NEAR_R_HAT)
    limit = _NEAR_VARIANCE + fit.start.converged * min(
        _VARIANCE_EACH * fit.layout.size, _MOST_VARIANCE
    )
    return elbo, variance < limit and (fit.start.converged or not fit.reading.parameters)


def _reports(outcomes: Sequence[Outcome], best: Outcome | None) -> tuple[AttemptReport, ...]:
    total = sum(outcome.work for outcome in outcomes) or 1.0
    return tuple(
        AttemptReport(
            strategy=STRATEGIES[outcome.step.strategy][1]
            + ", from the earlier result" * outcome.step.is_warm
            + ", in float64" * outcome.step.in_float64,
            correction=outcome.attempt.correction if outcome.attempt else None,
            outcome=_in_words(outcome),
            chosen=outcome is best,
            work=float(outcome.work / total),
            seconds=outcome.seconds,
        )
        for outcome in outcomes
    )


def _in_words(outcome: Outcome) -> str:
    if outcome.is_interrupted:
        return "stopped"
    if reason := outcome.cut_by:
        return f"abandoned, since {'its share was spent' if isinstance(reason, Spent) else reason}"
    if outcome.put_off:
        return f"deferred, since {outcome.put_off.why}"
    problems = outcome.verdict.problems if outcome.verdict else ()
    return f"not reliable, since {problems[0].what}" if problems else "reliable"
