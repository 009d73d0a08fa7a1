"""The loop of `fit`: follow the plan, one attempt after another, until one is reliable."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache

import torch

from ..density.budget import GiveWay, Spent
from ..density.native.compiler import has_compiler
from ..model.shortcuts import FAULTS, is_in_shortcut
from ..results.record import DEFAULT_DRAWS
from ..sampling.settings import MCMC, NUTS
from ..strategies import conditional, copula, groups, minibatch, nuts, tables
from ..strategies.attempt import Attempt, Attempts, PutOff, Strategy, Task
from ..strategies.correction import batch_work, can_afford_mcmc, chain_count
from ..strategies.monitor import OutOfTime
from ..strategies.plan import Facts, Name, Step, copula_is_cheaper, plan
from ..strategies.rounding import NeedsFloat64, check_rounding
from ..strategies.settings import GROUPS, PLANNING
from .verdict import Verdict, judge

STRATEGIES: dict[Name, tuple[Strategy, str]] = {
    "copula": (copula.copula, "one copula"),
    "conditional": (conditional.conditional, "a conditional copula"),
    "independent": (tables.independent, "tables of independent margins"),
    "bimodal": (tables.bimodal, "tables of multimodal margins"),
    "groups": (groups.groups, "groups one at a time"),
    "tabulated": (groups.tabulated_groups, "groups one at a time, from tables of their margins"),
    "nuts": (nuts.nuts, "NUTS"),
    "minibatch": (minibatch.minibatch, "steps on minibatches"),
}
# Up to this many numbers in a draw, a conditional fit's batches are too small to share out.
_SMALL_FIELD = 2**16
# A strategy, whether it starts warm, and whether it runs in float64.
_Key = tuple[Name, bool, bool]


@dataclass(frozen=True)
class Outcome:
    """Where a strategy stood at the end of a step, and what it had cost by then."""

    step: Step
    attempt: Attempt | None = None
    # How the step ended: judged, put off, or cut short. None is set if the strategy did not apply.
    verdict: Verdict | None = None
    put_off: PutOff | None = None
    cut_by: BaseException | None = None
    # What it raised, if that cut it short.
    error: Exception | None = None
    # Its further attempts, if it was put off.
    rest: Attempts | None = None
    # Of this step alone: the work that it was allowed, and that it did.
    allowed: float = 0.0
    added: float = 0.0
    work: float = 0.0
    seconds: float = 0.0

    @property
    def is_reliable(self) -> bool:
        return self.verdict is not None and not (self.verdict.problems or self.cut_by)

    @property
    def is_interrupted(self) -> bool:
        return isinstance(self.cut_by, KeyboardInterrupt | OutOfTime)


def follow_plan(task: Task, in_float64: Callable[[], Task]) -> list[Outcome]:
    """The outcome of each strategy that applied, in the order in which they ended."""
    facts, budget, in_float64 = _facts_about(task), _budget_of(task), cache(in_float64)
    outcomes: dict[_Key, Outcome] = {}
    history: list[Outcome] = []
    floor = _usual_floor(task)

    def allowance(step: Step) -> float:
        before = outcomes.get(_key(step), Outcome(step))
        left = min(step.share * budget - before.work, budget - task.monitor.budget.spent)
        shortcuts = sum(each.added for each in history if math.isfinite(each.step.claim))
        return min(left, step.claim * floor - shortcuts)

    while step := _next_step(plan(task.options, facts), outcomes, allowance):
        allowed, before = allowance(step), outcomes.pop(_key(step), Outcome(step))
        outcomes[_key(step)] = last = _take(step, task, in_float64, before, history, allowed)
        if step.strategy == "nuts":
            floor = max(floor, last.work + (last.put_off.work if last.put_off else 0.0))
        history.append(last)
        if last.is_reliable or last.is_interrupted:
            break
        facts = _with_findings(facts, last)
    errors = [each.error for each in history if each.error]
    if errors and not any(each.verdict or each.is_interrupted for each in history):
        raise errors[0]
    return [each for each in outcomes.values() if each.attempt or each.cut_by or each.put_off]


def _budget_of(task: Task) -> float:
    """A multiple of the most that MCMC may do. A family that the user insists on has no limit."""
    gradient = batch_work(task.reading.target, chain_count(task.reading.target))
    runs = PLANNING.budget * _effort(task)
    return math.inf if task.options.needs_all_rows else runs * MCMC.max_gradients * gradient


def _effort(task: Task) -> float:
    return task.resumption.effort * max(1, task.num_samples / DEFAULT_DRAWS)


def _key(step: Step) -> _Key:
    return step.strategy, step.is_warm, step.in_float64


def _may_compile(task: Task) -> bool:
    is_on_cpu = task.reading.view.point.device.type == "cpu"
    return is_on_cpu and not task.reading.target.why_slow and has_compiler()


def _usual_floor(task: Task) -> float:
    """What NUTS costs on most models whose gradient costs as much as this one's."""
    target, count = task.reading.target, min(chain_count(task.reading.target), NUTS.most_chains)
    gradients = PLANNING.native_gradients if _may_compile(task) else PLANNING.taped_gradients
    work = PLANNING.floor_work + gradients * batch_work(target, count) / count
    return work * _effort(task)


def _next_step(
    steps: Sequence[Step], outcomes: dict[_Key, Outcome], allowance: Callable[[Step], float]
) -> Step | None:
    """The first open one. Of those that were put off at a known cost, only the cheapest counts."""
    lasts = [(step, outcomes.get(_key(step))) for step in steps]
    costs = {
        step: last.put_off.work if last and last.put_off else 0.0
        for step, last in lasts
        if _is_open(step, last, allowance(step))
    }
    least = min(filter(None, costs.values()), default=0.0)
    return next((step for step, cost in costs.items() if cost <= least), None)


def _is_open(step: Step, last: Outcome | None, allowed: float) -> bool:
    """If its strategy is new, was put off, or ran out of far less than it is now allowed."""
    if last is None:
        return True
    if last.put_off:
        return not step.is_trial
    return isinstance(last.cut_by, Spent) and allowed > PLANNING.second_chance * max(
        0, last.allowed
    )


def _take(
    step: Step,
    task: Task,
    in_float64: Callable[[], Task],
    before: Outcome,
    earlier: Sequence[Outcome],
    allowance: float,
) -> Outcome:
    """Run a strategy until it ends, puts something off or is cut short. One that ends is judged."""
    (strategy, title), monitor = STRATEGIES[step.strategy], task.monitor
    monitor.heading, outcome = f"Trying {title}: ", Outcome(step, before.attempt)
    began, spent = time.monotonic(), monitor.budget.spent
    peers = [o for o in earlier if o.step.in_float64 == step.in_float64]
    others = [o.attempt for o in peers if o.attempt and _key(o.step) != _key(step)]
    is_small = step.strategy == "conditional" and task.reading.target.elements <= _SMALL_FIELD
    try:
        task = _informed(in_float64() if step.in_float64 else task, step, earlier)
        attempts = before.rest or strategy(task, others)
        with _one_thread(is_small or task.reading.is_cheap):
            with monitor.budget.allowing(allowance):
                for each in attempts:
                    if isinstance(each, PutOff):
                        outcome = replace(outcome, put_off=each, rest=attempts)
                        break
                    outcome = replace(outcome, attempt=each)
            if (attempt := outcome.attempt) and not outcome.put_off:
                verdict = judge(attempt, [o.attempt for o in peers if o.attempt])
                outcome = replace(outcome, verdict=verdict)
            if attempt and task.may_use_float64 and (attempt.chains or not outcome.put_off):
                check_rounding(attempt.components[0], is_in_trouble=not outcome.is_reliable)
    except (GiveWay, OutOfTime, KeyboardInterrupt) as reason:
        outcome = replace(outcome, cut_by=reason.with_traceback(None))
        monitor.was_interrupted |= isinstance(reason, KeyboardInterrupt)
    except FAULTS as error:  # another strategy may do without whatever failed
        if is_in_shortcut(error):
            raise
        outcome = replace(outcome, cut_by=GiveWay(f"it failed with {error!r}"), error=error)
    work, seconds = monitor.budget.spent - spent, time.monotonic() - began
    outcome = replace(outcome, allowed=allowance, added=work)
    return replace(outcome, work=before.work + work, seconds=before.seconds + seconds)


def _informed(task: Task, step: Step, earlier: Sequence[Outcome]) -> Task:
    """Its search for modes also starts from those that earlier attempts have found."""
    found = (each.attempt.modes for each in earlier if each.attempt)
    hints = [o.places[:1] for modes in found if modes and modes.are_several for o in modes.orbits]
    hints = [h.to(task.reading.view.point) for h in (task.hints, *hints) if h is not None]
    guess = task.guess if step.is_warm else None
    return task._replace(hints=torch.cat(hints) if hints else None, guess=guess)


def _facts_about(task: Task) -> Facts:
    reading = task.reading
    return Facts(
        correction=task.correction,
        is_one_density=not reading.obstacle,
        has_parameters=bool(reading.parameters),
        copula_is_cheaper=copula_is_cheaper(reading),
        can_afford_mcmc=can_afford_mcmc(reading, 0, task.num_samples),
        has_long_field=reading.view.layout.size >= GROUPS.long_field,
        has_one_long_site=len(groups.long_sites(reading)) == 1,
        nuts_is_quicker=_may_compile(task) and reading.view.layout.size > PLANNING.transport_size,
        was_conditional=task.guess is not None,
        has_chains=task.resumption.states is not None,
    )


def _with_findings(facts: Facts, outcome: Outcome) -> Facts:
    attempt, strategy = outcome.attempt, outcome.step.strategy
    if isinstance(outcome.cut_by, NeedsFloat64):  # all that float32 showed is in doubt
        return facts._replace(
            in_float64=True,
            is_model_at_fault=False,
            has_conditional_fit=False,
            several_modes_found_by=None,
        )
    if attempt and attempt.chains and outcome.verdict and outcome.verdict.is_model_at_fault:
        facts = facts._replace(is_model_at_fault=True)
    has_modes = attempt and (attempt.mode_count > 1 or attempt.misses_modes)
    if attempt and has_modes and not facts.several_modes_found_by:
        modes = attempt.modes
        is_bimodal = bool(modes and modes.are_several and modes.has_bimodal_margins)
        return facts._replace(several_modes_found_by=strategy, has_bimodal_margins=is_bimodal)
    is_fitted = outcome.verdict or outcome.put_off
    if strategy == "conditional" and is_fitted and not outcome.step.is_warm:
        return facts._replace(has_conditional_fit=True)
    return facts


@contextmanager
def _one_thread(is_small: bool) -> Iterator[None]:
    """On small tensors, waking other threads costs more than they save."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1 if is_small else threads)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
