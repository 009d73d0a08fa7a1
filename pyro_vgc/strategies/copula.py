"""One Gaussian copula for each mode: variational inference, then PSIS or HMC.

Newton's method finds the modes from many starts, and the ELBO refines a copula at each. If PSIS
fails, HMC runs from that fit, through a transport map that it learns.
"""

from collections.abc import Generator, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..model.reading import Reading
from ..modes.finding import Modes, find_modes_by_elbo, find_modes_by_newton
from ..modes.settings import SEARCH
from ..modes.starts import Search, climbed, search_modes
from ..optimize.gaussian import DENSE_LIMIT, Start, improving_starts, is_poor, valid_modes
from ..optimize.newton import Mode
from ..randomness import aside
from ..sampling import missed_mass
from ..sampling.chains import Sampler
from ..sampling.warmup import warm_up_hmc
from ..variational.conditional import is_hierarchy
from ..variational.copula import refine, start_at, started_family
from ..variational.mixture import split
from .attempt import Attempt, Attempts, Component, PutOff, Task, with_modes
from .by_mode import missed_modes, mode_by_mode
from .correction import Mcmc, chain_count, corrected
from .settings import SAMPLING
from .weighing import weigh, with_distant_mass

# The draws that a second search for modes starts from.
_HEAVIEST = 6


def copula(task: Task, earlier: Sequence[Attempt]) -> Attempts:
    task.monitor.stage("finding the modes")
    search = search_modes(task.reading, task.hints)
    if _has_funnel(task, search):
        yield PutOff("the posterior's mode is unrepresentative of its mass, as in a funnel")
    start, found = yield from find_start(task, search)
    fit = None
    if not (found and found.are_several):
        fit, heavy = yield from _weighed(task, start, splits=task.options.copula == "mixture")
        found = _modes_from(heavy, task.reading, start) or found
    if task.options.wants_conditional and task.reading.parameters:
        yield PutOff("it was needed only to learn the model's parameters")
    if found and found.are_several:
        yield Attempt.of(fit or unrefined(task, start), found)
        if not (yield from mode_by_mode(task, found, _at_mode)):
            yield PutOff("the modes are too many for a mixture, or the options rule one out")
            yield from with_modes(_across(task, start, found, fit), found)
        return
    assert fit is not None
    if _may_hide_a_ridge(task, fit):
        yield PutOff("its weights are uneven, and a hierarchy's tail can hide from one copula")
    yield from _corrected(task, fit)


def unrefined(task: Task, start: Start) -> Component:
    reading = task.reading
    family = started_family(reading, task.options, start.gaussian)
    return Component(reading, reading.prototype.layout, family, start)


def find_start(task: Task, search: Search) -> Generator[Attempt, None, tuple[Start, Modes | None]]:
    """The best Gaussian, and the modes if the model is one density. It learns any parameters."""
    reading, (points, scale, modes, found) = task.reading, search
    for start in improving_starts(
        reading.target,
        points[:1] if reading.view.given else points,
        scale,
        modes=modes,
        effort=reading.effort,
        model_parameters=reading.parameters,
        on_evaluation=task.monitor.record,
    ):
        if not (reading.is_cheap and found and not found.are_several):  # else a better is at hand
            yield Attempt.of(unrefined(task, start), found)
    if modes is None:
        *_, modes, found = climbed(reading, search)
        start = start._replace(modes=modes or [])
    if found is None and not reading.obstacle and start.converged:
        found = find_modes_by_elbo(reading, start)
    return start, found


def _has_funnel(task: Task, search: Search) -> bool:
    """Whether a hierarchy has one mode at most, which is unrepresentative of its mass."""
    *_, modes, found = search
    if modes is None or task.correction is None or (found and found.are_several):
        return False
    with aside():
        is_typical = modes and modes[0].converged and not is_poor(task.reading.target, modes[0])
    is_open = not is_typical and task.options.copula == "auto"
    return is_open and is_hierarchy(task.reading, task.options)


def _may_hide_a_ridge(task: Task, fit: Component) -> bool:
    """A hierarchy's tail can curve away from one copula, too thin for any draw to land on it."""
    is_uneven = fit.weights and fit.weights.suffices and not fit.weights.pool.is_even
    is_open = task.options.copula == "auto" and task.correction in ("auto", "importance")
    is_open = is_open and not (fit.missed_modes or task.reading.parameters)
    return bool(is_uneven and is_open) and is_hierarchy(task.reading, task.options)


def _at_mode(task: Task, mode: Mode) -> Attempts:
    fit, _ = yield from _weighed(task, start_at(task.reading, mode))
    yield from _corrected(task, fit)


def _across(task: Task, start: Start, found: Modes, fit: Component | None) -> Attempts:
    """Only a few modes with exact curvatures can be shown to be covered, by the weights."""
    if fit is None:
        fit, _ = yield from _weighed(task, start)
    is_few = found.is_local and len(found.splits) < SEARCH.many_splits
    pool = fit.weights and fit.weights.pool
    if not is_few or fit.missed_modes or not (pool and found.are_all_in(pool.points, pool.weights)):
        fit = replace(fit, missed_modes=missed_modes(found, fit.missed_modes))
    yield from _corrected(task, fit)


def _weighed(
    task: Task, start: Start, splits: bool = False
) -> Generator[Attempt, None, tuple[Component, Tensor]]:
    """And the draws (n, p) that were too heavy. With `splits`, several components share a mode."""
    reading, monitor, is_uncorrected = task.reading, task.monitor, task.correction is None
    yield Attempt.of(fit := unrefined(task, start))
    monitor.stage("fitting the margins")
    converged = refine(reading, fit.family, start, is_uncorrected, monitor.record)
    if splits:
        layout, family = split(reading, task.options, fit.family, monitor.record)
        fit = replace(fit, layout=layout, family=family)
    yield Attempt.of(fit := replace(fit, converged=converged))
    monitor.stage("weighing the draws")
    distribution = fit.family.forward()
    rounds = weigh(
        task,
        distribution if is_uncorrected else distribution.quickened(),
        may_adapt=task.correction == "auto" and bool(start.modes),
    )
    missed = missed_mass.about_modes(rounds[-1], start.modes)
    weights, distant = with_distant_mass(task, rounds[-1])
    fit = replace(fit, weights=weights, elbo=weights.pool.elbo)
    yield Attempt.of(fit := replace(fit, missed_modes=missed, distant=distant))
    # An adapted proposal may have covered only the edge of what its heavy draws point to.
    pools = [own.pool for own in rounds[-2:-1] if own.failure and own.pool.passes_psis]
    pools += [weights.pool] if weights.failure else []
    heavy = [p.points[p.log_weights.topk(_HEAVIEST).indices] for p in pools if p.points is not None]
    return fit, torch.cat([*heavy, distant[:_HEAVIEST]])


def _modes_from(heavy: Tensor, reading: Reading, start: Start) -> Modes | None:
    """Draws that are too heavy may lie by a mode that no start reached."""
    if not len(heavy) or not reading.is_cheap or heavy.shape[1] > DENSE_LIMIT:
        return None
    with aside():
        ends = [m for m in valid_modes(reading.target, heavy, reading.region.scale) if m.converged]
    return find_modes_by_newton(reading, start.modes + ends) if ends else None


def _corrected(task: Task, fit: Component) -> Attempts:
    return corrected(task, fit, Mcmc(partial(_warm_up, fit), SAMPLING.hmc_surplus))


def _warm_up(fit: Component) -> Sampler:
    """Some chains start wherever mass was seen that the fit lacks. R̂ shows if they stay apart."""
    assert fit.weights is not None and fit.distant is not None
    (target, proposal, pool, *_), metric = fit.weights, fit.start.gaussian
    count = chain_count(target)
    noise = proposal.centre.new_empty(4 * count, proposal.fit.noise_size).normal_()
    points = proposal.fit.transport(noise)[0]
    if pool.points is not None:
        points[: count // 4] = pool.points[pool.resample(count // 4)]
    points[: min(count // 4, len(fit.distant))] = fit.distant[: count // 4]
    spare = fit.reading.view.point.expand(count, -1)
    points = torch.cat([points[target(points).isfinite()], spare])[:count][torch.randperm(count)]
    metric = metric if metric.is_dense else metric.rescaled(metric.loc, proposal.scale)
    return warm_up_hmc(target, points, metric)
