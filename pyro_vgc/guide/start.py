"""A new guide's start: the plain one, unless a search within a budget finds a better."""

import math
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from pyro.poutine import runtime
from pyro.poutine.scale_messenger import ScaleMessenger
from torch import Tensor

from ..density.budget import Budget, Spent
from ..density.target import UNTAPED, Target
from ..family.modules import Family
from ..interrupts import guarded
from ..model.layout import Layout
from ..model.log_joint import log_joint_at
from ..model.program import skips_rows
from ..model.prototype import Prototype, check_has_unknowns
from ..model.reading import Reading, fixed_view, read_view
from ..model.shortcuts import FAULTS
from ..model.subsampling import factor_by_hand
from ..optimize.elbo import average, log_weights
from ..optimize.gaussian import DENSE_LIMIT, least_draws
from ..optimize.multistart import multistart_work
from ..progress import Progress
from ..randomness import aside, even_sample
from ..strategies.guide_start import best_family, best_mixture, climbed_family
from ..variational.build import build_family
from ..variational.options import Options
from ..variational.plain_start import PlainStart, plain_start

# The search may do this much work, about two seconds', or that of this many steps of SVI.
_LEAST_WORK, _STEPS = 2.3e8, 150
# A subsampled model is searched on all its rows if its sites hold no more numbers than this,
# and its sequential plates add no more sites than this.
_FULL_ELEMENTS, _SKIPPED_SITES = 200_000, 200
# No conditional copula is found with fewer draws.
_LEAST_CONDITIONAL_DRAWS = 1000
_FRESH_DRAWS, _AUDITED = 16, 3
# In seconds: a start that takes longer shows its progress.
_MOMENT = 2.0


class Searched(NamedTuple):
    state: dict[str, Any]
    reach: Tensor | None


class Start(NamedTuple):
    layout: Layout
    family: Family
    # How far each mean (p,) may be from its place, if that is far.
    reach: Tensor | None = None
    # For the first step, if the family stands elsewhere for the user's sake until then.
    searched: Searched | None = None
    # What to go back to, should the data that were searched on turn out to be one minibatch.
    fallback: PlainStart | None = None


@guarded()
@torch.no_grad()
def find_start(prototype: Prototype, options: Options, may_condition: bool) -> Start:
    """The family that the options call for or that serves best."""
    prototype = _unscaled(prototype)
    layout = options.lightened(prototype.layout)
    family = build_family(layout, options, prototype.like)
    if not layout.size:
        check_has_unknowns(prototype)
        return Start(layout, family)
    with aside():
        plain = plain_start(prototype, options.init_scale)
    family.start(plain.gaussian)
    if prototype.given or options.init_scale is not None:  # for margins that ignore the Gaussian
        family.move_to(plain.gaussian.loc, None)
    floor = Start(layout, family, plain.reach)
    if options.start == "plain":
        return floor
    # Data that are scaled up are likely one minibatch, and the tables could not follow the next.
    may_condition = may_condition and factor_by_hand(prototype.visits) == 1
    with closing(Progress(True, "Finding the guide's start", after=_MOMENT)) as progress:
        found = _search(prototype, options, may_condition, plain, progress)
    if found is None:
        return floor
    reading, start = found
    start.family.zero_grad()
    if options.needs_all_rows:
        return start
    if not prototype.is_placed and _is_better(floor, start, reading):
        return floor
    return _as_asked(start._replace(fallback=plain), prototype, options.init_scale)


def _unscaled(prototype: Prototype) -> Prototype:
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


def _search(
    prototype: Prototype,
    options: Options,
    may_condition: bool,
    plain: PlainStart,
    progress: Progress,
) -> tuple[Reading, Start] | None:
    """None where it cannot be afforded, or the model is not one density over all its rows."""
    is_needed = options.needs_all_rows
    is_unlimited = is_needed or options.start == "thorough"
    if not is_needed and not _sees_all_rows(prototype, plain, is_unlimited):
        return None
    if not is_needed and not prototype.is_placed:  # a general rule knows nothing of the posterior
        prototype = replace(prototype, given={})
        options = replace(options, init_loc_fn=None, init_scale=None)
    view = fixed_view(prototype, options.init_loc_fn, math.inf)
    if not is_needed and view.program.data == "batch":
        return None
    budget_for = partial(_budget, prototype, view, is_unlimited, progress)
    with suppress(Spent, *() if is_needed else FAULTS):  # the plain start needs no shortcut
        reading = read_view(prototype, view, budget_for=budget_for)
        while start := _searched(reading, options, may_condition, plain):
            if reading.obstacle or start.layout.sites != view.layout.sites:
                return reading, start
            with aside():
                draws = even_sample(start.family.forward(), _FRESH_DRAWS, view.point)[0]
            if (audited := reading.audited_at(draws, _AUDITED)) is reading:
                return reading, start
            reading = audited
    return None


def _searched(
    reading: Reading, options: Options, may_condition: bool, plain: PlainStart
) -> Start | None:
    target, view = reading.target, reading.view
    if options.copula == "mixture":
        return Start(*best_mixture(reading, options))
    if not options.needs_all_rows and reading.joint.is_random:
        return None
    with suppress(Spent):
        target.budget.require(_search_work(target, view))
        return Start(*best_family(reading, options, may_condition))
    if _may_climb(target, view) and not (reading.prototype.is_placed or reading.obstacle):
        return Start(*climbed_family(reading, options, plain), plain.reach)
    return None


def _sees_all_rows(prototype: Prototype, plain: PlainStart, is_unlimited: bool) -> bool:
    """Whether the model runs on all its rows at once, and they are few enough."""
    if not skips_rows(prototype.visits):
        return True
    is_large = prototype.elements > _FULL_ELEMENTS or prototype.skipped_sites > _SKIPPED_SITES
    if is_large and not is_unlimited:
        return False
    whole = replace(prototype.program, data="all", indices={})
    return not log_joint_at(prototype.layout, whole, plain.gaussian.loc[None]).isnan()


def _budget(
    prototype: Prototype, view: Prototype, is_unlimited: bool, progress: Progress, target: Target
) -> Budget:
    """It is spent at once if no search could end within it."""
    step_share = sum(visit.value.numel() for visit in prototype.visits.values()) / view.elements
    limit = max(_LEAST_WORK, _STEPS * target.work(step_share, UNTAPED))
    budget = Budget(math.inf if is_unlimited else limit, progress.tick)
    if not _may_climb(target, view):
        budget.require(_search_work(target, view))
    return budget


def _may_climb(target: Target, view: Prototype) -> bool:
    """Climbs stand in for Newton's method. On a costly model, steps of SVI are better spent."""
    return view.layout.size <= DENSE_LIMIT and multistart_work(target) <= _LEAST_WORK


def _search_work(target: Target, view: Prototype) -> float:
    return target.work(min(_LEAST_CONDITIONAL_DRAWS, least_draws(view.layout.size)))


def _is_better(one: Start, other: Start, reading: Reading) -> bool:
    """By the ELBO on fresh draws, if both are over the target's coordinates."""
    if reading.obstacle or one.layout.sites != other.layout.sites:
        return False
    reading.target.budget.limit = math.inf
    with aside():
        first, second = (
            average(log_weights(reading.target, family, family.forward().noise(_FRESH_DRAWS)))
            for family in (one.family, other.family)
        )
    return first > second


def _as_asked(start: Start, prototype: Prototype, init_scale: float | None) -> Start:
    """One copula moves to the initial values and scale, and trains from the user's own."""
    layout, family = start.layout, start.family
    if layout.hyperparameters is not None or not (prototype.given or init_scale):
        return start
    searched = Searched({n: t.clone() for n, t in family.state_dict().items()}, start.reach)
    found = family.forward().median()
    median = found.clone()
    for name, free in prototype.given.items():
        median[layout.spans[name]] = free.reshape(-1)
    family.move_to(median, None if init_scale is None else torch.full_like(median, init_scale))
    reach = (median - found).abs().nan_to_num(0.0)
    return start._replace(reach=reach, searched=None if prototype.is_placed else searched)
