"""Many groups that accept or reject one at a time, and a few hyperparameters.

Errors add up over a long field, so joint weights fail while each group's proposal is nearly right.
The guide is then fitted to the draws' moments.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from ..density.budget import GiveWay
from ..density.native.statements import Unsupported
from ..density.native.target import NativeTarget
from ..density.slices import is_separable
from ..family.gaussians import Moments
from ..model.reading import Reading
from ..model.terms import Terms
from ..modes.finding import find_modes_by_elbo
from ..optimize.gaussian import Start
from ..sampling import checks
from ..sampling.adaptive import Weights
from ..sampling.buffer import DrawBuffer
from ..sampling.chains import Chains
from ..sampling.climb import climbed
from ..sampling.colours import Colour, colours_of
from ..sampling.draws import Draws
from ..sampling.field_map import FieldMap
from ..sampling.groups import Groups
from ..sampling.groups_warmup import warm_up_groups
from ..sampling.importance import draw_pool
from ..sampling.proposal import Proposal
from ..sampling.settings import LIMITS
from ..variational.copula import started_family
from .attempt import Attempt, Attempts, Component, Task
from .by_mode import missed_modes
from .correction import sampled
from .from_chains import with_conditional_evidence
from .settings import GROUPS, SAMPLING

# Draws that give the guide its moments, and those of the guide at which the model is tried.
_FITTED_DRAWS, _TRIED_DRAWS = 200, 16


def groups(task: Task, earlier: Sequence[Attempt]) -> Attempts:
    """It applies if no term has two groups of one long site, and the other sites are few.

    A Gaussian field is left to the conditional copula, which is exact for it.
    """
    reading, monitor, layout = task.reading, task.monitor, task.reading.view.layout
    long = long_sites(reading)
    hyper = layout.columns(name for name in layout.sites if name not in long).to(
        reading.view.point.device
    )
    has_room = DrawBuffer.room(layout.size) > 1.2 * task.num_samples
    if not (long and 0 < len(hyper) <= GROUPS.most_hyper and has_room) or reading.target.why_slow:
        return
    reach = reading.region.scale.clamp(max=1.0)
    points = _starts(reading, reach)
    if len(points) < 5 or _is_gaussian(reading, points, hyper):
        return
    terms = Terms(reading.joint, points)
    if (colours := _coloured(reading, terms, points, long)) is None:
        return
    monitor.stage("warming up")
    terms.compile(points[:2])
    count = min(max(GROUPS.elements // layout.size, GROUPS.fewest_chains), GROUPS.most_chains)
    native = None
    with suppress(Unsupported):
        native = NativeTarget.of(reading.target, points[:2])
    density = native or reading.target
    # Two more climbs start on either side of each group, which may have a mode there.
    sides = 2 * reach.index_fill(0, hyper, 0.0) * reach.new_tensor([[0.0], [-1.0], [1.0]])
    starts = (points[0] + sides)[reading.target(points[0] + sides).isfinite()]
    ends = climbed(density.value_and_gradient, starts, reach)
    loc, scale = ends.loc[0], ends.scale[0]
    points = loc + scale * loc.new_empty(count, len(loc)).normal_()
    if not reading.target(points).isfinite().all():
        raise GiveWay("the density is not finite all about its centre")
    kernel = Groups(
        density.value_and_gradient,
        terms,
        colours,
        _first_map(loc, scale, hyper),
        scale[hyper].diag(),
    )
    sampler = warm_up_groups(kernel, points)
    longest = (
        sampler.kernel.cost * GROUPS.most_sweeps * max(task.num_samples, 4 * LIMITS.ess) / count
    )
    sampler = sampler._replace(max_gradients=sampler.state.gradients + int(longest))
    monitor.stage("running MCMC")
    own = sampler.kernel.field_map
    for _, chains in sampled(task, sampler, SAMPLING.surplus, retries=1):
        yield Attempt.of(fit := _fitted(task, chains, own))
    assert fit.draws is not None
    few = fit.draws.evenly(4).whole(fit.family.forward())
    problem = (native and checks.miscompiled(native, few)) or checks.poor_chains(chains)
    if problem and isinstance(problem.where, Tensor):
        problem = problem._replace(where=problem.where[torch.cat([own.hyper, own.field]).argsort()])
    proposal = Proposal(fit.family.forward())
    pool = draw_pool(reading.target, proposal, _TRIED_DRAWS, most=_TRIED_DRAWS)
    weights, unknown = Weights(reading.target, proposal, pool, None), (torch.nan, torch.nan)
    fit = replace(fit, weights=weights, elbo=pool.elbo, bridged_evidence=unknown, problem=problem)
    fit = with_conditional_evidence(fit, earlier)
    monitor.stage("finding the modes")
    modes = None if problem else find_modes_by_elbo(reading, fit.start, ends.loc)
    missed = missed_modes(modes) if modes and modes.are_several else None
    yield Attempt.of(replace(fit, missed_modes=missed), modes)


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
