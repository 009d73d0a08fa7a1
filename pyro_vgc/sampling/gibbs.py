"""Chains that move one coordinate at a time, and so can jump between each margin's own modes."""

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
# A sweep counts as a gradient for this many coordinates, and as no fewer than that in all.
_PER_GRADIENT, _LEAST_COST = 6, 10
_WARM_UP_SWEEPS = 12
# States whose slices are averaged, and the numbers that all their slices may touch.
_MOST_STATES, _SLICE_ELEMENTS = 12, 2**20
# Coordinates that are correlated move together, along up to this many directions of this variance.
_DIRECTIONS, _RIDGE = 6, 1.6


class GibbsSampler(Sampler):
    """Metropolis within Gibbs, proposing from a table of the margins. It starts at `points`."""

    def __init__(self, target: Target, table: Tabulated, points: Tensor) -> None:
        target.record(points[0])
        self.target, self.table, self.scale = target, table, table.spread()
        self.point, self.log_p, self.gradients, self.step_size = points, target(points), 0, 1.0
        self.cost, self.ridges = max(_LEAST_COST, points.shape[1] // _PER_GRADIENT), points[:0]

    def _try(self, trial: Tensor, threshold: Tensor) -> Tensor:
        log_p = self.target(trial)
        accepted = (log_p - self.log_p > threshold) & log_p.isfinite()
        self.point = torch.where(accepted[:, None], trial, self.point)
        self.log_p = torch.where(accepted, log_p, self.log_p)
        return accepted

    @torch.no_grad()
    def step(self, most: int = 0) -> Transition:
        point, table = self.point, self.table
        lengths = self.scale * torch.empty_like(point).uniform_(*_STEPS).exp()
        drawn, is_drawn = (
            table.at_scores(torch.randn_like(point)),
            torch.rand_like(point) < _FROM_TABLE,
        )
        proposed = torch.where(is_drawn, drawn, point + lengths * torch.randn_like(point))
        bias = table.marginal_log_prob(drawn) - table.marginal_log_prob(point)
        thresholds = torch.rand_like(bias).log() + torch.where(is_drawn, bias, 0.0)
        accepted = []
        for column in range(point.shape[1]):
            trial = self.point.clone()
            trial[:, column] = proposed[:, column]
            accepted.append(self._try(trial, thresholds[:, column]))
        for ridge in self.ridges.repeat(2, 1):
            step = ridge * torch.randn_like(point[:, :1])
            self._try(self.point + step, torch.rand_like(self.log_p).log())
        self.gradients += self.cost
        rate = torch.stack(accepted).to(point).mean(0)
        ones, never = torch.ones_like(rate), torch.zeros_like(rate, dtype=torch.bool)
        return Transition(
            self.point, ones.long(), self.log_p, rate, 0 * rate, never, ones, ones.long()
        )

    def warm_up(self) -> None:
        states = torch.cat([self.step().point for _ in range(_WARM_UP_SWEEPS)][2:])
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
        return (GRADIENT_BUDGET - self.gradients) / self.cost


def chain_starts(target: Target, table: Tabulated, places: Tensor) -> Tensor:
    """Some start at each of these places (n, p). If they stay apart, R̂ shows it."""
    points = table.at_scores(places.new_empty(2 * CHAINS, places.shape[1]).normal_())
    places = places[: CHAINS // 4]
    return torch.cat([places, points[target(points).isfinite()], places[[0] * CHAINS]])[:CHAINS]


def retabulate(
    target: Target, table: Tabulated, places: Tensor, region: Region
) -> tuple[Tabulated, Tensor]:
    """Margins that allow for dependence, from a short run; and its states (n, p)."""
    sampler, size = (
        GibbsSampler(target, table, chain_starts(target, table, places)),
        places.shape[1],
    )
    states = torch.cat([sampler.step().point for _ in range(_WARM_UP_SWEEPS)][4:]).flip(0)
    count = max(3, min(_MOST_STATES, _SLICE_ELEMENTS // (size * target.elements)))
    columns = torch.arange(size, device=states.device)
    return tabulate(target, states[:count], table.spread() / 2, region, columns), states
