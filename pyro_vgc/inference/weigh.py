"""The stage that weighs a fit against the model."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from torch import Tensor

from ..family.distribution import GaussianCopulaDistribution
from ..family.maps import Fit
from ..model.reading import Reading
from ..numerics.conditional import Survey
from ..numerics.exact_field import ExactField
from ..numerics.modes import Mode
from ..numerics.target import Target
from ..sampling import checks
from ..sampling.chains import MIN_ESS
from ..sampling.checks import Problem
from ..sampling.importance import (
    MAX_KEPT_ELEMENTS,
    NEAR_MISS,
    Pool,
    Proposal,
    draw_pool,
)
from ..sampling.white import WhiteTarget

# Uneven weights repeat draws, so a cheap model gets this many effective ones for each that is kept.
_CHEAP_SURPLUS = 1.5
# Draws of a glance; the spreads of their log weights that count as even, and as beyond weighing.
_GLANCE, _EVEN, _HOPELESS = 256, 0.1, 0.9
# Over √d, how much wider a head is made: its tails' weights fall by far more than its efficiency.
_INFLATION, _SECOND_INFLATION, _TAIL_INFLATION = 0.15, 0.5, 0.075
# Chains in white coordinates cost about as much as weighing this many draws for each one kept.
# Those of one mode among several must also give its evidence, and keep within its cell.
_CHAINS_COST, _PIECE_CHAINS_COST = 4.0, 8.0
# A node within the first number of nats of the peak is missed if the head lacks the second there.
_MISSED_DROP, _MISSED_NATS = 10.0, 4.0
# Pools with an exact field each cover what the last found: small ones, then whole.
_SCOUTS, _SCOUTING_ROUNDS, _EXACT_ROUNDS = 1024, 3, 3
# Numbers that an exact field may cost for each draw.
_MAX_EXACT_COST = 2**18
# Heads at which the mass that a pool lacks is sounded, and the numbers that they may cost in all.
_FEWEST_SOUNDINGS, _MOST_SOUNDINGS, _SOUNDING_COST = 16, 512, 2**23
# A larger pool costs about as much to draw again as chains would.
_MOST_REPEATED = 20_000
# A proposal adapts in up to this many dimensions, to a pool with this share of effective draws
# and a Pareto k from which the weights' variance is nearly infinite.
_MAX_ADAPTED_SIZE, _LEAST_ADAPTED_SHARE, _LONG_TAIL = 8, 0.15, 0.4
# In more dimensions, scattered draws hit nothing.
_MAX_SCATTER_SIZE = 4


class Weights(NamedTuple):
    # The model's own, or that of a conditional fit's white coordinates.
    target: Target
    proposal: Proposal
    pool: Pool
    # Points of any mass that lies beyond the proposal's reach.
    distant: Tensor | None
    missed_modes: Problem | None
    untamed: Problem | None
    elbo: float
    # With fewer effective draws, the pool was given up for chains.
    least_ess: float = 0.0
    # What made the pool's fields, if the fit did not. It has no gradient for chains to follow.
    exact: ExactField | None = None
    # If the proposal is a table of the margins: where chains start, and the known modes.
    places: tuple[Tensor, Tensor] | None = None

    @property
    def suffices(self) -> bool:
        return not self.untamed and self.pool.points is not None and self.pool.ess >= self.least_ess


def weigh(
    reading: Reading,
    fit: Fit,
    modes: Sequence[Mode],
    count: int,
    method: str | None,
    patience: float = math.inf,
    is_close: bool = False,
) -> Weights:
    target, proposal = reading.target, Proposal(fit)
    wanted, surplus = max(count, 2 * MIN_ESS), _CHEAP_SURPLUS if reading.is_cheap else 1
    if_even, if_uneven = (MIN_ESS, MIN_ESS) if method == "mcmc" else (wanted, surplus * wanted)
    draw = partial(draw_pool, target, wanted_ess=if_uneven, patience=patience, if_even=if_even)
    may_adapt = method == "auto" and bool(modes) and proposal.size <= _MAX_ADAPTED_SIZE
    pool = draw(
        proposal, is_close=is_close, gives_way=lambda own: may_adapt and _has_long_tail(own)
    )
    if may_adapt and _has_long_tail(pool):
        pool = draw(proposal := proposal.after(pool))
    missed = checks.separate_modes(target, proposal, pool, modes)
    can_scatter = reading.is_cheap and proposal.size <= _MAX_SCATTER_SIZE
    distant = checks.distant_mass(target, proposal, pool) if can_scatter else None
    untamed = checks.untamed_weights(proposal, pool, distant)
    least = surplus * wanted / 2 if patience < math.inf else 0.0
    return Weights(target, proposal, pool, distant, missed, untamed, pool.elbo, least)


def _has_long_tail(pool: Pool) -> bool:
    """Whether the weights are fair but for a tail, which a proposal can learn to cover."""
    is_fair = pool.ess / len(pool) > _LEAST_ADAPTED_SHARE and len(pool) <= _MOST_REPEATED
    return pool.points is not None and is_fair and not pool.is_even and pool.pareto_k > _LONG_TAIL


def weigh_again(weights: Weights) -> Weights:
    """If only a few heavy draws spoil the weights, a fresh pool that covers them may serve."""
    pool = weights.pool
    if not weights.untamed or weights.distant is not None or weights.missed_modes:
        return weights
    if pool.points is None or not pool.has_tame_weights or len(pool) > _MOST_REPEATED:
        return weights
    proposal = weights.proposal.after(pool)
    again = draw_pool(weights.target, proposal, pool.ess, patience=_CHAINS_COST, is_close=True)
    if checks.untamed_weights(proposal, again, None) or again.ess < pool.ess:
        return weights
    return weights._replace(proposal=proposal, pool=again, untamed=None)


def weigh_in_white(
    reading: Reading,
    fit: GaussianCopulaDistribution,
    survey: Survey,
    count: int,
    method: str | None,
) -> Weights:
    """A glance shows whether weights can serve. The head is then widened as far as they need."""
    target = WhiteTarget(reading.target, fit, fit.head.size)
    head = fit.head if method is None else fit.head.quickened()
    proposal, wanted = Proposal(head, fit.rest_size), max(count, 2 * MIN_ESS)
    glance = draw_pool(target, proposal, _GLANCE, most=_GLANCE)
    at_peak = head.log_prob(survey.peak.node.hyper.to(fit.like))
    patience = _CHAINS_COST if reading.target is reading.joint else _PIECE_CHAINS_COST
    patience = patience if method == "auto" else math.inf

    soundings = max(_FEWEST_SOUNDINGS, min(_MOST_SOUNDINGS, _SOUNDING_COST // survey.node_cost))

    def weighed(target: WhiteTarget, proposal: Proposal, is_trial: bool = False) -> Weights:
        pool = draw_pool(target, proposal, wanted, patience=patience, is_trial=is_trial)
        untamed = checks.untamed_weights(proposal, pool, None) or checks.unseen_heads(
            target,
            proposal,
            pool,
            lambda heads: survey.log_density(heads, reading.target) + at_peak,
            soundings,
        )
        return Weights(target, proposal, pool, None, None, untamed, glance.elbo, wanted / 2)

    is_hopeful = method == "importance" or (method == "auto" and glance.unevenness < _HOPELESS)
    if method is None or (is_hopeful and not fit.head.size):
        return weighed(target, proposal)
    untamed = checks.untamed_weights(proposal, glance, None)
    first = Weights(target, proposal, glance, None, None, untamed, glance.elbo, wanted / 2)
    if method == "mcmc" or not fit.head.size:
        return first
    missed, wider = _missed_nodes(head, survey), _inflated(fit, _INFLATION)
    wider = wider.covering(missed) if len(missed) else wider
    if glance.unevenness < _EVEN and not len(missed):
        first = weighed(target, proposal)
    elif is_hopeful:
        first = weighed(target, wider, is_trial=True)
    last, widest = first, _inflated(fit, _SECOND_INFLATION)
    is_near = first.pool.ess > NEAR_MISS * len(first.pool)
    if not last.suffices and is_near and last.pool.points is not None:
        last = weighed(target, widest.after(last.pool))
    is_cheap = survey.node_cost <= _MAX_EXACT_COST and count * fit.size <= MAX_KEPT_ELEMENTS
    if last.suffices or not survey.laplace.is_gaussian or not is_cheap:
        return last
    exact = ExactField(survey)
    target, pool = (
        WhiteTarget(reading.target.piece_of(exact.curvature.target), exact, fit.head.size),
        last.pool,
    )
    for _ in range(_SCOUTING_ROUNDS):
        pool = draw_pool(target, widest.after(pool), wanted, most=_SCOUTS)
    for _ in range(_EXACT_ROUNDS):
        if (again := weighed(target, widest.after(pool))).suffices:
            return again._replace(exact=exact)
        pool = again.pool
    return last


def _missed_nodes(head: GaussianCopulaDistribution, survey: Survey) -> Tensor:
    """Those with mass, to which the head gives far less of it."""
    nodes = survey.axes.nodes
    hyper, drops = nodes.hyper.to(head.like), nodes.log_marginal[0] - nodes.log_marginal
    log_q = head.log_prob(hyper)
    return hyper[(drops < _MISSED_DROP) & (log_q[0] - log_q - drops > _MISSED_NATS)]


def _inflated(fit: GaussianCopulaDistribution, amount: float) -> Proposal:
    root = math.sqrt(fit.head.size)
    wider = fit.head.inflated(1 + amount / root, _TAIL_INFLATION / root)
    return Proposal(wider.quickened(), fit.rest_size)
