"""The No-U-Turn sampler (Hoffman and Gelman, 2014), with steps that shorten where they must.

As in WALNUTS (Bou-Rabee et al., 2025), a step is halved until it keeps the energy, and ends the
trajectory unless the way back would be halved as often. Each chain is a coroutine that yields a
position and is sent the density there. So all share each batch, and none waits for a longer tree.
"""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..density.target import UNTAPED, Target
from .chains import State, Transition
from .checks import Problem
from .flows import STEPS, Flows
from .metric import Metric
from .settings import NUTS

# The work of a coroutine's step, and the most directions of the metric.
_PYTHON, _MOST_DIRECTIONS = 3000, 640

T = TypeVar("T")
Coroutine = Generator[np.ndarray, tuple[float, np.ndarray], T]


class _Phase(NamedTuple):
    position: np.ndarray
    momentum: np.ndarray
    gradient: np.ndarray
    log_p: float
    energy: float


class _Tree(NamedTuple):
    first: _Phase
    last: _Phase
    chosen: _Phase
    log_weight: float


class Run(NamedTuple):
    """Fields (chains, iterations, ...), in the target's own coordinates."""

    points: np.ndarray
    gradients: np.ndarray
    log_p: np.ndarray
    # The mean over a trajectory's steps. One that was halved counts as nil.
    acceptance: np.ndarray
    is_stuck: np.ndarray
    diverging: np.ndarray
    step_size: np.ndarray
    leapfrogs: np.ndarray
    # Whose each row is.
    chain: np.ndarray


class _Trajectory:
    """One iteration of one chain, where the metric is the identity."""

    def __init__(self, random: np.random.Generator) -> None:
        self.random = random
        self.diverged = self.met_wall = False
        self.steps, self.leapfrogs, self.accepted, self.first_energy = 0, 0, 0.0, 0.0

    def _leapfrogs(self, start: _Phase, length: float, halvings: int) -> Coroutine[_Phase]:
        position, momentum, gradient, log_p, _ = start
        size = length / 2**halvings
        for _ in range(2**halvings):
            momentum = momentum + size / 2 * gradient
            log_p, gradient = yield (position := position + size * momentum)
            momentum += size / 2 * gradient
            self.leapfrogs += 1
            if not math.isfinite(log_p):
                break
        return _Phase(position, momentum, gradient, log_p, momentum.dot(momentum) / 2 - log_p)

    def _step(self, start: _Phase, length: float) -> Coroutine[_Phase | None]:
        self.steps += 1
        for halvings in range(NUTS.most_halvings + 1):
            end = yield from self._leapfrogs(start, length, halvings)
            if abs(end.energy - start.energy) <= NUTS.energy_error:
                break
        else:
            # A density of zero is a wall that the model put there, and no sign of trouble.
            self.diverged = math.isfinite(end.log_p)
            self.met_wall = not self.diverged
            self.accepted += self.met_wall
            return None
        self.accepted += 0.0 if halvings else math.exp(min(0.0, self.first_energy - end.energy))
        for fewer in reversed(range(halvings)):
            back = yield from self._leapfrogs(end, -length, fewer)
            if abs(back.energy - end.energy) <= NUTS.energy_error:
                return None
        return end

    def _tree(self, edge: _Phase, length: float, depth: int) -> Coroutine[_Tree | None]:
        if not depth:
            end = yield from self._step(edge, length)
            return end and _Tree(end, end, end, -end.energy)
        near = yield from self._tree(edge, length, depth - 1)
        far = near and (yield from self._tree(near.last, length, depth - 1))
        if not near or not far or _turns(near.first, far.last, length):
            return None
        total = _log_sum(near.log_weight, far.log_weight)
        is_far = self.random.random() < math.exp(far.log_weight - total)
        return _Tree(near.first, far.last, (far if is_far else near).chosen, total)

    def sample(self, start: _Phase, step_size: float, max_depth: int) -> Coroutine[_Phase]:
        """By multinomial sampling, which favours each new half (Betancourt, 2017)."""
        ends, chosen, total = {-1: start, 1: start}, start, -start.energy
        self.first_energy = start.energy
        for depth in range(max_depth):
            side = 1 if self.random.random() < 0.5 else -1
            if not (tree := (yield from self._tree(ends[side], side * step_size, depth))):
                break
            if self.random.random() < math.exp(min(0.0, tree.log_weight - total)):
                chosen = tree.chosen
            ends[side], total = tree.last, _log_sum(total, tree.log_weight)
            if _turns(ends[-1], ends[1], 1.0):
                break
        return chosen


def _turns(first: _Phase, last: _Phase, direction: float) -> bool:
    span = last.position - first.position
    return bool(direction * span.dot(first.momentum) < 0 or direction * span.dot(last.momentum) < 0)


def _log_sum(a: float, b: float) -> float:
    return max(a, b) + math.log1p(math.exp(-abs(a - b)))


@dataclass(frozen=True)
class Nuts:
    """A state's `own` are the iterations that were made ahead of it, in a block."""

    target: Target
    # How many suit it.
    chains: int
    metric: Metric = Metric.diagonal(np.zeros(0), np.zeros(0))  # noqa: RUF009
    flows: Flows = Flows.none()  # noqa: RUF009
    step_size: float = 1.0
    acceptance: float = NUTS.acceptance
    # The multiple of the usual gradients and draws that it may make.
    effort: float = 1.0
    max_depth: int = NUTS.max_depth
    # Batches of gradients that an iteration has cost on average.
    cost: float = 1.0
    # What is kept of each point. The chains go on from the points themselves.
    align: Callable[[Tensor], Tensor] | None = None
    # Why the density is not compiled, if that would have been faster.
    why_taped: str | None = None
    field_size = 0
    most_gradients = NUTS.max_taped_gradients
    most_directions = _MOST_DIRECTIONS

    @property
    def work(self) -> float:
        """Of one chain's leapfrog step."""
        runs = UNTAPED * self.chains if self.target.why_slow else 1
        return self.target.work(self.chains, runs) / self.chains + _PYTHON

    def value_and_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return self.target.value_and_gradient(points)

    def audit(self, points: Tensor) -> Problem | None:
        """Whether what the chains follow differs from the target at these points."""
        return None

    def _follow(
        self,
        index: int,
        position: np.ndarray,
        gradient: np.ndarray,
        log_p: float,
        random: np.random.Generator,
    ) -> Coroutine[tuple[np.ndarray, np.ndarray, float]]:
        """HMC along one flow."""
        flows, metric, time = self.flows, self.metric, 0.0
        start, size = metric.colour(position), random.uniform(0.4, 1.2)
        momentum = first = random.standard_normal()
        slope = flows.slope(index, start, metric.own_gradient(gradient))
        for _ in range(STEPS):
            time += size * (momentum := momentum + size / 2 * slope)
            height, white = yield (end := metric.whiten(point := flows.moved(index, start, time)))
            if not math.isfinite(height):
                return position, gradient, log_p
            momentum += size / 2 * (slope := flows.slope(index, point, metric.own_gradient(white)))
        gain = (
            height - log_p + time * flows.rates[index].sum() - (momentum * momentum - first**2) / 2
        )
        return (end, white, height) if -random.exponential() < gain else (position, gradient, log_p)

    def _chain(
        self, position: np.ndarray, iterations: int, rate: float, random: np.random.Generator
    ) -> Coroutine[list[Any]]:
        log_p, gradient = yield position
        step_size, rows = self.step_size, list[Any]()
        for _ in range(iterations):
            momentum, path = random.standard_normal(len(position)), _Trajectory(random)
            start = _Phase(position, momentum, gradient, log_p, momentum.dot(momentum) / 2 - log_p)
            # With one step size, a Gaussian's trajectories can miss their turn every time.
            end = yield from path.sample(
                start, step_size * random.uniform(0.8, 1.2), self.max_depth
            )
            position, _, gradient, log_p, _ = end
            for index in range(len(self.flows.rates)):
                position, gradient, log_p = yield from self._follow(
                    index, position, gradient, log_p, random
                )
                path.leapfrogs += STEPS
            acceptance, is_stuck = path.accepted / path.steps, end is start and not path.met_wall
            step_size *= math.exp(rate * (acceptance - self.acceptance))
            facts = acceptance, is_stuck, path.diverged, step_size, path.leapfrogs
            rows.append((position, gradient, log_p, *facts))
        return rows

    @np.errstate(all="ignore")
    def run(
        self, points: Tensor, iterations: int, rate: float = 0.0, spared: int = 0
    ) -> tuple[Run, int]:
        """And the batches that it took. With a `rate`, each chain adapts its step size.

        The slowest chains, up to the number `spared`, are not waited for and are left out.
        """
        random, metric = np.random.default_rng(int(torch.randint(2**62, ()))), self.metric
        starts = metric.whiten(points.cpu().double().numpy())
        chains = [self._chain(start, iterations, rate, random) for start in starts]
        waiting, ended, batches = {chain: next(chain) for chain in chains}, {}, 0
        while len(waiting) > spared:
            asked = torch.from_numpy(metric.colour(np.array([*waiting.values()]))).to(points)
            values, gradients = self.target.value_and_gradient(asked)
            slopes, batches = metric.white_gradient(gradients.cpu().numpy()), batches + 1
            for chain, *answer in zip([*waiting], values.tolist(), slopes, strict=True):
                try:
                    waiting[chain] = chain.send(answer)  # type: ignore[arg-type]
                except StopIteration as end:
                    ended[chain] = end.value
                    del waiting[chain]
        rows = ((*row, index) for index, own in enumerate(chains) for row in ended.get(own, ()))
        white, slopes, *facts = map(np.array, zip(*rows, strict=True))
        fields = metric.colour(white), metric.own_gradient(slopes), *facts
        return Run(*(f.reshape(len(ended), iterations, *f.shape[1:]) for f in fields)), batches

    def step(self, state: State) -> tuple[State, Transition]:
        """A state's point is where the block ends."""
        point, ahead, batches = state.point, state.own, 0
        if not ahead:
            run, batches = self.run(point, NUTS.block)
            kept, log_p, *facts = (
                torch.from_numpy(field.swapaxes(0, 1).copy()) for field in (run.points, *run[2:-1])
            )
            point = (kept := kept.to(point))[-1]
            kept = self.align(kept.flatten(0, 1)).view_as(kept) if self.align else kept
            acceptance, is_stuck, diverged, size, steps = (each.to(point) for each in facts)
            counts, log_p = steps.long(), log_p.to(state.log_p)
            block = kept, counts, log_p, acceptance, is_stuck, diverged > 0, size, counts
            ahead = tuple(map(Transition, *block))
        return State(point, ahead[0].log_p, ahead[1:], state.gradients + batches), ahead[0]
