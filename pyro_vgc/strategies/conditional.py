"""A copula for the hyperparameters, and a Laplace approximation of the field given them.

As in INLA (Rue, Martino and Chopin, 2009), but the density is exact. So PSIS, or else split HMC,
can correct it, on the hyperparameters and the whitened field.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import cast

from torch import Tensor
from torch.nn.functional import pad

from ..family.distribution import GaussianCopulaDistribution
from ..family.gaussians import Moments
from ..laplace.exact_field import ExactField
from ..laplace.marginal import LaplaceMarginal
from ..memory import MAX_KEPT_ELEMENTS
from ..modes.finding import find_modes_by_laplace
from ..optimize.gaussian import DENSE_LIMIT, Start
from ..optimize.newton import Mode
from ..sampling import checks, missed_mass
from ..sampling.adaptive import Weights, adaptive_rounds
from ..sampling.checks import Problem
from ..sampling.draws import Draws
from ..sampling.importance import draw_pool
from ..sampling.proposal import Proposal
from ..sampling.settings import IMPORTANCE, LIMITS, MCMC
from ..sampling.warmup import warm_up_split_hmc
from ..sampling.whitened import WhitenedTarget
from ..variational.conditional import (
    ConditionalFit,
    conditional_fit_at,
    fit_conditional_copula,
    is_hierarchy,
)
from ..variational.mixture import given_the_modes
from .attempt import Attempt, Attempts, Component, PutOff, Task, with_modes
from .by_mode import missed_modes, mode_by_mode
from .correction import Mcmc, batch_work, corrected
from .settings import PLANNING, SAMPLING, WEIGHING

# Over √d, how much wider the hyperparameters' proposal is made, at first and at most, and in its
# tails. Their weights there fall by far more than the efficiency does.
_INFLATION, _SECOND_INFLATION, _TAIL_INFLATION = 0.15, 0.5, 0.075
# Nodes of the Laplace marginal have mass within this many nats of its peak.
_NODE_DROP = 10.0
# With an exact field, a few small pilot pools go before the whole ones.
_PILOT_DRAWS, _PILOT_ROUNDS, _EXACT_ROUNDS = 1024, 3, 3
# Numbers that an exact field may cost for each draw.
_MAX_EXACT_COST = 2**18
# Hyperparameter draws that estimate the missed mass, and the numbers that they may cost in all.
_FEWEST_PROBES, _MOST_PROBES, _PROBE_COST = 16, 512, 2**23


def conditional(task: Task, earlier: Sequence[Attempt]) -> Attempts:
    """It applies to a sparse or short field. After one copula, it needs hyperparameters too."""
    reading, options = task.reading, task.options
    has_copula = any(not each.components[0].is_table for each in earlier)
    if has_copula and not options.wants_conditional and not is_hierarchy(reading, options):
        return
    task.monitor.stage("finding the structure")
    with task.monitor.budget.share(PLANNING.finding_share):
        first = fit_conditional_copula(reading, options, task.monitor.record, task.guess)
    yield Attempt.of(_unweighed(task, first))
    task.monitor.stage("finding the modes")
    found = find_modes_by_laplace(reading, first.marginal, task.hints)
    yield Attempt.of(_unweighed(task, first), found)
    if wider := given_the_modes(reading, options, first, found):
        first, found = wider, find_modes_by_laplace(reading, wider.marginal, found.places)

    def at_mode(task: Task, mode: Mode) -> Attempts:
        if own := conditional_fit_at(reading, options, first, mode):
            yield from _corrected(task, own)

    if not (yield from mode_by_mode(task, found, at_mode, first)):
        yield Attempt.of(_unweighed(task, first), found)
        yield PutOff("the modes are too many for a mixture, or the options rule one out")
        yield from with_modes(_corrected(task, first, missed_modes(found)), found)


def _unweighed(task: Task, found: ConditionalFit) -> Component:
    """Its Gaussian is over the hyperparameters and the whitened field."""
    fit, converged = found.family.forward(), found.marginal.peak.converged
    loc, scale = fit.hyper.median(), fit.hyper.spread()
    gaussian = Moments(pad(loc, (0, fit.field_size)), pad(scale, (0, fit.field_size), value=1.0))
    start = Start(gaussian, [], converged)
    return Component(task.reading, found.layout, found.family, start, converged)


def _corrected(task: Task, found: ConditionalFit, missed: Problem | None = None) -> Attempts:
    yield Attempt.of(component := replace(_unweighed(task, found), missed_modes=missed))
    task.monitor.stage("weighing the draws")
    fit, inner = found.family.forward(), task.reading.target
    weights, elbo = _weigh(task, fit, found.marginal)
    component = replace(component, weights=weights, elbo=elbo)
    if not weights.suffices and (exact := _weigh_exactly(task, fit, found.marginal, weights)):
        # The guide could not make these fields again from their noise, so the draws are whole.
        draws = Draws.resampled(exact.pool, task.num_samples)
        draws = Draws(draws.whole(ExactField(found.marginal)).to(fit.like), 1, draws.statistics)
        component = replace(component, weights=exact, has_gradient=False)
        yield Attempt.of(replace(component, correction="importance", draws=draws))
        return
    yield Attempt.of(component)
    count = min(SAMPLING.most_split_chains, SAMPLING.split_elements // inner.elements)
    count = max(SAMPLING.fewest_chains, count)
    warm_up = partial(warm_up_split_hmc, weights.target, fit.hyper, fit.field_size, count)
    # Where these chains diverge twice, one dense copula is the better hope.
    retries = 1 if fit.size <= DENSE_LIMIT else MCMC.retries
    work = SAMPLING.usual_split_gradients * task.num_samples * batch_work(inner, count) / count
    yield from corrected(task, component, Mcmc(warm_up, retries=retries, work=work))


def _weigh(
    task: Task, fit: GaussianCopulaDistribution, marginal: LaplaceMarginal
) -> tuple[Weights, float]:
    """And the ELBO. A pilot shows whether weights can serve, and how wide a proposal they need."""
    target, method = WhitenedTarget(task.reading.target, fit, fit.hyper.size), task.correction
    own = Proposal(fit.hyper if method is None else fit.hyper.quickened(), fit.field_size)
    pilot = draw_pool(target, own, WEIGHING.pilot_draws, most=WEIGHING.pilot_draws)
    one_round, spread = partial(_one_round, task, fit, marginal, target), pilot.log_weight_sd
    is_hopeful = method == "importance" or (method == "auto" and spread < WEIGHING.hopeless_sd)
    if method is None or (is_hopeful and not fit.hyper.size):
        return one_round(own), pilot.elbo
    if not is_hopeful:
        failure = checks.psis_failure(own, pilot)
        return Weights(target, own, pilot, failure, _wanted(task) / 2), pilot.elbo
    first, missed = own, _missed_nodes(own, marginal)
    if len(missed) or spread >= WEIGHING.even_sd:
        first = _inflated(fit, _INFLATION)
        first = first.covering(missed) if len(missed) else first

    def goes_on(weights: Weights, index: int) -> bool:
        is_near = weights.pool.ess > IMPORTANCE.near_miss * len(weights.pool)
        return is_near and not index and not weights.suffices

    *_, last = adaptive_rounds(
        lambda proposal, index: one_round(proposal, is_trial=not index and first is not own),
        first,
        goes_on,
        _inflated(fit, _SECOND_INFLATION),
    )
    return last, pilot.elbo


def _weigh_exactly(
    task: Task, fit: GaussianCopulaDistribution, marginal: LaplaceMarginal, failed: Weights
) -> Weights | None:
    """Where interpolation fails, a Gaussian field can be factorised afresh for each draw."""
    has_room = task.num_samples * fit.size <= MAX_KEPT_ELEMENTS and failed.pool.points is not None
    has_room = has_room and not failed.pool.is_empty
    is_cheap = marginal.laplace.is_gaussian and marginal.node_cost <= _MAX_EXACT_COST
    if task.correction in (None, "mcmc") or not (fit.hyper.size and has_room and is_cheap):
        return None
    exact, widest = ExactField(marginal), _inflated(fit, _SECOND_INFLATION)
    inner = task.reading.target.for_mode_of(exact.curvature.target)
    target = WhitenedTarget(inner, exact, fit.hyper.size)

    def one_round(proposal: Proposal, index: int) -> Weights:
        if index >= _PILOT_ROUNDS:
            return _one_round(task, fit, marginal, target, proposal)
        pool = draw_pool(target, proposal, _wanted(task), most=_PILOT_DRAWS)
        return Weights(target, proposal, pool, None, math.inf)

    def goes_on(weights: Weights, index: int) -> bool:
        return not weights.suffices and index + 1 < _PILOT_ROUNDS + _EXACT_ROUNDS

    first = widest.after(cast(Tensor, failed.pool.points), failed.pool.log_weights)
    *_, last = adaptive_rounds(one_round, first, goes_on, widest)
    return last if last.suffices else None


def _one_round(
    task: Task,
    fit: GaussianCopulaDistribution,
    marginal: LaplaceMarginal,
    target: WhitenedTarget,
    proposal: Proposal,
    is_trial: bool = False,
) -> Weights:
    inner, wanted = task.reading.target, _wanted(task)
    patience = WEIGHING.split_hmc_cost if inner is task.reading.joint else WEIGHING.mode_hmc_cost
    patience = patience if task.correction == "auto" else math.inf
    pool = draw_pool(target, proposal, wanted, patience=patience, is_trial=is_trial)
    weights = Weights(target, proposal, pool, checks.psis_failure(proposal, pool), wanted / 2)

    def log_density(hyper: Tensor) -> Tensor:
        at_peak = fit.hyper.log_prob(marginal.peak.node.hyper.to(fit.like))
        return marginal.log_density(hyper, inner) + at_peak

    probes = max(_FEWEST_PROBES, min(_MOST_PROBES, _PROBE_COST // marginal.node_cost))
    failure = weights.failure or missed_mass.where_whitening_fails(weights, log_density, probes)
    return weights._replace(failure=failure)


def _wanted(task: Task) -> int:
    return max(task.num_samples, 2 * LIMITS.ess)


def _missed_nodes(proposal: Proposal, marginal: LaplaceMarginal) -> Tensor:
    """The probes are the Laplace marginal's nodes, of which the first is its peak."""
    nodes = marginal.axes.nodes
    hyper, log_p = nodes.hyper.to(proposal.centre), nodes.log_marginal - nodes.log_marginal[0]
    log_q = proposal.fit.log_prob(hyper)
    return hyper[(log_p > -_NODE_DROP) & missed_mass.is_missed(log_p, log_q - log_q[0], 1.8)]


def _inflated(fit: GaussianCopulaDistribution, amount: float) -> Proposal:
    root = math.sqrt(fit.hyper.size)
    wider = fit.hyper.inflated(1 + amount / root, _TAIL_INFLATION / root)
    return Proposal(wider.quickened(), fit.field_size)
