"""Independent coordinates, each with a log density that is straight between its own knots."""

import torch
from torch import Tensor

from . import normal
from .copulas import IndependenceCopula
from .maps import NoiseMap, StudentT

# In nats below a coordinate's peak. A floor keeps every slope finite.
_FLOOR = 60.0
# A valley is this many nats deep, with this share of the mass on either side.
_DIP, _LEAST_SHARE = 1.0, 0.002


def cell_masses(knots: Tensor, heights: Tensor) -> Tensor:
    """Between successive knots (..., g), given the log density at them."""
    rise = heights.diff().abs().clamp(min=1e-6)
    top = torch.maximum(heights[..., 1:], heights[..., :-1])
    return knots.diff() * top.exp() * -(-rise).expm1() / rise


def floored(heights: Tensor) -> Tensor:
    """Relative to the highest along the last dimension, with failures as low as any."""
    heights = heights.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    return (heights - heights.amax(-1, keepdim=True)).nan_to_num(-_FLOOR).clamp(min=-_FLOOR)


class Tabulated:
    """Rising `knots` (p, g), and the log density at them up to a constant for each row."""

    def __init__(self, knots: Tensor, heights: Tensor) -> None:
        self.like, self.noise_size = knots[0, :0], len(knots)
        self.knots, heights = knots.to(heights).contiguous(), floored(heights)
        masses = cell_masses(self.knots, heights)
        total = masses.sum(1, keepdim=True)
        self.heights = heights - total.log()
        self.levels = torch.nn.functional.pad((masses / total).cumsum(1), (1, 0))

    @staticmethod
    def _cells(edges: Tensor, values: Tensor) -> Tensor:
        return (torch.searchsorted(edges, values.contiguous()) - 1).clamp(0, edges.shape[1] - 2)

    @staticmethod
    def _ends(table: Tensor, cells: Tensor) -> tuple[Tensor, Tensor]:
        return table.gather(1, cells), table.gather(1, cells + 1)

    def at_scores(self, scores: Tensor) -> Tensor:
        return self.at_levels(normal.cdf(scores.to(self.levels)))[0]

    def at_levels(self, levels: Tensor) -> tuple[Tensor, Tensor]:
        """The quantiles (n, p), and each margin's log density there."""
        levels = levels.T.contiguous()
        cells = self._cells(self.levels, levels)
        (first, last), (left, right) = (self._ends(t, cells) for t in (self.levels, self.heights))
        share, rise = ((levels - first) / (last - first)).nan_to_num(0.5).clamp(0, 1), right - left
        position = torch.where(rise.abs() < 1e-6, share, (share * rise.expm1()).log1p() / rise)
        values = torch.lerp(*self._ends(self.knots, cells), position := position.clamp(0, 1))
        return values.T.to(self.like), left.addcmul(rise, position).T

    def _located(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """Each value's cell (p, n), and how far along that it lies."""
        values = value.T.to(self.knots)
        cells = self._cells(self.knots, values)
        left, right = self._ends(self.knots, cells)
        return cells, ((values - left) / (right - left)).nan_to_num(0.5)

    def marginal_cdf(self, value: Tensor) -> Tensor:
        cells, position = self._located(value)
        (left, right), position = self._ends(self.heights, cells), position.clamp(0, 1)
        rise = right - left
        share = torch.where(rise.abs() < 1e-6, position, (position * rise).expm1() / rise.expm1())
        return torch.lerp(*self._ends(self.levels, cells), share).T

    def marginal_log_prob(self, value: Tensor) -> Tensor:
        cells, position = self._located(value)
        found = torch.lerp(*self._ends(self.heights, cells), position)
        return found.masked_fill((position < 0) | (position > 1), -torch.inf).T

    @property
    def has_valleys(self) -> bool:
        """Whether any margin has mass on both sides of a dip."""
        left, right = self.heights.cummax(1).values, self.heights.flip(1).cummax(1).values.flip(1)
        is_inner = (self.levels - 0.5).abs() < 0.5 - _LEAST_SHARE
        return bool(((left.minimum(right) - self.heights > _DIP) & is_inner).any())

    def log_prob(self, value: Tensor) -> Tensor:
        return self.marginal_log_prob(value).sum(1)

    def transport(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        points = self.at_scores(noise).contiguous()
        return points, self.log_prob(points)

    def median(self) -> Tensor:
        return self.at_scores(self.like.new_zeros(1, self.noise_size))[0]

    def spread(self) -> Tensor:
        """A standard deviation: most of the mass may lie in a spike."""
        scores = torch.special.ndtri(torch.linspace(0.002, 0.998, 250)).to(self.like)
        return self.at_scores(scores[:, None].expand(-1, self.noise_size)).std(0)

    def widened(self) -> NoiseMap:
        return StudentT(IndependenceCopula(centre := self.median()), centre, self.spread())
