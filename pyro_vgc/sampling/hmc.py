"""Hamiltonian Monte Carlo kernels, for many chains in one batch."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..density.tapes.recording import Function
from ..density.tapes.tape import taped
from ..density.target import Target
from .chains import State, Transition
from .settings import MCMC


def potential_of(
    target: Target, forward: Callable[[Tensor], tuple[Tensor, Any]], example: Tensor | None
) -> Function:
    """From positions to points, log p, potential energy and force, through a change of variables.

    `forward` gives the points and its log Jacobian. Given `example` positions, all goes on a tape.
    """

    def potential(position: Tensor) -> tuple[Tensor, ...]:
        with torch.enable_grad():
            position = position.detach().requires_grad_()
            points, log_jacobian = forward(position)
            log_p, gradient = target.value_and_gradient(points.detach())
            surrogate = (points * gradient).sum(-1) + log_jacobian
            (force,) = torch.autograd.grad(surrogate.sum(), position)
        return points.detach(), log_p, -(log_p + log_jacobian), force

    def replay(position: Tensor) -> tuple[Tensor, ...]:
        target.budget.spend(target.work(len(position)))
        return tape(position)

    tape = potential if example is None else taped(potential, example, example.roll(1, 0))
    return potential if tape is potential else replay


@dataclass(frozen=True)
class HMC:
    """Leapfrog trajectories of about `duration`, where the target is nearly standard normal."""

    potential: Function
    step_size: float
    duration: float
    max_steps: int = MCMC.max_leapfrogs
    # The last coordinates of a point that are a field's white noise.
    field_size: int = 0

    @property
    def cost(self) -> float:
        return min(self.duration / self.step_size, self.max_steps)

    def at(self, position: Tensor, gradients: int = 0) -> State:
        point, log_p, *energy = self.potential(position)
        return State(point, log_p, (position, *energy), gradients)

    def _drift(self, position: Tensor, momentum: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        return position.addcmul(momentum, size), momentum

    def _trajectory(self, like: Tensor) -> tuple[int, Tensor]:
        """The steps, and each chain's own step size: rare short ones free it from narrow places."""
        steps = math.ceil((0.5 + float(torch.rand(()))) * self.duration / self.step_size)
        return min(self.max_steps, steps), self.step_size * (1 - 0.9 * torch.rand_like(like) ** 4)

    @torch.no_grad()
    def step(self, state: State) -> tuple[State, Transition]:
        position, energy, force = state.own
        steps, drawn_size = self._trajectory(position[:, :1])
        size, momentum = drawn_size, torch.randn_like(position)
        initial = momentum.square().sum(-1) / 2 + energy
        diverging = torch.zeros_like(initial, dtype=torch.bool)
        for _ in range(steps):
            momentum = momentum.addcmul(force, size, value=0.5)
            position, momentum = self._drift(position, momentum, size)
            point, log_p, energy, force = self.potential(position)
            momentum = momentum.addcmul(force, size, value=0.5)
            error = momentum.square().sum(-1) / 2 + energy - initial
            # An infinite error is a wall that the model put there, and no sign of trouble.
            diverging |= error.nan_to_num(0.0, 0.0, 0.0) > MCMC.divergent_energy
            # Lost chains are parked: models can be slow or fail at absurd values.
            if (lost := (diverging | ~position.sum(-1).isfinite())[:, None]).any():
                position = torch.where(lost, state.own[0], position)
                size, momentum = size.masked_fill(lost, 0.0), momentum.masked_fill(lost, 0.0)
        acceptance = (-error).clamp(max=0).exp().nan_to_num(0.0) * (size[:, 0] > 0)
        end = State(point, log_p, (position, energy, force), state.gradients + steps)
        state = _accepted(acceptance, end, state)
        rejection = torch.where(error.isfinite() | diverging, 1 - acceptance, 0.0)
        counts = torch.full_like(diverging, steps, dtype=torch.int64)
        kept = state.point[:, : state.point.shape[1] - self.field_size].contiguous()
        return state, Transition(
            kept, counts, state.log_p, acceptance, rejection, diverging, drawn_size[:, 0], counts
        )


class SplitHMC(HMC):
    """Shahbaba et al. (2014): a standard normal's motion is a rotation, which is made exactly.

    The force leaves out that normal's own, and a quarter turn gives a new state.
    """

    def _drift(self, position: Tensor, momentum: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        cos, sin = size.cos(), size.sin()
        return (position * cos).addcmul_(momentum, sin), (momentum * cos).addcmul_(position, -sin)

    def _trajectory(self, like: Tensor) -> tuple[int, Tensor]:
        turn = math.pi / 2 + (self.duration - math.pi / 2) * float(torch.rand(()))
        steps = math.floor(turn / self.step_size + float(torch.rand(())))
        steps = min(self.max_steps, max(1, steps))
        size = min(turn / steps, 1.5 * self.step_size)
        jitter, rare = torch.rand(2, len(like), 1).to(like)
        return steps, size * (0.85 + 0.3 * jitter) * (1 - 0.9 * rare**12)


def _accepted(probability: Tensor, new: State, old: State) -> State:
    accepted = torch.rand_like(probability) < probability
    point, log_p, *own = (
        torch.where(accepted.view(-1, *[1] * (a.dim() - 1)), a, b)
        for a, b in zip((*new[:2], *new.own), (*old[:2], *old.own), strict=True)
    )
    return State(point, log_p, tuple(own), new.gradients)
