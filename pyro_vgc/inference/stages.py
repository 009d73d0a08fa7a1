"""The stages in order, and which family goes through them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial

import torch

from ..guide.conditioning import SMALL_MODEL, Conditioned, conditioned, conditioned_at, is_hierarchy
from ..guide.exploring import MANY_SPLITS, Exploration, explore_by_newton, explore_conditionally
from ..guide.margins import can_tabulate, has_independent_margins, tabulate_all
from ..guide.mixing import check_mixable, given_the_modes, has_few_modes, mixed, why_unmixable
from ..numerics.random import aside
from ..numerics.slices import oscillates, second_peaks
from ..numerics.start import is_poor, sound_modes
from ..sampling.checks import MODES_REMEDY, Problem
from .approximate import find_start
from .correct import can_afford_chains, needs_chains
from .job import Job, Judged, Weighed, judged
from .pieces import counted, mode_by_mode
from .routes import by_margins, conditionally, fitted_plainly, plainly
from .searching import Search, search_modes
from .verdict import Verdict, uncheckable

# Up to this many numbers in a draw, a conditional fit's batches are too small to share out.
_SMALL_FIELD = 2**16
# The draws that a second search for modes starts from.
_HEAVIEST = 6


def run_stages(job: Job) -> Verdict:
    with _one_thread(job.reading.is_cheap):
        verdict = _by_family(job)
        if verdict.problems and job.earlier:  # it may have misled
            job.monitor.forget()
            return _by_family(job._replace(earlier=None))
        return verdict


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
    if options.copula == "mixture":
        check_mixable(reading)
    hints = job.earlier.point[None] if job.earlier else job.hints
    terrain = job.earlier.terrain if job.earlier else None
    search = cache(partial(search_modes, reading, monitor, hints, terrain))
    if reading.obstacle and options.copula != "conditional":
        start, _ = find_start(reading, monitor, search())
        return uncheckable(fitted_plainly(job, start), *reading.obstacle)
    may_condition = options.wants_conditional or options.leaves_choice
    is_small = job.blank.layout.size <= SMALL_MODEL and not options.wants_conditional
    plain, conditional = None, cache(partial(_judged_conditionally, job))
    is_doubted = False
    # Only the plain fit learns a model's own parameters, so it goes first if there are any.
    if is_small or reading.parameters or not may_condition:
        is_open = may_condition and not reading.parameters and options.copula == "auto"
        if is_open and _has_funnel(job, search) and (first := conditional()):
            if not first.verdict.problems:
                return first.verdict
            monitor.forget()
        plain = _plainly(job, search())
        is_enough = isinstance(plain, Judged) or not needs_chains(plain.weights, plain.start)
        is_doubted = is_enough and is_open and _may_hide_a_ridge(job, plain)
        if (is_enough or not may_condition) and not is_doubted and not options.wants_conditional:
            return judged(job, plain).verdict
    if (apart := _independently(job)) and not apart.verdict.problems:
        return apart.verdict
    if plain and is_small and not is_doubted and job.earlier and job.earlier.ran_plain_chains:
        return judged(job, plain).verdict
    if (first := conditional()) and (
        not first.verdict.problems
        or first.weights.missed_modes
        or options.copula == "conditional"
        or not (is_doubted or _plain_may_help(job, first))
    ):
        return judged(job, first).verdict
    second = judged(job, plain or _plainly(job, search()))
    if first and second.verdict.problems and not plain and not second.weights.missed_modes:
        return judged(job, first).verdict
    return second.verdict


def _has_funnel(job: Job, search: Callable[[], Search]) -> bool:
    """Whether a small model has one mode at most, which is no guide to its mass."""
    if job.earlier:
        return job.earlier.is_conditional
    *_, modes, found = search()
    if modes is None or job.method is None or (found and not _is_single(found)):
        return False
    with aside():
        is_guide = modes and modes[0].converged and not is_poor(job.reading.target, modes[0])
    return not is_guide


def _may_hide_a_ridge(job: Job, plain: Weighed | Judged) -> bool:
    """A hierarchy's tail can curve away from one copula, too thin for any draw to land on it."""
    is_uneven = isinstance(plain, Weighed) and not plain.weights.pool.is_even
    is_weighed = job.method in ("auto", "importance")
    return is_uneven and is_weighed and is_hierarchy(job.reading, job.blank.options)


def _judged_conditionally(job: Job) -> Judged | None:
    with _one_thread(job.reading.target.elements <= _SMALL_FIELD):
        weighed = _conditionally(job)
        return weighed and judged(job, weighed)


def _plain_may_help(job: Job, first: Judged) -> bool:
    """Only chains can, if they are affordable, and if the conditional fit's were at fault."""
    is_sampled = first.correction.chains is not None and first.correction.problem is not None
    return is_sampled and can_afford_chains(job.reading, 0, job.draws)


def _plainly(job: Job, search: Search) -> Weighed | Judged:
    start, found = find_start(job.reading, job.monitor, search)
    weighed = None
    if found is None or _is_single(found):
        weighed = plainly(job, start, splits=job.blank.options.copula == "mixture")
        found = _look_again(job, weighed)
        if found is None or _is_single(found):
            return weighed
    several = _several(job, found, None)
    if several and not (several.verdict.problems and found.is_local):
        return several
    # The modes may lie along one ridge, which chains can follow.
    weighed = weighed or plainly(job, start)
    if found.is_local and not weighed.weights.missed_modes and len(found.splits) < MANY_SPLITS:
        return weighed
    return several or weighed.missing(_missed(found, weighed.weights.missed_modes))


def _look_again(job: Job, weighed: Weighed) -> Exploration | None:
    """Draws that are too heavy may lie by a mode that no start reached."""
    reading, pool, distant = job.reading, weighed.weights.pool, weighed.weights.distant
    is_cheap = reading.is_cheap and job.blank.layout.size <= SMALL_MODEL
    if not weighed.weights.untamed or not is_cheap or pool.points is None:
        return None
    points = pool.points[pool.log_weights.topk(_HEAVIEST).indices]
    points = points if distant is None else torch.cat([points, distant[:_HEAVIEST]])
    with aside():
        ends = [m for m in sound_modes(reading.target, points, reading.region.scale) if m.converged]
    return explore_by_newton(reading, weighed.start.modes + ends) if ends else None


def _conditionally(job: Job) -> Weighed | Judged | None:
    is_small = job.blank.layout.size <= SMALL_MODEL and not job.blank.options.wants_conditional
    if is_small and not is_hierarchy(job.reading, job.blank.options):
        return None  # with no hyperparameters, one copula does as well
    job.monitor.stage("Finding the structure")
    guess = job.earlier.point if job.earlier and job.earlier.is_conditional else None
    if not (first := conditioned(job.reading, job.blank.options, job.monitor.record, guess)):
        return None
    found = explore_conditionally(job.reading, first.survey, job.hints)
    if wider := given_the_modes(job.reading, job.blank.options, first, found):
        first, found = wider, explore_conditionally(job.reading, wider.survey, found.places)
    if not _is_single(found):
        return _several(job, found, first) or conditionally(job, first).missing(_missed(found))
    own = conditioned_at(job.reading, job.blank.options, first, found.orbits[0].mode)
    if own is None:
        return conditionally(job, first).missing(_missed(found))
    done = judged(job, conditionally(job, own))
    return _as_one_component(job, done) if job.blank.options.copula == "mixture" else done


def _as_one_component(job: Job, done: Judged) -> Judged:
    own, draws = done.fit.approximation, done.correction.draws
    layout, family = mixed(own.layout, [[own.family]], [0.0])
    if draws is not None:
        points = draws.whole(own.family.forward())
        draws = replace(draws, points=points, noise=None, places=None)
    fit = done.fit._replace(approximation=replace(own, layout=layout, family=family))
    return done._replace(fit=fit, correction=done.correction._replace(draws=draws))


def _independently(job: Job) -> Judged | None:
    """Independent coordinates need only a table each, whatever their shapes."""
    reading, options = job.reading, job.blank.options
    is_open = options.copula == "auto" and not options.wants_conditional and job.method == "auto"
    if not is_open or not options.leaves_choice or not has_independent_margins(reading):
        return None
    centre, scale, _ = reading.region
    table = tabulate_all(reading, centre, scale.clamp(max=1.0))
    if table is None or oscillates(table):  # its highest peak may lie between the knots
        return None
    done = judged(job, by_margins(job, table, table.median()[None]))
    modes = () if second_peaks(table, table.median()) else done.correction.modes
    return done._replace(correction=done.correction._replace(modes=modes))


def _is_single(found: Exploration) -> bool:
    return found.is_complete and found.count == 1


def _several(job: Job, found: Exploration, first: Conditioned | None) -> Judged | None:
    """By a component for each mode, or by margins that have two. None if neither may be used."""
    reading, options = job.reading, job.blank.options
    may_mix = options.may_mix and not why_unmixable(reading) and has_few_modes(found, first)
    is_free = not options.wants_conditional and options.init_loc_fn is None
    attempts = [partial(mode_by_mode, job, found, first)] * may_mix
    if (
        found.has_split_margins
        and is_free
        and options.copula != "mixture"
        and can_tabulate(reading)
    ):
        attempts.append(partial(_by_split_margins, job, found))
        if may_mix and job.method == "auto":  # chains for each cost most
            quick = partial(mode_by_mode, job._replace(method="importance"), found, first, True)
            attempts = [quick, *reversed(attempts)]
    failed = None
    for attempt in attempts:
        if (done := attempt()) and not done.verdict.problems:
            return done
        failed = done or failed
    return failed


def _by_split_margins(job: Job, found: Exploration) -> Judged | None:
    places, scale = found.places, found.orbits[0].mode.gaussian.conditional_scale
    if (table := tabulate_all(job.reading, places[0], scale.to(places))) is None:
        return None
    done = judged(job, by_margins(job, table, places))
    return done._replace(correction=counted(found, done.correction))


def _missed(found: Exploration, seen: Problem | None = None) -> Problem:
    """`seen` is what the weights showed."""
    gaussian, layout = found.orbits[0].mode.gaussian, found.reading.view.layout
    badness = ((found.places - gaussian.loc) / gaussian.scale).abs().amax(0)
    badness[found.splits] = badness.max() + 1
    what = "the posterior has separate modes, and the fit misses at least one"
    if not found.is_complete:
        what = "the posterior has separate modes, and the search keeps finding more that matter"
    elif seen:
        return seen
    return Problem(what, layout.worst_sites(badness), MODES_REMEDY)
