"""Metropolis within Gibbs, with tables of the margins as proposals, and its warm-up.

It moves one coordinate at a time, and so can jump between each margin's own modes.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..density.slices import Region, tabulate
from ..density.target import Target
from ..family.tabulated import Tabulated
from .chains import Sampler, State, Transition

CHAINS = 40
# The share of proposals that come from the table, and the range of the others' steps, in
# logarithms of a margin's spread.
_FROM_TABLE, _STEPS = 0.7, (-3.0, 1.5)
# Runs of the model that count as one gradient of the budget.
_PER_GRADIENT = 2
# Sweeps between looks at the chains, the most looks, and the drift, in spreads, that ends them.
_WINDOW, _MAX_WINDOWS, _DRIFT = 12, 5, 0.4
# A block's chance of refusal, and the sweeps that measure each coordinate's. Every so often all
# move singly, since only their own steps reach beyond the table.
_BLOCK_MISS, _TRIAL_SWEEPS, _SINGLY_EVERY = 0.4, 3, 10
# Steps between modes that each sweep tries.
_JUMPS = 4
# States whose slices are averaged, and the numbers that all their slices may touch.
_MOST_STATES, _SLICE_ELEMENTS = 12, 2**17
# Coordinates that are correlated move together, along up to this many directions of this variance.
_DIRECTIONS, _RIDGE = 6, 1.6


@dataclass(frozen=True)
class Gibbs:
    """A state's `own` are the number of sweeps, and each coordinate's last rate of refusal."""

    target: Target
    table: Tabulated
    # The margins' standard deviations (p,).
    scale: Tensor
    # It also tries the steps between these (n, p), which may need several coordinates to move.
    modes: Tensor
    # The chance (p,) that a proposal from the table is refused, once that is known.
    misses: Tensor | None = None
    # Directions (k, p) along which correlated coordinates move together.
    ridges: tuple[Tensor, ...] = ()
    # Gradients that a sweep has cost on average.
    cost: float = 1.0
    field_size = 0

    def _blocks(self, point: Tensor, sweeps: Tensor) -> list[Tensor]:
        """Coordinates that the table serves well move together, which saves runs of the model."""
        order = torch.randperm(point.shape[1], device=point.device)
        if self.misses is None or sweeps % _SINGLY_EVERY == 0:
            return list(order[:, None])
        is_easy = self.misses[order] < _BLOCK_MISS / 2
        easy = order[is_easy]
        groups = (self.misses[easy].square().cumsum(0) / _BLOCK_MISS**2).long()
        sizes = groups.unique_consecutive(return_counts=True)[1].tolist()
        return [*easy.split(sizes), *order[~is_easy, None]] if sizes else list(order[:, None])

    @torch.no_grad()
    def step(self, state: State) -> tuple[State, Transition]:
        point, log_p, (sweeps, _), gradients = state
        table, blocks = self.table, self._blocks(point, sweeps)

        def metropolis(trial: Tensor, threshold: Tensor) -> Tensor:
            nonlocal point, log_p
            found = self.target(trial)
            accepted = (found - log_p > threshold) & found.isfinite()
            point, log_p = trial.where(accepted[:, None], point), found.where(accepted, log_p)
            return accepted[:, None]

        is_drawn = torch.rand_like(point) < _FROM_TABLE
        for block in blocks:
            is_drawn[:, block] |= len(block) > 1
        lengths = self.scale * torch.empty_like(point).uniform_(*_STEPS).exp()
        drawn = table.at_scores(torch.randn_like(point))
        proposed = torch.where(is_drawn, drawn, point + lengths * torch.randn_like(point))
        bias = table.marginal_log_prob(drawn) - table.marginal_log_prob(point)
        bias, accepted = torch.where(is_drawn, bias, 0.0), torch.empty_like(is_drawn)
        lucks = torch.rand(len(blocks), len(point)).to(bias).log()
        for block, luck in zip(blocks, lucks, strict=True):
            trial = point.index_copy(1, block, proposed[:, block])
            accepted[:, block] = metropolis(trial, luck + bias[:, block].sum(1))
        for ridge in self.ridges:
            metropolis(point + ridge * torch.randn_like(point[:, :1]), torch.rand_like(log_p).log())
        for _ in range(min(_JUMPS, len(self.modes) - 1)):
            ends = self.modes[torch.randint(len(self.modes), (2, len(point)))]
            metropolis(point + ends[0] - ends[1], torch.rand_like(log_p).log())
        gradients += math.ceil((len(blocks) + len(self.ridges)) / _PER_GRADIENT)
        refused = (is_drawn & ~accepted).sum(0) / is_drawn.sum(0)
        rate = accepted.to(point).mean(1)
        ones, never = torch.ones_like(rate), torch.zeros_like(rate, dtype=torch.bool)
        moved = Transition(point, ones.long(), log_p, rate, 0 * rate, never, ones, ones.long())
        return State(point, log_p, (sweeps + 1, refused), gradients), moved


def _state_at(target: Target, points: Tensor) -> State:
    target.record(points[0])
    return State(points, target(points), (torch.tensor(0), points[0] * torch.nan))


def _window(kernel: Gibbs, state: State) -> tuple[Gibbs, State, Tensor]:
    """With its points (sweeps, chains, p). The first sweeps show which coordinates go together."""
    points, refused = [], []
    for _ in range(_WINDOW):
        state = kernel.step(state)[0]
        points.append(state.point)
        refused.append(state.own[1])
        if kernel.misses is None and len(refused) == _TRIAL_SWEEPS:
            kernel = replace(kernel, misses=torch.stack(refused).nanmean(0).clamp(min=0.02))
    return kernel, state, torch.stack(points)


def warm_up_gibbs(target: Target, table: Tabulated, points: Tensor, modes: Tensor) -> Sampler:
    """From `points`, until the chains' mean has stopped drifting."""
    kernel, state = Gibbs(target, table, table.spread(), modes), _state_at(target, points)
    for _ in range(_MAX_WINDOWS):
        kernel, state, window = _window(kernel, state)
        if _has_settled(window):
            break
    states = window.flatten(0, 1)
    scale = states.std(0)
    _, spreads, directions = torch.linalg.svd(
        ((states - states.mean(0)) / scale).nan_to_num(0.0) / len(states) ** 0.5, False
    )
    ridges = (spreads[:, None] * directions * scale)[spreads.square() > _RIDGE][:_DIRECTIONS]
    cost = state.gradients / int(state.own[0])
    return Sampler(replace(kernel, ridges=tuple(ridges), cost=cost), state)


def chain_starts(target: Target, table: Tabulated, places: Tensor) -> Tensor:
    """Some start at each of these places (n, p). If they stay apart, R̂ shows it."""
    points = table.at_scores(places.new_empty(2 * CHAINS, places.shape[1]).normal_())
    places = places[: CHAINS // 4]
    return torch.cat([places, points[target(points).isfinite()], places[[0] * CHAINS]])[:CHAINS]


def _has_settled(states: Tensor) -> bool:
    early, late = (half.flatten(0, 1) for half in states.chunk(2))
    return bool(((early.mean(0) - late.mean(0)).abs() <= _DRIFT * late.std(0)).all())


def retabulate(
    target: Target, table: Tabulated, places: Tensor, region: Region
) -> tuple[Tabulated, Tensor]:
    """Margins that allow for dependence, from short runs of chains; and their states (n, p)."""
    points, size = chain_starts(target, table, places), places.shape[1]
    count = max(3, min(_MOST_STATES, _SLICE_ELEMENTS // (size * target.elements)))
    for _ in range(_MAX_WINDOWS):
        states = _window(Gibbs(target, table, table.spread(), places), _state_at(target, points))[2]
        points, columns = states[-1], torch.arange(size, device=points.device)
        table = tabulate(target, points[-count:], table.spread() / 2, region, columns)
        if _has_settled(states):
            break
    return table, states[_WINDOW // 3 :].flatten(0, 1)
