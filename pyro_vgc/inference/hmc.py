"""Many Hamiltonian Monte Carlo chains in one batch, started from and whitened by the fit."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from pyro.ops.stats import effective_sample_size, split_gelman_rubin
from torch import Tensor

from ..family.gaussians import Moments
from ..numerics.target import Target

MAX_R_HAT = 1.05
MIN_ESS = 1000
MAX_DIVERGENT_SHARE = 0.002

_WARMUP_WINDOWS = (10, 15, 20, 15)
_ACCEPTANCE = 0.85
_MAX_LEAPFROGS = 96
_DIVERGENT_ENERGY = 100.0
_GRADIENT_BUDGET = 16_000
_MAX_KEPT_ELEMENTS = 2**25


class Transition(NamedTuple):
    """One iteration of all chains; every field has one row per chain."""

    point: Tensor
    log_p: Tensor
    acceptance: Tensor
    diverging: Tensor
    step_size: Tensor
    steps: Tensor


@dataclass
class Chains:
    """Fields of shape (chains, iterations, ...)."""

    history: Transition
    divergences: int
    transitions: int

    @cached_property
    def _mixing(self) -> tuple[Tensor, Tensor]:
        """Rank-normalised split R̂ and ESS, each the worse of location and spread."""
        r_hats, sizes = [], []
        for piece in self.history.point.split(64, -1):
            flat = piece.flatten(0, 1)
            levels = torch.arange(0.5, len(flat)).to(flat) / len(flat)
            ranked = torch.special.ndtri(levels)[:, None].expand_as(flat)
            scores = torch.empty_like(flat).scatter_(0, flat.argsort(dim=0, stable=True), ranked)
            both = torch.stack([scores, scores.abs()], -1).view(*piece.shape, 2)
            r_hats.append(split_gelman_rubin(both).amax(-1))
            sizes.append(effective_sample_size(both).abs().amin(-1).clamp(max=len(flat)))
        return torch.cat(r_hats).nan_to_num(torch.inf), torch.cat(sizes).nan_to_num(0.0)

    @property
    def r_hat(self) -> Tensor:
        return self._mixing[0]

    @property
    def ess(self) -> Tensor:
        return self._mixing[1]

    @property
    def diverges(self) -> bool:
        return self.divergences > MAX_DIVERGENT_SHARE * self.transitions

    def thinned(self, count: int) -> Transition:
        """Evenly spaced iterations, enough for `count` draws in all."""
        chains, length = self.history.log_p.shape
        kept = torch.linspace(length - 1, 0, math.ceil(count / chains)).round().long().flip(0)
        return Transition(*(field[:, kept] for field in self.history))


class _Sampler:
    def __init__(self, target: Target, points: Tensor, metric: Moments) -> None:
        self.target, self.metric, self.point = target, metric, points
        self.log_p, self.gradient = target.value_and_gradient(points)
        self.step_size, self.duration = points.shape[1] ** -0.25 * 0.6, 3.0
        self.gradients = 0

    def _whitened(self, gradient: Tensor) -> Tensor:
        return gradient @ self.metric.root if self.metric.is_dense else gradient * self.metric.root

    def step(self, most: int = _MAX_LEAPFROGS) -> Transition:
        point, log_p, gradient = self.point, self.log_p, self.gradient
        jitter = 0.5 + float(torch.rand(()))
        steps = min(most, math.ceil(jitter * self.duration / self.step_size))
        # Each chain draws its own step size. The rare short ones free it from narrow places.
        shrink = 1 - 0.9 * torch.rand_like(point[:, :1]) ** 4
        size = self.step_size * shrink
        momentum = torch.randn_like(point)
        initial = momentum.square().sum(-1) / 2 - log_p
        worst, force = torch.zeros_like(initial), self._whitened(gradient) * (size / 2)
        for _ in range(steps):
            momentum = momentum + force
            point = point + self.metric.colour(momentum * size)
            log_p, gradient = self.target.value_and_gradient(point)
            force = self._whitened(gradient) * (size / 2)
            momentum = momentum + force
            error = momentum.square().sum(-1) / 2 - log_p - initial
            # An infinite error is a wall that the model put there, and no sign of trouble.
            worst = torch.maximum(worst, error.nan_to_num(0.0, 0.0, 0.0))
            # Lost chains are parked: models can be slow or fail at absurd values.
            lost = (worst > _DIVERGENT_ENERGY)[:, None]
            point, size = torch.where(lost, self.point, point), size.masked_fill(lost, 0.0)
        self.gradients += steps
        diverging = worst > _DIVERGENT_ENERGY
        acceptance = (-error).clamp(max=0).exp().nan_to_num(0.0).masked_fill(diverging, 0.0)
        accepted = torch.rand_like(acceptance) < acceptance
        self.point = torch.where(accepted[:, None], point, self.point)
        self.gradient = torch.where(accepted[:, None], gradient, self.gradient)
        self.log_p = torch.where(accepted, log_p, self.log_p)
        self.at_wall = ~error.isfinite() & ~diverging
        sizes, counts = (
            self.step_size * shrink[:, 0],
            torch.full_like(diverging, steps, dtype=torch.int64),
        )
        return Transition(self.point, self.log_p, acceptance, diverging, sizes, counts)

    def warm_up(self) -> None:
        for number, window in enumerate(_WARMUP_WINDOWS):
            visited = []
            for iteration in range(window):
                moved = self.step(most=12 * 2**number)
                visited.append(moved.point)
                shortfall = _ACCEPTANCE - float(
                    moved.acceptance[~self.at_wall].mean().nan_to_num(0.0)
                )
                shortfall += 30 * float(moved.diverging.float().mean())
                self.step_size *= math.exp(-2 * min(shortfall, 0.4) / math.sqrt(1 + iteration / 2))
                self.step_size = min(self.step_size, 1.0)
            if number < len(_WARMUP_WINDOWS) - 1:
                self._update_metric(torch.cat(visited[window // 3 :]))

    def _update_metric(self, points: Tensor) -> None:
        white = self.metric.whiten(points - points.mean(0))
        count, size = len(white) / 3, white.shape[1]  # successive states are correlated
        variance = (count * white.square().mean(0) + 5) / (count + 5)
        if not self.metric.is_dense:
            root = self.metric.root * variance.sqrt()
        else:
            trust = count / (count + 4 * size)
            covariance = trust * (white.T @ white) / len(white) + (1 - trust) * variance.diag()
            factor, failed = torch.linalg.cholesky_ex(covariance)
            root = self.metric.root if failed else self.metric.root @ factor
        if root.isfinite().all():
            self.metric = Moments(self.metric.loc, root)


def run_chains(
    target: Target, points: Tensor, metric: Moments, *, wanted_ess: float, wanted_draws: int
) -> Iterator[Chains]:
    """The chains after each block of iterations, until they suffice or plainly never will."""
    sampler = _Sampler(target, points, metric)
    sampler.warm_up()
    kept: list[Transition] = []
    block, stride, retries = max(30, math.ceil(wanted_draws / len(points))), 1, 3
    divergences, transitions, began = 0, 0, sampler.gradients
    while True:
        for iteration in range(block):
            moved = sampler.step()
            divergences += int(moved.diverging.sum())
            transitions += len(points)
            if iteration % stride == 0:
                kept.append(moved)
        history = Transition(*(torch.stack(field, 1) for field in zip(*kept, strict=True)))
        chains = Chains(history, divergences, transitions)
        yield chains

        ess, spent = max(float(chains.ess.min()), 1.0), sampler.gradients - began
        left = _GRADIENT_BUDGET - sampler.gradients
        if chains.diverges:
            if not retries or left < 4 * spent:
                return
            sampler.step_size /= 2  # and begin again: draws made while diverging are biased
            kept, divergences, transitions, began = [], 0, 0, sampler.gradients
            retries -= 1
            continue
        # R̂ − 1 falls as 1 / length in chains that mix at all.
        excess = (float(chains.r_hat.max()) - 1) / (0.8 * (MAX_R_HAT - 1))
        growth = max(wanted_ess / ess, excess)
        if (
            growth <= 1
            or left <= 0
            or (
                spent > left / 3 and max(MIN_ESS / ess, 0.8 * excess) * spent > 1.5 * (spent + left)
            )
        ):
            return
        done = transitions // len(points)
        if ess < 0.08 * transitions:  # a random walk, which longer trajectories cure
            sampler.duration = min(2 * sampler.duration, _MAX_LEAPFROGS * sampler.step_size)
        affordable = left * sampler.step_size / sampler.duration
        block = max(10, math.ceil(min(done * min(1.1 * growth - 1, 1.5), affordable)))
        if (len(kept) + block / stride) * points.numel() > _MAX_KEPT_ELEMENTS and len(kept) * len(
            points
        ) >= 2 * wanted_draws:
            kept, stride = kept[::2], 2 * stride
