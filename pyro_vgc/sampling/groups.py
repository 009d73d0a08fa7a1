"""Metropolis within Gibbs, in which all the groups of a colour accept or reject at once.

One run of the model gives every group's own change, so a sweep costs as the groups do, and mixes as
well for any number of them. The hyperparameters then move by HMC, with the field's noise held.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..density.budget import GiveWay
from .chains import State, Transition
from .colours import Colour, TermsOf
from .field_map import FieldMap
from .settings import MCMC

# A proposal is c·sinh(L / κ) for a logistic L: about a Student t with κ degrees of freedom.
_DEGREES, _WIDTH = 4, 2.2
# How far HMC turns, and its most steps.
_TURN, _MOST_STEPS = 1.5, 6
# Sweeps between checks of the colours, and by how many nats the terms may then be off.
CHECKED_EVERY, _MOST_ERROR = 25, 0.02


class Phase(NamedTuple):
    """Chains at θ's offsets and the field's noise, with the force (n, k) on those offsets."""

    offsets: Tensor
    points: Tensor
    scale: Tensor
    gradients: Tensor
    log_p: Tensor
    energy: Tensor
    force: Tensor


def _log_proposal(noise: Tensor) -> Tensor:
    """Up to a constant."""
    scaled = noise.abs().div_(_WIDTH)
    root = scaled.square().add_(1).sqrt_()
    odds = scaled.add_(root).square_().pow_(_DEGREES / 2)  # two squares are the quickest
    return odds.reciprocal().add_(odds).add_(2).mul_(root).log_().neg_()


@dataclass(frozen=True)
class Groups:
    """A state's `own` are the sweeps so far, θ's offsets and the noise of all coordinates."""

    value_and_gradient: Callable[[Tensor], tuple[Tensor, Tensor]]
    terms_of: TermsOf
    colours: tuple[Colour, ...]
    field_map: FieldMap
    # A root of θ's covariance (k, k) when the noise is held.
    root: Tensor
    step_size: float = 1.0

    @property
    def field_size(self) -> int:
        return len(self.field_map.field)

    @property
    def cost(self) -> float:
        """In gradients, of which one is about two runs for the terms."""
        return 1 + min(_MOST_STEPS, _TURN / self.step_size) + (1 + len(self.colours)) / 2

    def at(self, offsets: Tensor, noise: Tensor) -> Phase:
        own = self.field_map
        loc, scale = own.given(offsets)
        log_p, gradients = self.value_and_gradient(points := loc.addcmul_(scale, noise))
        growth = own.stretch.sum(1)
        force = gradients @ own.shift.T + (gradients * scale).mul_(noise) @ own.stretch.T + growth
        energy = -log_p - offsets.to(log_p) @ growth.to(log_p)
        return Phase(offsets, points, scale, gradients, log_p, energy, force)

    def sweep(self, offsets: Tensor, noise: Tensor, sweeps: int) -> tuple[Tensor, float]:
        """The new noise, and the least share of a colour's proposals that were accepted."""
        (loc, scale), noise, rates = self.field_map.given(offsets), noise.clone(), []
        terms = self.terms_of(points := loc.addcmul(scale, noise))
        is_checked = sweeps % CHECKED_EVERY == 0
        for colour in self.colours:
            columns = (slice(None), colour.columns)
            levels, luck = torch.rand(
                2, len(noise), colour.size, dtype=torch.float32, device=noise.device
            )
            drawn = levels.logit_(1e-7).div_(_DEGREES).sinh_().mul_(_WIDTH)
            bias = _log_proposal(noise[columns].float()).sub_(_log_proposal(drawn))
            held, drawn = points[columns].clone(), drawn.to(noise)
            points[columns] = loc[columns].addcmul(scale[columns], drawn)
            new = self.terms_of(points)
            gains = colour.gains(new, terms)
            accepted = (luck.log_().sub_(bias) < gains) & (gains < math.inf)
            points[columns] = points[columns].where(accepted, held)
            noise[columns] = drawn.where(accepted, noise[columns])
            if is_checked or colour is not self.colours[-1]:
                terms = colour.merged(accepted, new, terms)
            rates.append(int(accepted.count_nonzero()) / accepted.numel())
        if is_checked:
            for kept, found in zip(terms, self.terms_of(points), strict=True):
                if not ((kept - found).abs() <= _MOST_ERROR + 1e-5 * found.abs()).all():
                    raise GiveWay("its groups share terms that probing did not show")
        return noise, min(rates)

    def trajectory(self, start: Phase, noise: Tensor) -> tuple[Phase, Tensor, int]:
        """Its end, the error in energy there, and its steps."""
        steps = min(_MOST_STEPS, max(1, math.floor(_TURN / self.step_size + float(torch.rand(())))))
        size = self.step_size * (0.7 + 0.5 * torch.rand_like(start.offsets[:, :1]))
        end, momentum = start, torch.randn_like(start.offsets)
        initial = start.energy + momentum.square().sum(1) / 2
        for _ in range(steps):
            momentum = momentum + size / 2 * (end.force @ self.root)
            end = self.at(end.offsets + size * (momentum @ self.root.T), noise)
            momentum = momentum + size / 2 * (end.force @ self.root)
        return end, end.energy + momentum.square().sum(1) / 2 - initial, steps

    def iteration(self, state: State) -> tuple[State, Transition, Phase, float]:
        """Also the chains between the two moves, and the groups' rate of acceptance."""
        sweeps, offsets, noise = state.own
        noise, rate = self.sweep(offsets, noise, sweeps)
        if not (start := self.at(offsets, noise)).log_p.isfinite().all():
            raise GiveWay("the model rules out points at which all its terms are finite")
        end, error, steps = self.trajectory(start, noise)
        acceptance = (-error).clamp(max=0).exp().nan_to_num(0.0).to(offsets)
        accepted = torch.rand_like(acceptance) < acceptance
        offsets, log_p = (
            end.offsets.where(accepted[:, None], offsets),
            end.log_p.where(accepted, start.log_p),
        )
        own, counts = self.field_map, torch.full_like(accepted, steps, dtype=torch.int64)
        hyper, diverging = (
            own.loc[own.hyper] + offsets,
            error.nan_to_num(0.0, 0.0) > MCMC.divergent_energy,
        )
        # HMC's refusals say nothing of where a group is, so they mark no tail as cut.
        size, rejection = torch.full_like(acceptance, self.step_size), diverging.to(acceptance)
        moved = Transition(hyper, counts, log_p, acceptance, rejection, diverging, size, counts)
        point = torch.cat([hyper, noise.index_select(1, own.field)], 1)
        gradients = state.gradients + round(self.cost)
        return State(point, log_p, (sweeps + 1, offsets, noise), gradients), moved, start, rate

    def step(self, state: State) -> tuple[State, Transition]:
        return self.iteration(state)[:2]
