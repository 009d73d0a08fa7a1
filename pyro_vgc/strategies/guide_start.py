"""The guide's start: it follows `fit`'s plan, but only places each family, and judges by ELBO."""

import math
from collections import deque
from contextlib import suppress
from typing import NamedTuple

import torch

from ..density.budget import Budget, GiveWay, Spent
from ..density.slices import second_peaks
from ..family.modules import Family
from ..laplace.settings import SUITS
from ..model.layout import Layout
from ..model.reading import Reading, search_points
from ..modes.finding import find_modes_by_elbo, find_modes_by_laplace, find_modes_by_newton
from ..modes.settings import SEARCH
from ..optimize.elbo import average, log_weights
from ..optimize.gaussian import DENSE_LIMIT, LOW_EFFORT, improving_starts, least_work, valid_modes
from ..optimize.multistart import best_climb, multistart_work
from ..optimize.newton import Mode
from ..randomness import aside, even_normal
from ..sampling.gibbs import retabulate
from ..variational.conditional import conditional_fit_at, fit_conditional_copula, is_hierarchy
from ..variational.copula import start_at, started_family
from ..variational.margins import can_tabulate, tabulate_all, take_margins
from ..variational.mixture import check_mixable, has_few_modes, mixed, split, with_relabellings
from ..variational.options import Options
from ..variational.plain_start import PlainStart
from .plan import Facts, Name, copula_is_cheaper, plan

# Fewer than `fit` takes, since a guide cannot report the other modes.
_STARTS = 6
# In nats: the sd of the log weights below which no other family is tried, for a sparse conditional
# copula and for one copula; and the gain in the ELBO that pays for the former's slower steps.
_CLOSE, _CLOSE_COPULA, _WORTHWHILE = 1.0, 0.3, 0.15
_TRIAL_DRAWS = 64
# Enough for each component's share to start within about 0.01.
_EVIDENCE_DRAWS = 1024
# Of the budget, for one copula. As a second try, it needs this many times its least work.
_COPULA_SHARE, _SECOND_MARGIN = 0.5, 2.0


class _Candidate(NamedTuple):
    layout: Layout
    family: Family
    # The ELBO on fresh draws, less any handicap; and whether no other family need be tried.
    score: float
    is_close: bool


def best_family(reading: Reading, options: Options, may_condition: bool) -> tuple[Layout, Family]:
    """The best that the budget allows. It raises `Spent` if there is none."""
    found: list[_Candidate] = []
    for name in _strategies(reading, options, may_condition):
        with suppress(GiveWay):
            found.append((_copula if name == "copula" else _conditional)(reading, options, found))
        if found and found[-1].is_close:
            break
    if not found:
        raise Spent
    return max(found, key=lambda candidate: candidate.score)[:2]


def _strategies(reading: Reading, options: Options, may_condition: bool) -> list[Name]:
    """The plan's two copulas. A conditional one's tables would not follow a model's parameters."""
    facts = Facts(copula_is_cheaper=copula_is_cheaper(reading))
    with torch.enable_grad():
        is_open = may_condition and options.leaves_choice and not options.init_loc_fn
        is_open = is_open and not reading.target.log_density(reading.view.point[None]).requires_grad
    wanted = ("copula", "conditional") if is_open or options.wants_conditional else ("copula",)
    return [*dict.fromkeys(s.strategy for s in plan(options, facts) if s.strategy in wanted)]


def _conditional(reading: Reading, options: Options, earlier: list[_Candidate]) -> _Candidate:
    if earlier and not is_hierarchy(reading, options, SUITS.usual_field):
        raise GiveWay("with no hyperparameters, it would add nothing to one copula")
    layout, family, _ = fit_conditional_copula(reading, options)
    if options.wants_conditional:
        return _Candidate(layout, family, 0.0, True)
    links, size = family.frame.links, layout.size
    if not (layout.hyperparameters or links.count) or links.leaves_device:
        raise GiveWay("it holds no dependence, or its steps would leave the model's device")
    elbo, spread = _trial(reading, family)
    # The noise of SVI's steps in a dense factor costs more than a close sparse one loses.
    is_close = (size > DENSE_LIMIT or links.count < size**2 / 8) and spread < _CLOSE
    return _Candidate(layout, family, elbo - _WORTHWHILE, is_close)


def _trial(reading: Reading, family: Family) -> tuple[float, float]:
    """The ELBO and the sd of the log weights. A family that has been paid for is always judged."""
    budget, reading.target.budget = reading.target.budget, Budget(math.inf)
    with aside():
        weights = log_weights(reading.target, family, family.forward().noise(_TRIAL_DRAWS))
    reading.target.budget = budget
    return average(weights), float(weights.std())


def climbed_family(reading: Reading, options: Options, plain: PlainStart) -> tuple[Layout, Family]:
    """One copula with the plain start's scales, in the best basin found. It may raise `Spent`."""
    layout, view, target = options.lightened(reading.prototype.layout), reading.view, reading.target
    target.budget.require(multistart_work(target))
    target.record(view.point)
    if target.tape is None:
        raise Spent
    return layout, started_family(reading, options, best_climb(target, *plain), layout)


def best_mixture(reading: Reading, options: Options) -> tuple[Layout, Family]:
    """A component for each mode, with its share of the evidence."""
    check_mixable(reading)
    layout, like, target = reading.prototype.layout, reading.prototype.like, reading.target
    first = None
    with suppress(GiveWay):
        if _strategies(reading, options, True)[0] == "conditional":
            first = fit_conditional_copula(reading, options)
    if first:
        found, layout = find_modes_by_laplace(reading, first.marginal), first.layout
    else:
        points, scale = search_points(reading.view, max(4, reading.search_count(3 * _STARTS)))
        modes = valid_modes(target, points, scale) if layout.size <= DENSE_LIMIT else []
        found = find_modes_by_newton(reading, modes) or find_modes_by_elbo(
            reading, deque(improving_starts(target, points, scale, modes=modes), maxlen=1)[0]
        )
    if not has_few_modes(found, first):
        raise ValueError(
            "copula='mixture' does not suit this model: it has too many modes for a component "
            "each. Use copula='auto', whose margins can each have two, or order the labels."
        )
    orbits, log_masses = [], []
    for orbit, own_reading in found.by_mode():
        if not first:
            family = started_family(reading, options, start_at(own_reading, orbit.mode).gaussian)
            if found.count == 1:
                return split(reading, options, family, lambda elbo: None)
        elif own := conditional_fit_at(reading, options, first, orbit.mode):
            family = own.family
        else:
            continue
        orbits.append(with_relabellings(found, orbit, family, options, first))
        noise = even_normal(_EVIDENCE_DRAWS, family.forward().noise_size, like)
        weights = log_weights(own_reading.target, family, noise).nan_to_num(-torch.inf, -torch.inf)
        log_masses.append(float(weights.logsumexp(0)))
    return mixed(layout, orbits, log_masses)


def _copula(reading: Reading, options: Options, earlier: list[_Candidate]) -> _Candidate:
    view, target = reading.view, reading.target
    layout = options.lightened(reading.prototype.layout)  # its circles may have been cut anew
    count, effort = (2, LOW_EFFORT) if target.why_slow else (reading.search_count(_STARTS), 1.0)
    points, scale = search_points(view, 1 if view.given else count)
    best = None
    with target.budget.share(_COPULA_SHARE):
        target.budget.require((_SECOND_MARGIN if earlier else 1) * least_work(target, len(scale)))
        try:
            for best in improving_starts(target, points, scale, effort=effort):  # noqa: B007
                pass
        except Spent:  # a fit that was cut short may be narrow and anywhere, unless it is at a peak
            if best is None or not (best.modes and best.modes[0].converged):
                raise
    assert best is not None
    if not (best.converged or best.gaussian.is_dense or math.isinf(target.budget.total)):
        raise Spent  # it has fitted its few draws, and training would be slow to undo that
    family = started_family(reading, options, best.gaussian, layout)
    if len(best.modes) > 1 and options.leaves_choice and not view.given and not reading.obstacle:
        with suppress(Spent):
            _follow_margins(family, reading, best.modes)
    elbo, spread = (0.0, 0.0) if reading.obstacle else _trial(reading, family)
    return _Candidate(layout, family, elbo, spread < _CLOSE_COPULA)


def _follow_margins(family: Family, reading: Reading, modes: list[Mode]) -> None:
    """Steps of SVI would never find each margin's second mode."""
    gaussian = modes[0].gaussian
    table = can_tabulate(reading) and tabulate_all(
        reading, gaussian.loc, gaussian.conditional_scale
    )
    if table and len(second_peaks(table, gaussian.loc)) >= SEARCH.many_splits:
        take_margins(family, *retabulate(reading.target, table, gaussian.loc[None], reading.region))
