"""Chains that move one coordinate at a time, and so can jump between each margin's own modes."""

import math

import torch
from torch import Tensor

from ..family.tabulated import Tabulated
from ..numerics.slices import Region, tabulate
from ..numerics.target import Target
from .chains import Transition
from .hmc import GRADIENT_BUDGET, Sampler

CHAINS = 48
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
_LEAPS = 4
# States whose slices are averaged, and the numbers that all their slices may touch.
_MOST_STATES, _SLICE_ELEMENTS = 12, 2**17
# Coordinates that are correlated move together, along up to this many directions of this variance.
_DIRECTIONS, _RIDGE = 6, 1.6


class GibbsSampler(Sampler):
    """Metropolis within Gibbs, proposing from a table of the margins. It starts at `points`.

    It also tries the steps between `modes` (n, p), which may need several coordinates to move.
    """

    def __init__(self, target: Target, table: Tabulated, points: Tensor, modes: Tensor) -> None:
        self.modes = modes
        target.record(points[0])
        self.target, self.table, self.scale = target, table, table.spread()
        self.point, self.log_p, self.gradients, self.step_size = points, target(points), 0, 1.0
        self.sweeps, self.ridges = 0, points[:0]
        self.misses: Tensor | None = None

    def _try(self, trial: Tensor, threshold: Tensor) -> Tensor:
        log_p = self.target(trial)
        accepted = (log_p - self.log_p > threshold) & log_p.isfinite()
        self.point = torch.where(accepted[:, None], trial, self.point)
        self.log_p = torch.where(accepted, log_p, self.log_p)
        return accepted

    def _blocks(self) -> list[Tensor]:
        """Coordinates that the table serves well move together, which saves runs of the model."""
        order = torch.randperm(self.point.shape[1], device=self.point.device)
        if self.misses is None or self.sweeps % _SINGLY_EVERY == 0:
            return list(order[:, None])
        is_easy = self.misses[order] < _BLOCK_MISS / 2
        easy = order[is_easy]
        groups = (self.misses[easy].square().cumsum(0) / _BLOCK_MISS**2).long()
        sizes = groups.unique_consecutive(return_counts=True)[1].tolist()
        return [*easy.split(sizes), *order[~is_easy, None]] if sizes else list(order[:, None])

    @torch.no_grad()
    def step(self, most: int = 0) -> Transition:
        point, table, blocks = self.point, self.table, self._blocks()
        is_drawn = torch.rand_like(point) < _FROM_TABLE
        for block in blocks:
            is_drawn[:, block] |= len(block) > 1
        lengths = self.scale * torch.empty_like(point).uniform_(*_STEPS).exp()
        drawn = table.at_scores(torch.randn_like(point))
        proposed = torch.where(is_drawn, drawn, point + lengths * torch.randn_like(point))
        bias = table.marginal_log_prob(drawn) - table.marginal_log_prob(point)
        bias, accepted = torch.where(is_drawn, bias, 0.0), torch.empty_like(is_drawn)
        for block, luck in zip(
            blocks, torch.rand(len(blocks), len(point)).to(bias).log(), strict=True
        ):
            trial = self.point.index_copy(1, block, proposed[:, block])
            accepted[:, block] = self._try(trial, luck + bias[:, block].sum(1))[:, None]
        for ridge in self.ridges:
            step = ridge * torch.randn_like(point[:, :1])
            self._try(self.point + step, torch.rand_like(self.log_p).log())
        for _ in range(min(_LEAPS, len(self.modes) - 1)):
            ends = self.modes[torch.randint(len(self.modes), (2, len(point)))]
            self._try(self.point + ends[0] - ends[1], torch.rand_like(self.log_p).log())
        self.gradients += math.ceil((len(blocks) + len(self.ridges)) / _PER_GRADIENT)
        self.sweeps, self.refused = self.sweeps + 1, (is_drawn & ~accepted).sum(0) / is_drawn.sum(0)
        rate = accepted.to(point).mean(1)
        ones, never = torch.ones_like(rate), torch.zeros_like(rate, dtype=torch.bool)
        return Transition(
            self.point, ones.long(), self.log_p, rate, 0 * rate, never, ones, ones.long()
        )

    def run(self, sweeps: int) -> Tensor:
        """States (sweeps, chains, p). The first sweeps show which coordinates can move together."""
        states, refused = [], list[Tensor]()
        for _ in range(sweeps):
            states.append(self.step().point)
            if self.misses is None and len(refused := [*refused, self.refused]) == _TRIAL_SWEEPS:
                self.misses = torch.stack(refused).nanmean(0).clamp(min=0.02)
        return torch.stack(states)

    def warm_up(self) -> None:
        """Until the chains' mean has stopped drifting."""
        for _ in range(_MAX_WINDOWS):
            if _has_settled(window := self.run(_WINDOW)):
                break
        states = window.flatten(0, 1)
        scale = states.std(0)
        _, spreads, directions = torch.linalg.svd(
            ((states - states.mean(0)) / scale).nan_to_num(0.0) / len(states) ** 0.5, False
        )
        ridges = (spreads[:, None] * directions * scale)[spreads.square() > _RIDGE]
        self.ridges = ridges[:_DIRECTIONS]

    def learn_from(self, states: Tensor) -> None:
        """Nothing diverges, so there is nothing to learn."""

    def lengthen(self) -> None:
        """There is no trajectory."""

    def affordable(self) -> float:
        return (GRADIENT_BUDGET - self.gradients) * self.sweeps / self.gradients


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
        states = GibbsSampler(target, table, points, places).run(_WINDOW)
        points, columns = states[-1], torch.arange(size, device=points.device)
        table = tabulate(target, points[-count:], table.spread() / 2, region, columns)
        if _has_settled(states):
            break
    return table, states[_WINDOW // 3 :].flatten(0, 1)
