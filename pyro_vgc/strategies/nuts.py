"""The floor: NUTS from spread-out starts, which needs no mode, Hessian or structure.

The guide is then fitted to its draws.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..density.budget import Spent
from ..model.reading import Reading, carried_over
from ..modes.finding import Modes, find_modes_by_elbo
from ..modes.labels import Aligner, Labels
from ..modes.settings import SEARCH
from ..modes.symmetries import Relabeller
from ..sampling import checks
from ..sampling.chains import Chains, Sampler, Transition
from ..sampling.native_nuts import best_nuts
from ..sampling.nuts import Nuts
from ..sampling.nuts_warmup import warm_up_nuts
from ..sampling.settings import NUTS
from .attempt import Attempt, Attempts, Component, PutOff, Resumption, Task
from .by_mode import missed_modes
from .correction import chain_count, sampled, work_to_come
from .from_chains import fitted_to, with_conditional_evidence, with_evidence
from .settings import SAMPLING

# Candidate starts for each chain, since some are impossible.
_CANDIDATES = 4
# Draws at which the modes are looked for.
_LOOKED_AT = 4000
# Draws at which a compiled density is compared with the model's.
_AUDITED = 16
# Of the work so far, what the checks of finished chains may add, even beyond the budget.
_CHECKS_SHARE = 0.5


def nuts(task: Task, earlier: Sequence[Attempt]) -> Attempts:
    """It applies unless there are too many distinct modes. R̂ shows if chains stay in their own."""
    reading, monitor = task.reading, task.monitor
    known = max(earlier, key=lambda attempt: attempt.mode_count, default=None)
    modes = known.modes if known and known.mode_count > 1 else None
    if (known and known.misses_modes and not modes) or (modes and not _can_start_at(modes)):
        return
    monitor.stage("warming up")
    aligner = Aligner(reading.target, Relabeller(reading.view.layout))
    sampler = _warmed_up(task, modes, earlier, aligner)
    kernel, labels = sampler.kernel, aligner.labels
    kept = None if modes else _kept(task.resumption, kernel, reading.view.point)
    work = kernel.cost * kernel.work * SAMPLING.usual_iterations * task.num_samples
    yield PutOff("its trajectories are long", work)
    monitor.stage("running MCMC")
    fit = None
    try:
        for _, chains in sampled(task, sampler, SAMPLING.nuts_surplus, NUTS.retries, kept):
            yield Attempt.of(fit := fitted_to(task, chains), modes)
            if (rest := kernel.work * work_to_come(sampler, chains)) > work:
                yield PutOff("its chains mix slowly", work := rest)
    except Spent:
        if fit is None or checks.poor_chains(chains):
            raise
    assert fit is not None
    # Chains that suffice are not lost for want of a surplus, or of the work that checks them.
    with monitor.budget.assuring(_CHECKS_SHARE * monitor.budget.spent):
        fit = replace(with_evidence(task, fit, labels), problem=checks.poor_chains(chains))
        fit = replace(fit, problem=kernel.audit(_audited(fit, chains)) or fit.problem)
        fit = fit if labels or modes else with_conditional_evidence(fit, earlier)
        if fit.problem and modes and (len(modes.orbits) > 1 or not labels):
            what = "the posterior has separate modes, whose shares the chains do not settle"
            fit = replace(fit, missed_modes=missed_modes(modes)._replace(what=what))
        elif not fit.problem:  # chains that agree may all have missed a mode
            monitor.stage("finding the modes")
            modes = modes or find_modes_by_elbo(reading, fit.start)
            if not _covers(chains, modes, labels):
                fit = replace(fit, missed_modes=missed_modes(modes))
    yield _attempt(fit, modes, labels)


def _warmed_up(
    task: Task, modes: Modes | None, earlier: Sequence[Attempt], aligner: Aligner
) -> Sampler:
    reading, old = task.reading, task.resumption
    target, states = reading.target, None if modes else old.states
    starts = _starts(task, NUTS.most_chains, modes, earlier) if states is None else states[:, -1]
    starts = starts.to(reading.view.point)
    kernel = best_nuts(target, starts, chain_count(target), task.threads)
    kernel = replace(kernel, effort=old.effort, acceptance=old.acceptance or kernel.acceptance)
    if kernel.why_taped and not target.why_slow:
        task.monitor.progress.say(
            f"NUTS runs without compiling, and so slowly: {kernel.why_taped}."
        )
    count = max(kernel.chains, len(modes.orbits) if modes else 0)
    is_placed = modes or states is not None or any(map(len, _distant(earlier)))
    reach = None if is_placed else reading.region.scale.clamp(max=1.0)
    starts = starts if states is not None and old.kept else starts[:count]
    with task.monitor.budget.allowing(old.effort * kernel.most_gradients / 2 * kernel.work):
        return warm_up_nuts(kernel, starts, reach, [*reading.view.layout.spans.values()], aligner)


def _kept(old: Resumption, kernel: Nuts, like: Tensor) -> Chains | None:
    """The chains of the result that is resumed, if they count."""
    if old.states is None or old.kept is None or old.states.dtype != like.dtype:
        return None
    points, known = old.states.flatten(0, 1), old.kept.statistics
    rows = Transition(
        point=kernel.align(points) if kernel.align else points,
        place=torch.zeros_like(known["n_steps"]),
        log_p=kernel.target(points),
        acceptance=known["acceptance_rate"],
        rejection=torch.zeros_like(known["acceptance_rate"]),
        diverging=known["diverging"],
        step_size=known["step_size"],
        steps=known["n_steps"],
    )
    history = Transition(*(each.unflatten(0, old.states.shape[:2]) for each in rows))
    return Chains(history, points[:, :0], old.kept.divergences, old.kept.transitions)


def _audited(fit: Component, chains: Chains) -> Tensor:
    """Some of the chains' draws, and as dense ones of the guide, where they may not have been."""
    assert fit.weights is not None
    own, pool = chains.thinned(_AUDITED).point.flatten(0, 1), fit.weights.pool
    if pool.points is None:
        return own
    return torch.cat(
        [own, pool.points[pool.log_p > chains.history.log_p.min()][-8 * _AUDITED :].to(own)]
    )


def _can_start_at(modes: Modes) -> bool:
    """Margins with two modes each make too many, so chains that agree would prove nothing."""
    return len(modes.splits) < SEARCH.many_splits and len(modes.orbits) <= NUTS.most_chains


def _distant(earlier: Sequence[Attempt]) -> list[Tensor]:
    return [own.distant for each in earlier for own in each.components if own.distant is not None]


def _starts(task: Task, count: int, modes: Modes | None, earlier: Sequence[Attempt]) -> Tensor:
    """At the known modes. Or else by turns: about the prior's centre, about zero as in Stan, and
    where earlier attempts have been. Any of those may be absurd, and warm-up drops such chains."""
    if modes:
        firsts = torch.stack([orbit.places[0] for orbit in modes.orbits]).to(modes.places)
        return torch.cat([firsts, modes.places.flip(0).repeat(count, 1)])[:count]
    reading, (centre, scale, _) = task.reading, task.reading.region
    places = [centre, torch.zeros_like(centre), *_centres(reading, earlier)[-1:]]
    usable = [torch.cat([centre[None][:0], *_distant(earlier)])[: SAMPLING.fewest_chains // 4]]
    for _ in range(_CANDIDATES):
        offsets = scale.clamp(max=1.0) * centre.new_empty(count, len(centre)).uniform_(-1, 1)
        points = torch.stack(places).repeat(count, 1)[:count] + offsets
        usable.append(points[reading.target.value_and_gradient(points)[0].isfinite()])
        if sum(map(len, usable)) >= count:
            break
    return torch.cat([*usable, centre.expand(count, -1)])[:count]


def _centres(reading: Reading, earlier: Sequence[Attempt]) -> list[Tensor]:
    found = (
        carried_over(each.family.forward().centre()[None], each.layout, reading.view)[0]
        for each in earlier
    )
    return [centre for centre in found if centre.isfinite().all()]


def _covers(chains: Chains, modes: Modes, labels: Labels | None) -> bool:
    if not modes.are_several:
        return True
    if (
        labels
        and len(modes.orbits) == 1
        and len(labels.codes) >= min(modes.count, SEARCH.most_modes)
    ):
        # A search gives up on a group that is too large to list.
        return modes.is_complete or (not labels.is_whole and not modes.splits)
    points = chains.thinned(_LOOKED_AT).point.flatten(0, 1)
    points = labels.shuffled(points)[0] if labels else points
    return modes.are_all_in(points, points.new_full((len(points),), 1 / len(points)))


def _attempt(fit: Component, modes: Modes | None, labels: Labels | None) -> Attempt:
    """Chains were judged with their labels aligned. The posterior has every labelling alike."""
    attempt = Attempt.of(fit, modes)
    if not labels or not attempt.draws:
        return attempt
    points, chosen = labels.shuffled(attempt.draws.points)
    draws, count = replace(attempt.draws, points=points), len(labels.codes)
    if not labels.is_whole:
        return replace(attempt, draws=draws, shares=(), is_relabelled=True)
    draws = replace(draws, statistics=draws.statistics | {"mode": chosen}, codes=labels.codes)
    shares = (1 / count, None), *[(1 / count, 0)] * (count - 1)
    return replace(attempt, draws=draws, shares=shares, is_relabelled=True)
