"""What `resume` takes from an earlier result: where its chains stand, and their draws."""

from dataclasses import replace

import torch

from ..model.reading import Reading, carried_over
from ..results.record import Record
from ..sampling.settings import LIMITS
from ..strategies.attempt import KeptDraws, Resumption
from .loop import STRATEGIES
from .solving import Solution

# Chains that agree less may not have been warm, and their draws would spoil the new ones.
_MOST_R_HAT = 1.3
_TOO_SOON = " These are the earlier draws, since resuming was stopped before it had better ones."


def resumption_of(
    record: Record, reading: Reading, effort: float, acceptance: float | None
) -> Resumption:
    """Chains that may have missed a mode are left, since NUTS from them would miss it again."""
    found, draws, old = record.diagnostics, record.draws, record.approximation
    is_single = (
        sum(mode.relabels is None for mode in found.modes) <= 1 and "modes" not in found.remedies
    )
    if draws is None or draws.chains == 1 or not is_single:
        return Resumption(effort, acceptance)
    is_nuts = any(a.chosen and a.strategy.startswith(STRATEGIES["nuts"][1]) for a in found.attempts)
    is_kept = (
        is_nuts
        and acceptance is None
        and set(found.remedies) <= {"go_on", "longer"}
        and not reading.parameters
        and (found.r_hat or torch.inf) < _MOST_R_HAT
        and (found.divergences or 0) <= LIMITS.divergent_share * (found.transitions or 0)
    )
    length = len(draws.points) // draws.chains
    chosen = draws if is_kept else draws.take(length * torch.arange(1, draws.chains + 1) - 1)
    points = carried_over(chosen.whole(old.family.forward()), old.layout, reading.view)
    states = points.unflatten(0, (draws.chains, -1))
    if not is_kept:
        return Resumption(effort, acceptance, states)
    kept = KeptDraws(draws.statistics, found.transitions or 0, found.divergences or 0)
    return Resumption(effort, acceptance, states, kept)


def better_before(record: Record, solution: Solution) -> Solution | None:
    """The earlier answer, if the new one was stopped before it had as many effective draws."""
    old, new = record.diagnostics, solution.diagnostics
    if "go_on" not in new.remedies or (new.ess or 0) >= (old.ess or 0):
        return None
    verdict = old.verdict.removesuffix(_TOO_SOON) + _TOO_SOON
    return Solution(record.approximation.copy(), record.draws, replace(old, verdict=verdict))
