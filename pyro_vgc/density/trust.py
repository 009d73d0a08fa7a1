"""Keeping a search from values so absurd that a model, such as an adaptive solver, would stall."""

from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

# In plausible ranges: how far the box reaches at first, and the least by which it grows.
_REACH, _LEAST_GROWTH = 3.0, 0.5
# It also grows by this share of its reach, so that a distant posterior is soon within it.
_GROWTH = 0.2
# In nats: a density matters down to this far below the best, and this much more per coordinate.
_SLACK, _SLACK_EACH = 15.0, 3.0
# The best is that of the latest evaluations, or the neck of a funnel would set it for good.
_REMEMBERED = 256


class TrustRegion:
    """A box about the prior's centre (p,), in its plausible ranges (p,), that follows the mass.

    The density is only ever evaluated within it. For a point beyond, the box grows towards it for
    as long as the density at its edge matters. After that, the density is taken to fall away.
    """

    def __init__(self, centre: Tensor, scale: Tensor) -> None:
        self.centre, self.scale = centre, scale
        self.lower, self.upper = centre - _REACH * scale, centre + _REACH * scale
        self.slack = _SLACK + _SLACK_EACH * len(centre)
        self.recent: deque[float] = deque(maxlen=_REMEMBERED)

    def evaluate(self, log_density: Callable[[Tensor], Tensor], point: Tensor) -> Tensor:
        while True:
            nearest = point.clamp(self.lower, self.upper)
            value = log_density(nearest)
            self._note(value)
            below, above = point < self.lower, point > self.upper
            if not (below | above).any():
                return value
            if not self._matters(value, nearest, log_density):
                return value - ((point - nearest) / self.scale).to(value).square().sum() / 2
            self.lower = torch.where(below, self.lower - self._growth(self.lower), self.lower)
            self.upper = torch.where(above, self.upper + self._growth(self.upper), self.upper)

    def _note(self, value: Tensor) -> None:
        if value.isfinite():
            self.recent.append(float(value.detach()))

    @torch.no_grad()
    def _matters(
        self, value: Tensor, edge: Tensor, log_density: Callable[[Tensor], Tensor]
    ) -> bool:
        """A step may have leapt over the mass, so the way to the edge is looked at too."""
        for share in (0.75, 0.5, 0.25):
            if not value.isfinite() or value < max(self.recent) - self.slack:
                return False
            self._note(log_density(self.centre.to(edge).lerp(edge, share)))
        return bool(value >= max(self.recent) - self.slack)

    def _growth(self, edge: Tensor) -> Tensor:
        return torch.maximum(_LEAST_GROWTH * self.scale, _GROWTH * (edge - self.centre).abs())

    def share_outside(self, points: Tensor) -> Tensor:
        """Of points (n, p), by coordinate."""
        return ((points < self.lower) | (points > self.upper)).float().mean(0)
