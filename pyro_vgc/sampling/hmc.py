"""Many Hamiltonian Monte Carlo chains in one batch, started from and whitened by the fit."""

import math

import torch
from torch import Tensor

from ..family.gaussians import Moments
from ..numerics.tapes.recording import Function
from ..numerics.tapes.tape import taped
from ..numerics.target import Target
from .chains import Transition
from .transport import Transport

# Iterations between refits of the transport, and the most refits: it has settled by then.
_WINDOW, _MAX_WINDOWS = 14, 10
# Acceptance to aim at, and the cost of a divergence: bold while exploring, then cautious.
_EXPLORING, _SAMPLING = (0.85, 2.0), (0.97, 60.0)
# Independent proposals per iteration, tried while more than this share is accepted.
_JUMPS, _MIN_JUMP_ACCEPTANCE = 3, 0.05
# An error in energy that no stable trajectory comes near.
_DIVERGENT_ENERGY = 100.0
# Gradients per iteration and in all. Chains that need more are better left to NUTS.
_MAX_LEAPFROGS, GRADIENT_BUDGET = 96, 8000


class Sampler:
    """Leapfrog steps in coordinates that `_chart` maps to the target's. It starts at `points`."""

    # The target's last coordinates that are white already, and the jumps of an iteration.
    rest_size, jumps = 0, _JUMPS

    def __init__(self, target: Target, points: Tensor, metric: Moments) -> None:
        self.target, self.point = target, points
        target.record(points[0])
        self.step_size, self.duration = 0.6 * points.shape[1] ** -0.25, 1.8
        self.gradients = 0
        self._use(Transport.linear(metric))

    def _use(self, transport: Transport) -> None:
        self.transport = transport
        self.white = transport.inverse(self.point)[0]
        self.point, self.log_p, self.potential, self.force = self._evaluate(self.white)
        self.evaluate: Function = self._evaluate
        if self.target.tape is not None:  # the model's tape and the transport, as one
            self.evaluate = taped(self._evaluate, self.white, self.white.roll(1, 0))

    def learn_from(self, states: Tensor) -> None:
        """Refit the coordinates to states (chains, iterations, p), if there are enough."""
        if states.shape[1] >= 2 * _WINDOW:
            self._use(self.transport.refitted(states)[0])

    def lengthen(self) -> None:
        self.duration = min(2 * self.duration, _MAX_LEAPFROGS * self.step_size)

    def _chart(self, white: Tensor) -> tuple[Tensor, Tensor]:
        return self.transport.forward(white)

    def _drift(self, white: Tensor, momentum: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        return white.addcmul(momentum, size), momentum

    def _trajectory(self, most: int) -> tuple[int, Tensor]:
        """The steps, and each chain's own step size: rare short ones free it from narrow places."""
        steps = min(most, math.ceil((0.5 + float(torch.rand(()))) * self.duration / self.step_size))
        return steps, self.step_size * (1 - 0.9 * torch.rand_like(self.white[:, :1]) ** 4)

    def _evaluate(self, white: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The points, log p there, and the potential energy and force in white coordinates."""
        with torch.enable_grad():
            white = white.detach().requires_grad_()
            points, log_jacobian = self._chart(white)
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
        for _ in range(self.jumps):
            if self._jump() < _MIN_JUMP_ACCEPTANCE:
                break
        white, force = self.white, self.force
        steps, drawn_size = self._trajectory(most)
        size = drawn_size
        momentum = torch.randn_like(white)
        initial = momentum.square().sum(-1) / 2 + self.potential
        diverging = torch.zeros_like(initial, dtype=torch.bool)
        for _ in range(steps):
            momentum = momentum.addcmul(force, size, value=0.5)
            white, momentum = self._drift(white, momentum, size)
            self.target.on_chunk()
            point, log_p, potential, force = self.evaluate(white)
            momentum = momentum.addcmul(force, size, value=0.5)
            error = momentum.square().sum(-1) / 2 + potential - initial
            # An infinite error is a wall that the model put there, and no sign of trouble.
            diverging |= error.nan_to_num(0.0, 0.0, 0.0) > _DIVERGENT_ENERGY
            # Lost chains are parked: models can be slow or fail at absurd values.
            lost = (diverging | ~white.sum(-1).isfinite())[:, None]
            if lost.any():
                white, size = torch.where(lost, self.white, white), size.masked_fill(lost, 0.0)
                momentum = momentum.masked_fill(lost, 0.0)
        self.gradients += steps
        acceptance = (-error).clamp(max=0).exp().nan_to_num(0.0) * (size[:, 0] > 0)
        self._accept(acceptance, white, point, log_p, potential, force)
        rejection = torch.where(error.isfinite() | diverging, 1 - acceptance, 0.0)
        counts = torch.full_like(diverging, steps, dtype=torch.int64)
        head = self.point[:, : self.point.shape[1] - self.rest_size].contiguous()
        return Transition(
            head, counts, self.log_p, acceptance, rejection, diverging, drawn_size[:, 0], counts
        )

    def _adapt(self, moved: Transition, goal: float, divergence_cost: float, age: int) -> None:
        acceptance = 1 - float(moved.rejection.mean())
        divergent = float(moved.diverging.float().mean())
        shortfall = min(0.4, goal - acceptance + divergence_cost * divergent)
        self.step_size *= math.exp(-2 * shortfall / math.sqrt(1 + age / 2))

    def _adapt_step_size(self, goal: float, divergence_cost: float, most: int) -> Tensor:
        """One window of iterations; returns its states (chains, iterations, p)."""
        states = []
        for iteration in range(_WINDOW):
            self._adapt(moved := self.step(most), goal, divergence_cost, iteration)
            self.step_size = min(1.0, self.step_size)
            states.append(moved.point)
        return torch.stack(states, 1)

    def affordable(self) -> float:
        """How many more iterations the budget allows."""
        cost = min(self.duration / self.step_size, _MAX_LEAPFROGS) + self.jumps
        return (GRADIENT_BUDGET - self.gradients) / cost

    def warm_up(self) -> None:
        """Refit the transport to the chains until it stops improving."""
        earlier = None
        for window in range(_MAX_WINDOWS):
            states = self._adapt_step_size(*_EXPLORING, most=6 + 2 * window)[:, 2:]
            pooled = states if earlier is None else torch.cat([earlier, states], 1)
            transport, gain = self.transport.refitted(pooled)
            self._use(transport)
            if window >= 3 and gain < 0.1 + 0.005 * states.shape[-1]:
                break
            earlier = states
        self._adapt_step_size(*_SAMPLING, _MAX_LEAPFROGS)
