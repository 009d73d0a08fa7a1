"""Giving a new family its start."""

import math
import os
from collections import deque
from contextlib import closing, suppress
from dataclasses import replace
from typing import NamedTuple

import torch
from pyro.poutine import runtime
from pyro.poutine.scale_messenger import ScaleMessenger
from torch import Tensor

from ..family.gaussians import Moments
from ..family.modules import Family
from ..model.layout import Layout, Site
from ..model.log_joint import log_joint_at
from ..model.program import skips_rows
from ..model.prototype import Prototype, check_has_unknowns
from ..model.reading import Reading, fixed_view, read_view, search_points
from ..numerics.budget import Budget, Spent
from ..numerics.elbo import average, log_weights
from ..numerics.modes import Mode
from ..numerics.random import aside, even_normal
from ..numerics.slices import second_peaks
from ..numerics.start import DENSE_LIMIT, LOW_EFFORT, improving_starts, least_work, sound_modes
from ..numerics.target import Target
from ..progress import Progress
from ..sampling.gibbs import retabulate
from .build import build_family
from .conditioning import SMALL_MODEL, conditioned, conditioned_at
from .exploring import MANY_SPLITS, explore_by_elbo, explore_by_newton, explore_conditionally
from .margins import can_tabulate, tabulate_all
from .mixing import (
    check_mixable,
    has_few_modes,
    mixed,
    split,
    start_at,
    take_margins,
    with_relabellings,
)
from .options import Options, long_sites
from .plain import Plain, plain_start

# A subsampled model starts from all its data if one draw touches no more numbers than this.
_FULL_DATA_ELEMENTS = 200_000
# Fewer than `fit` takes, since a guide cannot report the other modes.
_STARTS = 6
# In nats: the spread of log weights that no other family need be tried against, and the gain in
# the ELBO, over this many draws, that pays for the conditional family's slower steps.
_CLOSE, _WORTHWHILE, _TRIAL_DRAWS = 1.0, 0.5, 64
# Enough for each component's share to start within about 0.01.
_EVIDENCE_DRAWS = 1024
_FRESH_DRAWS = 16
# The search may do this much work, about two seconds', or that of this many steps of SVI.
_LEAST_WORK, _STEPS = float(os.environ.get("WORK", 2.3e8)), 150
# A step of SVI takes as long as this many runs of a tape.
_STEP_RUNS = 5
# Of the budget, for one copula.
_SINGLE_SHARE = 0.5
# In seconds: a start that takes longer shows its progress.
_MOMENT = 2.0


def unscaled(prototype: Prototype) -> Prototype:
    """A `poutine.scale` around both the model and the guide leaves the posterior as it is."""
    scales = [h.scale for h in runtime._PYRO_STACK if isinstance(h, ScaleMessenger)]
    scale = math.prod(float(s) for s in scales if torch.as_tensor(s).numel() == 1)
    # The guide may have been given the model from before it was scaled.
    is_scaled = any(
        (torch.as_tensor(v.message["scale"] / v.plate_scale - 1).abs() > 1e-6).any()
        for v in prototype.visits.values()
        if v.free is not None
    )
    if scale == 1 or not is_scaled:
        return prototype
    return replace(prototype, program=replace(prototype.program, weight=1 / scale))


class Started(NamedTuple):
    """`reach` is set if the means may have far to go, and `fallback` if they were searched for."""

    layout: Layout
    family: Family
    reach: Tensor | None = None
    fallback: Plain | None = None


@torch.no_grad()
def started(prototype: Prototype, options: Options, may_condition: bool) -> Started:
    """The family that the options call for or that serves best, at its start."""
    layout = _lightened(prototype.layout, options)
    family = build_family(layout, options, prototype.like)
    if not layout.size:
        check_has_unknowns(prototype)
        return Started(layout, family)
    with aside():
        plain = plain_start(prototype, options.init_scale)
    if options.start != "plain":
        with closing(Progress(True, "Finding the guide's start", after=_MOMENT)) as progress:
            found = _searched(prototype, options, may_condition, plain, progress)
        if found is not None:
            return found
    family.start(plain.gaussian)
    if prototype.given or options.init_scale is not None:  # for margins that ignore the Gaussian
        family.move_to(plain.gaussian.loc, None)
    return Started(layout, family, plain.reach)


def _lightened(layout: Layout, options: Options) -> Layout:
    return replace(layout, is_light=options.may_lighten and bool(long_sites(layout)))


def _searched(
    prototype: Prototype, options: Options, may_condition: bool, plain: Plain, progress: Progress
) -> Started | None:
    """None where the search is not affordable or not sound, or the plain start is as good."""
    is_required = options.needs_all_rows
    is_free = is_required or options.start == "thorough"
    if not is_required and not _sees_all_rows(prototype, plain, is_free):
        return None
    view = fixed_view(prototype, options.init_loc_fn, math.inf)
    if view.program.data == "batch" and not is_required:
        return None
    if not prototype.is_placed and not is_required:
        prototype, view = (replace(each, given={}) for each in (prototype, view))
        options = replace(options, init_loc_fn=None, init_scale=None)

    def budget_for(target: Target) -> Budget:
        share = sum(visit.value.numel() for visit in prototype.visits.values()) / view.elements
        limit = max(_LEAST_WORK, _STEPS * target.work(share, _STEP_RUNS))
        return Budget(math.inf if is_free else limit, progress.tick)

    try:
        reading = read_view(prototype, view, budget_for=budget_for)
        if options.copula == "mixture":
            return Started(*_mixture(reading, options))
        if reading.joint.is_random and not is_required:
            return None
        layout, family = _best_family(reading, options, may_condition)
    except Spent:
        return None
    finally:
        if "DEBUG" in os.environ and "reading" in locals():
            t = reading.target
            print("spent %.3g of %.3g; el %d ops %d tape %s slow %s time %.2f" % (t.budget.spent, t.budget.limit, t.elements, t.operations, t.tape is not None, t.why_slow, progress._seconds))
    family.zero_grad()
    if is_required:
        return Started(layout, family)
    if prototype.given:
        return Started(layout, family, plain.reach)
    reading.target.budget.limit = math.inf
    floor = build_family(_lightened(prototype.layout, options), options, prototype.like)
    floor.start(plain.gaussian)
    if not reading.obstacle and layout.sites == prototype.layout.sites:
        with aside():
            if _elbo(reading, floor) > _elbo(reading, family):
                return None
    return Started(layout, family, fallback=plain)


def _sees_all_rows(prototype: Prototype, plain: Plain, is_free: bool) -> bool:
    """Whether the model runs on all its rows at once, and they are few enough."""
    if not skips_rows(prototype.visits):
        return True
    if prototype.elements > _FULL_DATA_ELEMENTS and not is_free:
        return False
    whole = replace(prototype.program, data="all", indices={})
    return not log_joint_at(prototype.layout, whole, plain.gaussian.loc[None]).isnan()


def _best_family(reading: Reading, options: Options, may_condition: bool) -> tuple[Layout, Family]:
    """The conditional family if it is wanted or pays, else one copula."""
    layout = _lightened(reading.prototype.layout, options)  # its circles may have been cut anew
    single = build_family(layout, options, reading.prototype.like)
    is_open = may_condition and _may_choose(reading, options)
    found = None
    with suppress(Spent):
        found = conditioned(reading, options) if options.wants_conditional or is_open else None
    if found and options.wants_conditional:
        return found.layout, found.family
    if not found or not (found.layout.hyperparameters or found.family.frame.links.count):
        _start(single, reading, options)
        return layout, single
    with suppress(Spent):
        weights = _log_weights(reading, found.family)
        size, links = layout.size, found.family.frame.links.count
        # The noise of SVI's steps in a dense factor costs more than a close sparse one loses.
        if not ((size > DENSE_LIMIT or links < size**2 / 8) and weights.std() < _CLOSE):
            _start(single, reading, options)
            if not average(weights) > average(_log_weights(reading, single)) + _WORTHWHILE:
                return layout, single
    return found.layout, found.family


def _elbo(reading: Reading, family: Family) -> float:
    return average(log_weights(reading.target, family, family.forward().noise(_FRESH_DRAWS)))


def _mixture(reading: Reading, options: Options) -> tuple[Layout, Family]:
    """A component for each mode, with its share of the evidence."""
    check_mixable(reading)
    layout, like, target = reading.prototype.layout, reading.prototype.like, reading.target
    is_long = options.wants_conditional or _may_choose(reading, options)
    first = conditioned(reading, options) if is_long else None
    if first:
        found, layout = explore_conditionally(reading, first.survey), first.layout
    else:
        points, scale = search_points(reading.view, max(4, reading.search_count(3 * _STARTS)))
        modes = sound_modes(target, points, scale) if layout.size <= DENSE_LIMIT else []
        found = explore_by_newton(reading, modes) or explore_by_elbo(
            reading, deque(improving_starts(target, points, scale, modes=modes), maxlen=1)[0]
        )
    if not has_few_modes(found, first):
        raise ValueError(
            "copula='mixture' does not suit this model: it has too many modes for a component "
            "each. Use copula='auto', whose margins can each have two, or order the labels."
        )
    orbits, log_masses = [], []
    for orbit, piece in found.pieces():
        if not first:
            family = build_family(layout, options, like)
            start_family(family, layout, reading.view, start_at(piece, orbit.mode).gaussian)
            if found.count == 1:
                return split(reading, options, family, lambda elbo: None)
        elif own := conditioned_at(reading, options, first, orbit.mode):
            family = own.family
        else:
            continue
        orbits.append(with_relabellings(found, orbit, family, options, first))
        noise = even_normal(_EVIDENCE_DRAWS, family.forward().noise_size, like)
        weights = log_weights(piece.target, family, noise).nan_to_num(-torch.inf, -torch.inf)
        log_masses.append(float(weights.logsumexp(0)))
    return mixed(layout, orbits, log_masses)


def _may_choose(reading: Reading, options: Options) -> bool:
    """Not if the model has parameters: the field's tables would not follow them as they learn."""
    if not options.leaves_choice or options.init_loc_fn or reading.view.layout.size <= SMALL_MODEL:
        return False
    with torch.enable_grad():
        return not reading.target.log_density(reading.view.point[None]).requires_grad


def _log_weights(reading: Reading, family: Family) -> Tensor:
    return log_weights(reading.target, family, family.forward().noise(_TRIAL_DRAWS))


def _start(family: Family, reading: Reading, options: Options) -> None:
    """Whiten by the best Gaussian found, then move to whatever the user asked for."""
    prototype = reading.prototype
    layout, view, target = prototype.layout, reading.view, reading.target
    count, effort = (2, LOW_EFFORT) if target.why_slow else (reading.search_count(_STARTS), 1.0)
    points, scale = search_points(view, 1 if view.given else count)
    best = None
    with target.budget.share(_SINGLE_SHARE):
        target.budget.require(least_work(target, view.layout.size))
        try:
            for best in improving_starts(target, points, scale, effort=effort):  # noqa: B007
                pass
        except Spent:  # a fit that was cut short may be narrow and anywhere, unless it is at a peak
            if best is None or not (best.modes and best.modes[0].converged):
                raise
    assert best is not None
    start_family(family, layout, view, best.gaussian)
    if len(best.modes) > 1 and options.leaves_choice and not view.given and not reading.obstacle:
        with suppress(Spent):
            _follow_margins(family, reading, best.modes)

    init_scale = options.init_scale
    if prototype.given or init_scale is not None:
        median = family.forward().median()
        for name, free in prototype.given.items():
            median[layout.spans[name]] = free.reshape(-1)
        family.move_to(median, None if init_scale is None else torch.full_like(median, init_scale))


def _follow_margins(family: Family, reading: Reading, modes: list[Mode]) -> None:
    """Steps of SVI would never find each margin's second mode."""
    gaussian = modes[0].gaussian
    table = can_tabulate(reading) and tabulate_all(
        reading, gaussian.loc, gaussian.conditional_scale
    )
    if table and len(second_peaks(table, gaussian.loc)) >= MANY_SPLITS:
        take_margins(family, *retabulate(reading.target, table, gaussian.loc[None], reading.region))


def start_family(family: Family, layout: Layout, view: Prototype, gaussian: Moments) -> None:
    """Start each part of the family from a Gaussian over the view's coordinates."""
    columns = view.layout.split(torch.arange(view.layout.size, device=gaussian.loc.device))
    shared = [columns[name].reshape(-1) for name, s in layout.sites.items() if not s.is_local]
    parts = iter(family.parts)
    if sum(map(len, shared)):
        next(parts).start(gaussian.select(torch.cat(shared)))
    for name, site in layout.sites.items():
        if site.is_local and site.size:
            seen = columns[name]
            next(parts).start(_all_rows(site, view, gaussian.loc[seen], gaussian.scale[seen]))


def _all_rows(site: Site, view: Prototype, loc: Tensor, scale: Tensor) -> Moments:
    """Rows outside the batch start wide enough to cover those within it."""
    if view.program.data != "batch":
        return Moments(loc.reshape(-1), scale.reshape(-1))
    visit = view.visits[site.name]
    dims = [r.dim - site.free_event_dim for r in visit.rows.values() if r.dim is not None]
    centre = loc.mean(dims, keepdim=True)
    spread = (scale.square() + (loc - centre).square()).mean(dims, keepdim=True).sqrt()
    everything = torch.arange(site.size, device=loc.device).view(site.free_shape)
    seen = visit.select_rows(everything, site.free_event_dim).reshape(-1)
    pairs = ((centre, loc), (spread, scale))
    return Moments(
        *(
            rest.expand(site.free_shape).reshape(-1).index_copy(0, seen, own.reshape(-1))
            for rest, own in pairs
        )
    )
