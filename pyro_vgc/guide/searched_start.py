"""Searching for the family that serves a model best, and for its place."""

import math
from collections import deque
from contextlib import suppress

import torch
from torch import Tensor

from ..family.conditional import ConditionalFamily
from ..family.gaussians import Moments
from ..family.modules import Family
from ..model.layout import Layout, Site
from ..model.prototype import Prototype
from ..model.reading import Reading, search_points
from ..numerics.budget import Spent
from ..numerics.elbo import average, log_weights
from ..numerics.modes import Mode
from ..numerics.random import even_normal
from ..numerics.slices import second_peaks
from ..numerics.start import DENSE_LIMIT, LOW_EFFORT, improving_starts, least_work, sound_modes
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
from .options import Options

# Fewer than `fit` takes, since a guide cannot report the other modes.
_STARTS = 6
# In nats: the spread of log weights that no other family need be tried against, and the gain in
# the ELBO, over this many draws, that pays for the conditional family's slower steps.
_CLOSE, _WORTHWHILE, _TRIAL_DRAWS = 1.0, 0.5, 64
# Enough for each component's share to start within about 0.01.
_EVIDENCE_DRAWS = 1024
# Of the budget, for one copula.
_SINGLE_SHARE = 0.5


def best_family(reading: Reading, options: Options, may_condition: bool) -> tuple[Layout, Family]:
    """The conditional family if it is wanted or pays, else one copula. It may raise `Spent`."""
    layout = options.lightened(reading.prototype.layout)  # its circles may have been cut anew
    single = build_family(layout, options, reading.prototype.like)
    is_open = may_condition and _may_choose(reading, options)
    found = None
    with suppress(Spent):
        found = conditioned(reading, options) if options.wants_conditional or is_open else None
    if found and options.wants_conditional:
        return found.layout, found.family
    if not found or not _is_of_use(found.layout, found.family):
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


def _is_of_use(layout: Layout, family: ConditionalFamily) -> bool:
    """Whether it holds any dependence, and its steps stay on the model's device."""
    links = family.frame.links
    return bool(layout.hyperparameters or links.count) and not links.leaves_device


def best_mixture(reading: Reading, options: Options) -> tuple[Layout, Family]:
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
    layout, view, target = reading.prototype.layout, reading.view, reading.target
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
    if not (best.converged or best.gaussian.is_dense or math.isinf(target.budget.total)):
        raise Spent  # it has fitted its few draws, and training would be slow to undo that
    start_family(family, layout, view, best.gaussian)
    if len(best.modes) > 1 and options.leaves_choice and not view.given and not reading.obstacle:
        with suppress(Spent):
            _follow_margins(family, reading, best.modes)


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
