"""Running chains until they suffice, or plainly never will."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import torch

from .chains import MAX_DIVERGENT_SHARE, MAX_R_HAT, MIN_ESS, Chains, Transition
from .hmc import GRADIENT_BUDGET, Sampler
from .importance import MAX_KEPT_ELEMENTS
from .shelf import Shelf

# After divergences, steps shrink by this factor, at most this many times.
_RETRY_FACTOR, _RETRIES = 0.6, 3
# With fewer effective draws per iteration, trajectories are too short to beat a random walk.
_RANDOM_WALK = 0.15
# States are thinned beyond this many for each draw that is wanted.
_MOST_STATES = 16


def _shortfall(chains: Chains, ess: float, r_hat: float) -> float:
    """How many times longer the chains must be; R̂ − 1 falls as 1 / length if they mix at all."""
    too_few = ess / max(float(chains.ess.min()), 1.0)
    return max(too_few, (float(chains.r_hat.max()) - 1) / (r_hat - 1))


@dataclass
class _Attempt:
    """The iterations since the sampler last changed."""

    sampler: Sampler
    began: int
    shelf: Shelf
    kept: list[Transition] = field(default_factory=list)
    stride: int = 1
    iterations: int = 0
    divergences: int = 0

    def extend(self, block: int, may_abandon: bool) -> Chains:
        sampler, count = self.sampler, len(self.sampler.point)
        allowed = MAX_DIVERGENT_SHARE * count * max(self.iterations + block, 50)
        for _ in range(block):
            moved = sampler.step()
            self.divergences += int(moved.diverging.sum())
            if self.iterations % self.stride == 0:
                self._keep(moved)
            self.iterations += 1
            if may_abandon and self.divergences > allowed and len(self.kept) >= 10:
                break
        history = Transition(*(torch.stack(values, 1) for values in zip(*self.kept, strict=True)))
        transitions = self.iterations * count
        return Chains(history, self.shelf.rows, self.divergences, transitions)

    def _keep(self, moved: Transition) -> None:
        rest, shelf = self.sampler.point[:, moved.point.shape[1] :], self.shelf
        if shelf.count + len(rest) > shelf.capacity:
            earlier, shelf.count = shelf.rows, 0
            self.kept = [
                old._replace(place=shelf.put(earlier[old.place])) for old in self.kept[::2]
            ]
            self.stride *= 2
        self.kept.append(moved._replace(place=shelf.put(rest)))


def run_chains(
    sampler: Sampler, *, wanted_ess: float, wanted_draws: int, retries: int = _RETRIES
) -> Iterator[Chains]:
    """The chains after each block of iterations. Each shares its memory with the next."""
    sampler.warm_up()
    points, rest = sampler.point, sampler.rest_size
    block = first_block = max(30, math.ceil(wanted_draws / len(points)))
    most = MAX_KEPT_ELEMENTS // max(1, points.shape[1] - rest)
    most = (
        min(most, _MOST_STATES * max(wanted_draws, 4 * MIN_ESS), MAX_KEPT_ELEMENTS // rest)
        if rest
        else most
    )
    most = max(most, 2 * (first_block + 1) * len(points))

    def new_attempt() -> _Attempt:
        return _Attempt(sampler, sampler.gradients, Shelf(rest, wanted_draws, most, points))

    attempt, retries, cliffs = new_attempt(), retries, 0
    while True:
        chains = attempt.extend(block, may_abandon=retries > 0)
        if is_complete := len(attempt.kept) * len(points) >= wanted_draws:
            yield chains

        spent, left = sampler.gradients - attempt.began, GRADIENT_BUDGET - sampler.gradients
        growth = _shortfall(chains, wanted_ess, 1 + 0.8 * (MAX_R_HAT - 1))
        growth = max(growth, wanted_draws / chains.history.log_p.numel())
        # Tail quantiles are noisy, so cliffs are judged only on chains that seem finished.
        has_cliff = is_complete and growth <= 1 and bool(chains.cliffs.any())
        if chains.diverges or has_cliff:
            cliffs += has_cliff
            # A cliff that shorter steps do not cure has only moved, and looking again and again
            # would in the end overlook it.
            if not retries or cliffs > 1:
                return
            sampler.learn_from(chains.history.point)
            sampler.step_size *= _RETRY_FACTOR
            attempt, block = new_attempt(), first_block
            retries = retries - 1 if sampler.affordable() > 2 * first_block else 0
            continue
        needed = spent * _shortfall(chains, MIN_ESS, MAX_R_HAT)
        if growth <= 1 or left <= 0 or (spent > left / 5 and needed > 1.5 * (spent + left)):
            return
        if chains.ess.min() < _RANDOM_WALK * chains.transitions:
            sampler.lengthen()
        more = attempt.iterations * min(1.1 * growth - 1, 1.5)
        block = max(10, math.ceil(min(more, sampler.affordable())))
