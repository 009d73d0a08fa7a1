"""Importance weights for a proposal over all coordinates, such as one copula or a table."""

import math

from torch import Tensor

from ..family.maps import Fit
from ..sampling import checks, missed_mass
from ..sampling.adaptive import Weights, adaptive_rounds
from ..sampling.importance import Pool, draw_pool
from ..sampling.proposal import Proposal
from ..sampling.settings import LIMITS
from .attempt import Task
from .settings import WEIGHING


def weigh(
    task: Task, fit: Fit, *, patience: float = math.inf, may_adapt: bool = False
) -> list[Weights]:
    """Each round's. If it `may_adapt`, a second one covers a long tail or a few heavy draws."""
    target, surplus = task.reading.target, WEIGHING.cheap_surplus if task.reading.is_cheap else 1
    wanted = LIMITS.ess if task.correction == "mcmc" else max(task.num_samples, 2 * LIMITS.ess)
    if_uneven = wanted if task.correction == "mcmc" else surplus * wanted

    def has_long_tail(pool: Pool, index: int) -> bool:
        is_first = may_adapt and not index and fit.noise_size <= WEIGHING.adapted_size
        is_fair = pool.ess / len(pool) > WEIGHING.fair_efficiency and not pool.is_even
        is_long = is_first and is_fair and pool.pareto_k > WEIGHING.long_tail
        return is_long and len(pool) <= WEIGHING.most_repeated

    def one_round(proposal: Proposal, index: int) -> Weights:
        pool = draw_pool(
            target,
            proposal,
            if_uneven,
            patience=patience,
            if_even=wanted,
            gives_way=lambda pool: has_long_tail(pool, index),
        )
        least = if_uneven / 2 if patience < math.inf else 0.0
        return Weights(target, proposal, pool, checks.psis_failure(proposal, pool), least)

    def goes_on(weights: Weights, index: int) -> bool:
        pool = weights.pool
        is_near_miss = weights.failure and pool.passes_psis and len(pool) <= WEIGHING.most_repeated
        return has_long_tail(pool, index) or bool(may_adapt and is_near_miss and not index)

    return list(adaptive_rounds(one_round, Proposal(fit), goes_on))


def with_distant_mass(task: Task, weights: Weights) -> tuple[Weights, Tensor]:
    """They fail if scattered probes find mass beyond their reach. Also its points (n, p)."""
    distant = task.reading.view.point[None][:0]
    if task.reading.is_cheap and distant.shape[1] <= WEIGHING.scattered_size:
        distant = missed_mass.distant_points(weights)
    if len(distant) and weights.pool.passes_psis:
        weights = weights._replace(failure=missed_mass.at_points(weights, distant))
    return weights, distant
