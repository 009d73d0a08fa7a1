"""The stages in order, and which family goes through them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch

from ..family.gaussians import Moments
from ..guide.approximation import Approximation
from ..guide.conditioning import SMALL_MODEL
from ..model.reading import Reading
from ..numerics.start import Start
from .approximate import Variational, approximate, approximate_conditionally, find_start
from .correct import Correction, can_afford_chains, correct, needs_chains
from .monitor import Monitor
from .rivals import rival_modes
from .verdict import Verdict, judge, uncheckable
from .weigh import Weights, weigh, weigh_in_white

# Up to this many numbers in a draw, a conditional fit's batches are too small to share out.
_SMALL_FIELD = 2**16


class Job(NamedTuple):
    reading: Reading
    blank: Approximation
    draws: int
    method: str | None
    monitor: Monitor


class _Weighed(NamedTuple):
    start: Start
    fit: Variational
    weights: Weights


class _Judged(NamedTuple):
    fit: Variational
    weights: Weights
    correction: Correction
    verdict: Verdict


def run_stages(job: Job) -> Verdict:
    with _one_thread(job.reading.is_cheap):
        return _by_family(job)


@contextmanager
def _one_thread(is_small: bool) -> Iterator[None]:
    """On small tensors, waking other threads costs more than they save."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1 if is_small else threads)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _by_family(job: Job) -> Verdict:
    """The likelier family goes first, and the other only if that one cannot be vouched for.

    The monitor is left with the records that the verdict is about.
    """
    reading, options, monitor = job.reading, job.blank.options, job.monitor
    if reading.obstacle and options.copula != "conditional":
        return uncheckable(_fitted_plainly(job)[1], *reading.obstacle)
    may_condition = options.wants_conditional or options.leaves_choice
    is_small = job.blank.layout.size <= SMALL_MODEL and not options.wants_conditional
    plain = None
    # Only the plain fit learns a model's own parameters, so it goes first if there are any.
    if is_small or reading.parameters or not may_condition:
        plain = _weighed_plainly(job)
        is_enough = not may_condition or not needs_chains(plain.weights, plain.start)
        if is_enough and not options.wants_conditional:
            return _judged(job, plain).verdict
    with _one_thread(reading.target.elements <= _SMALL_FIELD):
        weighed = _weighed_conditionally(job)
        first = weighed and _judged(job, weighed)
    if first and (
        not first.verdict.problems
        or first.weights.missed_modes
        or options.copula == "conditional"
        or not _plain_may_help(job, first)
    ):
        return first.verdict
    second = _judged(job, plain or _weighed_plainly(job))
    if first and second.verdict.problems and not plain and not second.weights.missed_modes:
        return monitor.keep(*first)
    return second.verdict


def _plain_may_help(job: Job, first: _Judged) -> bool:
    """Only chains can, if they are affordable, and if the conditional fit's were at fault."""
    is_sampled = first.correction.chains is not None and first.correction.problem is not None
    return is_sampled and can_afford_chains(job.reading, 0, job.draws)


def _fitted_plainly(job: Job) -> tuple[Start, Variational]:
    reading, blank, _, method, monitor = job
    start = monitor.last(find_start(reading, monitor))
    return start, monitor.last(approximate(reading, blank, start, method is None, monitor))


def _weighed_plainly(job: Job) -> _Weighed:
    reading, _, count, method, monitor = job
    start, fit = _fitted_plainly(job)
    distribution = fit.approximation.family.forward()
    monitor.stage("Checking the fit")
    weights = weigh(reading, distribution, start.modes, count, method)
    return _Weighed(start, fit, monitor.keep(weights))


def _weighed_conditionally(job: Job) -> _Weighed | None:
    reading, blank, count, method, monitor = job
    found = approximate_conditionally(reading, blank, monitor)
    if found is None:
        return None
    fit, survey = monitor.keep(found[0]), found[1]
    distribution = fit.approximation.family.forward()
    monitor.stage("Checking the fit")
    weights = weigh_in_white(reading, distribution, survey, count, method)
    weights = weights._replace(missed_modes=rival_modes(reading, survey, distribution))
    gaussian = Moments(weights.proposal.centre, weights.proposal.scale)
    return _Weighed(Start(gaussian, [], fit.converged), fit, weights)


def _judged(job: Job, weighed: _Weighed) -> _Judged:
    (reading, _, count, method, monitor), (start, fit, weights) = job, weighed
    monitor.keep(fit, weights)
    distribution = fit.approximation.family.forward()
    correction = monitor.last(
        correct(reading, distribution, weights, start, count, method, monitor)
    )
    return _Judged(fit, weights, correction, judge(reading, start, fit, weights, correction))
