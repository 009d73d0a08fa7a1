"""Adaptive importance sampling: each round's proposal also covers the last round's heavy draws."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from ..density.target import Target
from .checks import Problem
from .importance import Pool
from .proposal import Proposal


class Weights(NamedTuple):
    """One round. `failure` says why its weights cannot be trusted."""

    target: Target
    proposal: Proposal
    pool: Pool
    failure: Problem | None
    # With fewer effective draws, the pool was given up for MCMC.
    least_ess: float = 0.0

    @property
    def suffices(self) -> bool:
        return not self.failure and self.pool.points is not None and self.pool.ess >= self.least_ess


def adaptive_rounds(
    weigh: Callable[[Proposal, int], Weights],
    proposal: Proposal,
    goes_on: Callable[[Weights, int], bool],
    base: Proposal | None = None,
) -> Iterator[Weights]:
    """Both functions get the round's index. Later proposals build on `base`, or on the last."""
    index = 0
    while True:
        yield (weights := weigh(proposal, index))
        if weights.pool.points is None or weights.pool.is_empty or not goes_on(weights, index):
            return
        proposal = (base or proposal).after(weights.pool.points, weights.pool.log_weights)
        index += 1
