"""Many groups that accept or reject one at a time, and a few hyperparameters.

Errors add up over a long field, so joint weights fail while each group's proposal is nearly right.
The guide is then fitted to the draws' moments.
"""

from collections.abc import Generator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..density.budget import GiveWay
from ..density.native.statements import Unsupported
from ..density.native.target import NativeTarget
from ..density.slices import is_separable
from ..family.gaussians import Moments
from ..model.reading import Reading
from ..model.terms import Terms
from ..modes.finding import Modes, find_modes_by_elbo
from ..optimize.gaussian import Start
from ..sampling import checks
from ..sampling.adaptive import Weights
from ..sampling.buffer import DrawBuffer
from ..sampling.chains import Chains, Sampler
from ..sampling.climb import Climbed, climbed
from ..sampling.colours import Colour, colours_of
from ..sampling.draws import Draws
from ..sampling.field_map import FieldMap
from ..sampling.groups import Groups
from ..sampling.groups_warmup import warm_up_groups
from ..sampling.importance import draw_pool
from ..sampling.proposal import Proposal
from ..sampling.settings import LIMITS
from ..sampling.tabulated_groups import tables_at, warm_up_tabulated
from ..variational.copula import started_family
from .attempt import Attempt, Attempts, Component, PutOff, Task
from .by_mode import missed_modes
from .correction import sampled
from .from_chains import with_conditional_evidence
from .settings import GROUPS, SAMPLING

# Draws that give the guide its moments, and those of the guide at which the model is tried.
_FITTED_DRAWS, _TRIED_DRAWS = 200, 16
# In the prior's scales: how far from its centre chains start.
_FAR = 3.0


class _Placed(NamedTuple):
    """A kernel whose map ignores θ, and the climbs that placed it."""

    kernel: Groups
    ends: Climbed
    terms: Terms
    native: NativeTarget | None


def groups(task: Task, earlier: Sequence[Attempt]) -> Attempts:
    """It applies if no term has two groups of one long site, and the other sites are few.

    A Gaussian field is left to the conditional copula, which is exact for it.
    """
    if (placed := _placed(task)) is None:
        return
    reading, loc, scale = task.reading, placed.ends.loc[0], placed.ends.scale[0]
    points = loc + scale * loc.new_empty(_chain_count(reading), len(loc)).normal_()
    if not reading.target(points).isfinite().all():
        raise GiveWay("the density is not finite all about its centre")
    sampler = warm_up_groups(placed.kernel, points)
    fit = yield from _sampled(task, earlier, placed, sampler, GROUPS.most_sweeps)
    task.monitor.stage("finding the modes")
    modes = None if fit.problem else find_modes_by_elbo(reading, fit.start, placed.ends.loc)
    missed = missed_modes(modes) if modes and modes.are_several else None
    yield Attempt.of(replace(fit, missed_modes=missed), modes)


def tabulated_groups(task: Task, earlier: Sequence[Attempt]) -> Attempts:
    """It applies as `groups` does. Chains start far apart, so R̂ shows modes that stay unlinked."""
    known = max(earlier, key=lambda attempt: attempt.mode_count, default=None)
    modes = known.modes if known and known.mode_count > 1 else None
    if (placed := _placed(task)) is None:
        return
    reading, kernel = task.reading, placed.kernel
    tables = tables_at(kernel, placed.ends.points, reading.region)
    has_modes = modes or any(table.has_valleys for table in tables)
    if not has_modes and len(kernel.colours) > 1:
        work = GROUPS.usual_tabulated_runs * task.num_samples * reading.target.elements
        yield PutOff("its colours take turns, where NUTS may do better", work)
    sampler = warm_up_tabulated(kernel, _far_apart(reading, placed, modes), reading.region)
    fit = yield from _sampled(task, earlier, placed, sampler, GROUPS.most_tabulated_sweeps)
    yield replace(Attempt.of(fit, modes), shares=()) if has_modes else Attempt.of(fit)


def _placed(task: Task) -> _Placed | None:
    reading, layout = task.reading, task.reading.view.layout
    long = long_sites(reading)
    hyper = layout.columns(name for name in layout.sites if name not in long).to(
        reading.view.point.device
    )
    has_room = DrawBuffer.room(layout.size) > 1.2 * task.num_samples
    if not (long and 0 < len(hyper) <= GROUPS.most_hyper and has_room) or reading.target.why_slow:
        return None
    reach = reading.region.scale.clamp(max=1.0)
    points = _starts(reading, reach)
    if len(points) < 5 or _is_gaussian(reading, points, hyper):
        return None
    terms = Terms(reading.joint, points)
    if (colours := _coloured(reading, terms, points, long)) is None:
        return None
    task.monitor.stage("warming up")
    terms.compile(points[:2])
    native = None
    with suppress(Unsupported):
        native = NativeTarget.of(reading.target, points[:2])
    with_gradient = (native or reading.target).value_and_gradient
    # Two more climbs start on either side of each group, which may have a mode there.
    sides = 2 * reach.index_fill(0, hyper, 0.0) * reach.new_tensor([[0.0], [-1.0], [1.0]])
    starts = (points[0] + sides)[reading.target(points[0] + sides).isfinite()]
    ends = climbed(with_gradient, starts, reach)
    loc, scale = ends.loc[0], ends.scale[0]
    first = _first_map(loc, scale, hyper)
    kernel = Groups(with_gradient, terms, colours, first, scale[hyper].diag())
    return _Placed(kernel, ends, terms, native)


def _chain_count(reading: Reading) -> int:
    count = GROUPS.elements // reading.view.layout.size
    return min(max(count, GROUPS.fewest_chains), GROUPS.most_chains)


def _far_apart(reading: Reading, placed: _Placed, modes: Modes | None) -> Tensor:
    """At the climbs' ends and any known modes, and with hyperparameters from all over the prior."""
    count, hyper = (
        max(_chain_count(reading), 2 * GROUPS.fewest_chains),
        placed.kernel.field_map.hyper,
    )
    (centre, scale, _), ends = reading.region, placed.ends.points
    others = ends.repeat(count, 1)[:count]
    # Each takes every distance once, in an order of its own.
    ranks = centre.new_empty(count // 2, len(hyper)).uniform_().argsort(0) + 1
    signs = centre.new_empty(ranks.shape).normal_().sign()
    moves = scale[hyper] * _FAR * signs * ranks / len(ranks)
    others[: count // 2 * 2, hyper] = centre[hyper] + torch.stack([moves, -moves], 1).flatten(0, 1)
    known = modes.places[: count // 4].to(ends) if modes else ends[:0]
    points = torch.cat([ends, known, others])
    points = points[reading.target.value_and_gradient(points)[0].isfinite()]
    return torch.cat([points, ends.repeat(count, 1)])[:count]


def _sampled(
    task: Task, earlier: Sequence[Attempt], placed: _Placed, sampler: Sampler, most_sweeps: float
) -> Generator[Attempt | PutOff, None, Component]:
    """`most_sweeps` are for each draw that is kept."""
    reading, own, native = task.reading, sampler.kernel.field_map, placed.native
    sweeps = most_sweeps * max(task.num_samples, 4 * LIMITS.ess) / len(sampler.state.point)
    longest = sampler.state.gradients + int(sampler.kernel.cost * sweeps)
    task.monitor.stage("running MCMC")
    budget, may_pause = task.monitor.budget, most_sweeps > GROUPS.most_sweeps
    began = budget.spent
    for _, chains in sampled(task, sampler._replace(max_gradients=longest), SAMPLING.surplus, 1):
        yield Attempt.of(fit := _fitted(task, chains, own))
        if may_pause and (growth := LIMITS.ess / max(1.0, float(chains.ess.min()))) > GROUPS.slow:
            yield PutOff("its chains mix slowly", growth * (budget.spent - began))
        may_pause = False
    assert fit.draws is not None
    few = fit.draws.evenly(4).whole(fit.family.forward())
    placed.terms.check_at(few)
    problem = (native and checks.miscompiled(native, few)) or checks.poor_chains(chains)
    if problem and isinstance(problem.where, Tensor):
        problem = problem._replace(where=problem.where[torch.cat([own.hyper, own.field]).argsort()])
    proposal = Proposal(fit.family.forward())
    pool = draw_pool(reading.target, proposal, _TRIED_DRAWS, most=_TRIED_DRAWS)
    weights, unknown = Weights(reading.target, proposal, pool, None), (torch.nan, torch.nan)
    fit = replace(fit, weights=weights, elbo=pool.elbo, bridged_evidence=unknown, problem=problem)
    return with_conditional_evidence(fit, earlier)


def long_sites(reading: Reading) -> list[str]:
    return [name for name, site in reading.view.layout.sites.items() if site.size >= GROUPS.fewest]


def _starts(reading: Reading, reach: Tensor) -> Tensor:
    """About the prior's centre or about zero, whichever is the better."""
    centre = reading.region.centre
    offsets = reach * centre.new_empty(5, len(centre)).uniform_(-0.5, 0.5)
    both = torch.stack([centre + offsets, offsets])
    heights = (
        reading.target(both.flatten(0, 1)).view(2, -1).nan_to_num(-torch.inf, neginf=-torch.inf)
    )
    best = heights.sum(1).argmax()
    return both[best][heights[best].isfinite()]


def _is_gaussian(reading: Reading, points: Tensor, hyper: Tensor) -> bool:
    pair = points[:2].clone()
    pair[1, hyper] = pair[0, hyper]
    return is_separable(reading.target, pair, ignored=hyper)[1]


def _coloured(
    reading: Reading, terms: Terms, points: Tensor, sites: Sequence[str]
) -> tuple[Colour, ...] | None:
    layout, found = reading.view.layout, list[Colour]()
    # No move is so small that rounding could hide it.
    moved = points[:3] + (points[1:4] - points[:3]).sign() * reading.region.scale.clamp(max=1.0) / 2
    for name in sites:
        own = colours_of(
            terms, points[:3], moved, layout.spans[name], layout.sites[name].free_shape
        )
        if own is None or len(found := found + own) > GROUPS.most_colours:
            return None
    return tuple(found)


def _first_map(loc: Tensor, scale: Tensor, hyper: Tensor) -> FieldMap:
    shift = (hyper[:, None] == torch.arange(len(loc), device=loc.device)).to(loc)
    field = (shift.sum(0) == 0).nonzero()[:, 0]
    return FieldMap(hyper, field, loc, scale.log().index_fill(0, hyper, 0.0), shift, 0 * shift)


def _fitted(task: Task, chains: Chains, field_map: FieldMap) -> Component:
    reading = task.reading
    draws = replace(Draws.from_chains(chains, task.num_samples), field_map=tuple(field_map))
    few = draws.evenly(_FITTED_DRAWS)
    assert few.noise is not None
    points = field_map.complete(
        few.points, few.noise if few.places is None else few.noise[few.places]
    )
    moments = Moments(points.mean(0), points.std(0))
    family = started_family(reading, task.options, moments)
    start, layout = Start(moments, [], True), reading.prototype.layout
    return Component(reading, layout, family, start, correction="mcmc", draws=draws, chains=chains)
