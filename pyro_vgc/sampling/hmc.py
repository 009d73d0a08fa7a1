"""Many Hamiltonian Monte Carlo chains in one batch, started from and whitened by the fit."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..family.gaussians import Moments
from ..numerics.tape import Function, taped
from ..numerics.target import Target
from .chains import MAX_DIVERGENT_SHARE, MAX_R_HAT, MIN_ESS, Chains, Transition
from .importance import MAX_KEPT_ELEMENTS
from .transport import Transport

# Iterations between refits of the transport, and the most refits: it has settled by then.
_WINDOW, _MAX_WINDOWS = 14, 10
# Acceptance to aim at, and the cost of a divergence: bold while exploring, then cautious.
_EXPLORING, _SAMPLING = (0.85, 2.0), (0.97, 60.0)
# After divergences, steps shrink by this factor, at most this many times.
_RETRY_FACTOR, _RETRIES = 0.6, 3
# Independent proposals per iteration, tried while more than this share is accepted.
_JUMPS, _MIN_JUMP_ACCEPTANCE = 3, 0.05
# An error in energy that no stable trajectory comes near.
_DIVERGENT_ENERGY = 100.0
# Gradients per iteration and in all. Chains that need more are better left to NUTS.
_MAX_LEAPFROGS, _GRADIENT_BUDGET = 96, 8000
# With fewer effective draws per iteration, trajectories are too short to beat a random walk.
_RANDOM_WALK = 0.15


class _Sampler:
    def __init__(self, target: Target, points: Tensor, transport: Transport) -> None:
        self.target, self.point = target, points
        self.is_taped = target.expect(points, points.roll(1, 0))
        self.step_size, self.duration = 0.6 * points.shape[1] ** -0.25, 1.8
        self.gradients = 0
        self.use(transport)

    def use(self, transport: Transport) -> None:
        self.transport = transport
        self.white = transport.inverse(self.point)[0]
        self.point, self.log_p, self.potential, self.force = self._evaluate(self.white)
        self.evaluate: Function = self._evaluate
        if self.is_taped:  # the model's tape and the transport, as one
            self.evaluate = taped(self._evaluate, self.white, self.white.roll(1, 0))

    def _evaluate(self, white: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The points, log p there, and the potential energy and force in white coordinates."""
        with torch.enable_grad():
            white = white.detach().requires_grad_()
            points, log_jacobian = self.transport.forward(white)
            log_p, gradient = self.target.value_and_gradient(points.detach())
            surrogate = (points * gradient).sum(-1) + log_jacobian
            (force,) = torch.autograd.grad(surrogate.sum(), white)
        return points.detach(), log_p, -(log_p + log_jacobian), force

    def _accept(self, probability: Tensor, *proposed: Tensor) -> None:
        accepted = torch.rand_like(probability) < probability
        current = self.white, self.point, self.log_p, self.potential, self.force
        self.white, self.point, self.log_p, self.potential, self.force = (
            torch.where(accepted.view(-1, *[1] * (old.dim() - 1)), new, old)
            for new, old in zip(proposed, current, strict=True)
        )

    def _jump(self) -> float:
        """Propose a draw of the transport: where it is good, one gradient buys a new state."""
        white = torch.randn_like(self.white)
        point, log_p, potential, force = self.evaluate(white)
        gain = self.potential - potential + (white.square() - self.white.square()).sum(-1) / 2
        acceptance = gain.clamp(max=0).exp().nan_to_num(0.0)
        self._accept(acceptance, white, point, log_p, potential, force)
        self.gradients += 1
        return float(acceptance.mean())

    @torch.no_grad()
    def step(self, most: int = _MAX_LEAPFROGS) -> Transition:
        for _ in range(_JUMPS):
            if self._jump() < _MIN_JUMP_ACCEPTANCE:
                break
        white, force = self.white, self.force
        steps = min(most, math.ceil((0.5 + float(torch.rand(()))) * self.duration / self.step_size))
        # Each chain draws its own step size. The rare short ones free it from narrow places.
        size = drawn_size = self.step_size * (1 - 0.9 * torch.rand_like(white[:, :1]) ** 4)
        momentum = torch.randn_like(white)
        initial = momentum.square().sum(-1) / 2 + self.potential
        diverging = torch.zeros_like(initial, dtype=torch.bool)
        for _ in range(steps):
            momentum = momentum.addcmul(force, size, value=0.5)
            white = white.addcmul(momentum, size)
            point, log_p, potential, force = self.evaluate(white)
            momentum = momentum.addcmul(force, size, value=0.5)
            error = momentum.square().sum(-1) / 2 + potential - initial
            # An infinite error is a wall that the model put there, and no sign of trouble.
            diverging |= error.nan_to_num(0.0, 0.0, 0.0) > _DIVERGENT_ENERGY
            # Lost chains are parked: models can be slow or fail at absurd values.
            lost = diverging[:, None] | ~white.isfinite().all(-1, keepdim=True)
            white, size = torch.where(lost, self.white, white), size.masked_fill(lost, 0.0)
            momentum = momentum.masked_fill(lost, 0.0)
        self.gradients += steps
        self.target.on_chunk()
        acceptance = (-error).clamp(max=0).exp().nan_to_num(0.0) * (size[:, 0] > 0)
        self._accept(acceptance, white, point, log_p, potential, force)
        rejection = torch.where(error.isfinite() | diverging, 1 - acceptance, 0.0)
        counts = torch.full_like(diverging, steps, dtype=torch.int64)
        return Transition(
            self.point, self.log_p, acceptance, rejection, diverging, drawn_size[:, 0], counts
        )

    def _adapt_step_size(self, goal: float, divergence_cost: float, most: int) -> Tensor:
        """One window of iterations; returns its states (chains, iterations, p)."""
        states = []
        for iteration in range(_WINDOW):
            moved = self.step(most)
            states.append(moved.point)
            acceptance = 1 - float(moved.rejection.mean())
            divergent = float(moved.diverging.float().mean())
            shortfall = min(0.4, goal - acceptance + divergence_cost * divergent)
            change = math.exp(-2 * shortfall / math.sqrt(1 + iteration / 2))
            self.step_size = min(1.0, self.step_size * change)
        return torch.stack(states, 1)

    def affordable(self) -> float:
        """How many more iterations the budget allows."""
        cost = min(self.duration / self.step_size, _MAX_LEAPFROGS) + _JUMPS
        return (_GRADIENT_BUDGET - self.gradients) / cost

    def warm_up(self) -> None:
        """Refit the transport to the chains until it stops improving."""
        earlier = None
        for window in range(_MAX_WINDOWS):
            states = self._adapt_step_size(*_EXPLORING, most=6 + 2 * window)[:, 2:]
            pooled = states if earlier is None else torch.cat([earlier, states], 1)
            transport, gain = self.transport.refitted(pooled)
            self.use(transport)
            if window >= 3 and gain < 0.1 + 0.005 * states.shape[-1]:
                break
            earlier = states
        self._adapt_step_size(*_SAMPLING, _MAX_LEAPFROGS)


def _shortfall(chains: Chains, ess: float, r_hat: float) -> float:
    """How many times longer the chains must be; R̂ − 1 falls as 1 / length if they mix at all."""
    too_few = ess / max(float(chains.ess.min()), 1.0)
    return max(too_few, (float(chains.r_hat.max()) - 1) / (r_hat - 1))


@dataclass
class _Attempt:
    """The iterations since the sampler last changed."""

    sampler: _Sampler
    began: int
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
                self.kept.append(moved)
            self.iterations += 1
            if may_abandon and self.divergences > allowed and len(self.kept) >= 10:
                break
        history = Transition(*(torch.stack(values, 1) for values in zip(*self.kept, strict=True)))
        transitions = self.iterations * count
        return Chains(history, self.divergences, transitions)

    def make_room(self, block: int, wanted_draws: int) -> None:
        point = self.sampler.point
        is_full = (len(self.kept) + block / self.stride) * point.numel() > MAX_KEPT_ELEMENTS
        if is_full and len(self.kept) * len(point) >= 2 * wanted_draws:
            self.kept, self.stride = self.kept[::2], 2 * self.stride


def run_chains(
    target: Target, points: Tensor, metric: Moments, *, wanted_ess: float, wanted_draws: int
) -> Iterator[Chains]:
    """The chains after each block of iterations, until they suffice or plainly never will."""
    sampler = _Sampler(target, points, Transport.linear(metric))
    sampler.warm_up()
    block = first_block = max(30, math.ceil(wanted_draws / len(points)))
    attempt, retries, cliffs = _Attempt(sampler, sampler.gradients), _RETRIES, 0
    while True:
        chains = attempt.extend(block, may_abandon=retries > 0)
        if is_complete := len(attempt.kept) * len(points) >= wanted_draws:
            yield chains

        spent, left = sampler.gradients - attempt.began, _GRADIENT_BUDGET - sampler.gradients
        growth = _shortfall(chains, wanted_ess, 1 + 0.8 * (MAX_R_HAT - 1))
        # Tail quantiles are noisy, so cliffs are judged only on chains that seem finished.
        has_cliff = is_complete and growth <= 1 and bool(chains.cliffs.any())
        if chains.diverges or has_cliff:
            cliffs += has_cliff
            # A cliff that shorter steps do not cure has only moved, and looking again and again
            # would in the end overlook it.
            if not retries or cliffs > 1:
                return
            if len(attempt.kept) >= 2 * _WINDOW:
                sampler.use(sampler.transport.refitted(chains.history.point)[0])
            sampler.step_size *= _RETRY_FACTOR
            attempt, block = _Attempt(sampler, sampler.gradients), first_block
            retries = retries - 1 if sampler.affordable() > 2 * first_block else 0
            continue
        needed = spent * _shortfall(chains, MIN_ESS, MAX_R_HAT)
        if growth <= 1 or left <= 0 or (spent > left / 5 and needed > 1.5 * (spent + left)):
            return
        if chains.ess.min() < _RANDOM_WALK * chains.transitions:
            sampler.duration = min(2 * sampler.duration, _MAX_LEAPFROGS * sampler.step_size)
        more = attempt.iterations * min(1.1 * growth - 1, 1.5)
        block = max(10, math.ceil(min(more, sampler.affordable())))
        attempt.make_room(block, wanted_draws)
