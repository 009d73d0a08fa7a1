"""The log evidence from MCMC's draws, by bridge sampling (Meng and Wong, 1996)."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ..density.target import by_chunks
from ..memory import CHUNK_ELEMENTS
from ..randomness import even_normal
from .adaptive import Weights
from .chains import Chains
from .transport import Transport

# The most states of the chains that are used, and the error at which no other proposal is tried.
_STATES, _FINE = 2000, 0.02
# A larger error rests on a few draws where the two overlap, and is itself not to be trusted.
_MOST_ERROR = 0.2
# A fit's pool may have been only a pilot. Fresh draws are then this many, with this many numbers.
_MORE_DRAWS, _MORE_ELEMENTS = 2**14, 2**24


def log_evidence(
    chains: Chains, weights: Weights, transport: Transport | None = None
) -> tuple[float, float]:
    """The estimate and its standard error, by the best of the proposals at hand; or NaN."""
    few = chains.thinned(min(_STATES, CHUNK_ELEMENTS // weights.proposal.size))
    states = torch.cat([few.point, chains.field_noise[few.place].to(few.point)], 2).flatten(0, 1)
    ess, best = max(1, min(float(chains.ess.min()), len(states))), (math.nan, math.inf)
    for log_q, drawn in _proposals(weights, transport, 2 * len(states)):
        drawn = drawn.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        found = bridge(drawn, few.log_p.flatten() - log_q(states), ess)
        best = found if found[1] < best[1] and math.isfinite(found[0]) else best
        if best[1] <= _FINE:
            break
    return best if best[1] < _MOST_ERROR else (math.nan, math.nan)


def _proposals(
    weights: Weights, transport: Transport | None, count: int
) -> Iterator[tuple[Callable[[Tensor], Tensor], Tensor]]:
    """Each one's log density, and the log weights of its own draws."""
    target, proposal, pool = weights[:3]
    if transport:
        points = transport.forward(even_normal(count, proposal.size, proposal.centre))[0]
        yield transport.log_prob, target(points) - transport.log_prob(points)
    yield proposal.log_prob, pool.log_weights

    def weighed(hyper: Tensor, *known: Tensor) -> tuple[Tensor]:
        noise, log_q, _ = proposal.draw_field_noise(hyper, *known)
        return (target(torch.cat([hyper, noise], 1)) - log_q,)

    if (more := min(_MORE_DRAWS, _MORE_ELEMENTS // target.elements) // 8 * 8) > 2 * len(pool):
        yield proposal.log_prob, by_chunks(weighed, target.chunk, *proposal.draw_hyper(more))[0]


def bridge(drawn: Tensor, log_weights: Tensor, ess: float) -> tuple[float, float]:
    """From log p − log q at the proposal's own draws, and at those of MCMC.

    Unlike the importance estimate, it holds where the proposal's tails are too light.
    """
    log_odds = math.log(ess / len(drawn))
    estimate = log_weights.median()
    for _ in range(100):
        outward = (drawn - estimate + log_odds).sigmoid()
        inward = (estimate - log_weights - log_odds).sigmoid()
        step = (outward.mean() / inward.mean()).log() - log_odds
        estimate = estimate + step
        if not step.abs() > 1e-6:
            break
    variances = [terms.var() / terms.mean() ** 2 for terms in (outward, inward)]
    return float(estimate), float((variances[0] / len(drawn) + variances[1] / ess).sqrt())
