"""A table of each margin as the proposal, for importance sampling or else Gibbs sampling.

It suits coordinates that are nearly independent, whatever their shapes. The guide's margins are
then matched to the tables.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..density.budget import GiveWay
from ..density.slices import oscillates, second_peaks
from ..family.gaussians import Moments
from ..family.tabulated import Tabulated
from ..modes.finding import Modes
from ..optimize.elbo import average, log_weights
from ..optimize.gaussian import Start
from ..sampling import missed_mass
from ..sampling.gibbs import CHAINS, chain_starts, retabulate, warm_up_gibbs
from ..variational.build import build_family
from ..variational.margins import can_tabulate, separability, tabulate_all, take_margins
from .attempt import Attempt, Attempts, Component, Task
from .correction import Mcmc, corrected
from .settings import WEIGHING
from .weighing import weigh, with_distant_mass

_ELBO_DRAWS = 256
# The R̂ of chains that lie in separate modes.
_APART = 1.2


def independent(task: Task, earlier: Sequence[Attempt]) -> Attempts:
    """It applies to separable densities. Gaussian margins are left to a copula, until one fails."""
    reading = task.reading
    is_apart, is_gaussian = separability(reading) if can_tabulate(reading) else (False, False)
    if not is_apart or (is_gaussian and not earlier):
        return
    table = _tabulated(task, reading.region.centre, reading.region.scale.clamp(max=1.0))
    if oscillates(table):
        raise GiveWay("a margin oscillates, so its highest peak may lie between the knots")
    is_counted = not second_peaks(table, table.median())
    for each in _by_table(task, table, table.median()[None]):
        yield each if is_counted or not isinstance(each, Attempt) else replace(each, shares=())


def bimodal(task: Task, earlier: Sequence[Attempt]) -> Attempts:
    """For many modes that an earlier search has found, and that differ a margin at a time."""
    found = next(each.modes for each in reversed(earlier) if each.modes and each.modes.are_several)
    last = earlier[-1]
    if last.draws and last.draws.field_map and last.chains and last.chains.r_hat.max() > _APART:
        raise GiveWay("the groups' chains found modes that no move of one margin links")
    if can_tabulate(task.reading):
        places, scale = found.places, found.orbits[0].mode.gaussian.conditional_scale
        for each in _by_table(task, _tabulated(task, places[0], scale.to(places)), places):
            yield _counted(each, found) if isinstance(each, Attempt) else each


def _tabulated(task: Task, point: Tensor, scale: Tensor) -> Tabulated:
    task.monitor.stage("tabulating the margins")
    if (table := tabulate_all(task.reading, point, scale)) is None:
        raise GiveWay("a margin has mass beyond the ends of its table")
    return table


def _by_table(task: Task, table: Tabulated, places: Tensor) -> Attempts:
    """`places` (n, p) are known modes."""
    reading, target = task.reading, task.reading.target
    patience = WEIGHING.gibbs_cost if task.correction == "auto" else math.inf
    (weights,), states = weigh(task, table, patience=patience), None
    weights, distant = with_distant_mass(task, weights)
    starts = chain_starts(target, table, places := torch.cat([places, distant]))
    if not weights.suffices or weights.pool.log_weight_sd > WEIGHING.uneven_table_sd:
        table, states = retabulate(target, table, places, reading.region)
        (weights,), starts = weigh(task, table, patience=patience), states[-CHAINS:]
    weights = weights._replace(failure=weights.failure or missed_mass.at_points(weights, places))
    layout = reading.prototype.layout
    family = build_family(layout, task.options, reading.prototype.like)
    take_margins(family, table, states)
    if task.correction is None:
        (weights,) = weigh(task, family.forward())
    elbo = average(log_weights(target, family, family.forward().noise(_ELBO_DRAWS)))
    start = Start(Moments(table.median(), table.spread()), [], True)
    fit = Component(reading, layout, family, start, True, elbo, weights, is_table=True)
    yield Attempt.of(fit)
    yield from corrected(task, fit, Mcmc(partial(warm_up_gibbs, target, table, starts, places)))


def _counted(attempt: Attempt, found: Modes) -> Attempt:
    """With the shares read from the draws, if the modes are all known and distinct."""
    if not found.is_complete or found.count > len(found.orbits) or attempt.draws is None:
        return replace(attempt, modes=found, shares=())
    labels = found.nearest(attempt.draws.points)
    counts, order = labels.bincount().sort(descending=True)
    shares = tuple((count / len(labels), None) for count in counts.tolist() if count)
    statistics = attempt.draws.statistics | {"mode": order.argsort()[labels]}
    draws = replace(attempt.draws, statistics=statistics)
    return replace(attempt, draws=draws, modes=found, shares=shares)
