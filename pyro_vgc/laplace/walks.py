"""Chains that a model builds from independent steps, as in h[t] = ρ·h[t − 1] + z[t].

In the steps z the precision is dense. In the chain's own coordinates y, with z = y + Δy, it is
sparse. Δ may depend on the hyperparameters, and is then read from the gradient at each value.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..density.target import Target
from ..family.links import Links, gathered

# Any move of a step gives the coefficients exactly, and a long one does so with less rounding.
_MOVE = 0.1


class Walk(NamedTuple):
    """Columns (series, length) with z[t] = y[t] − Σ a[k]·y[t − k]; `fixed` is a constant a."""

    columns: Tensor
    order: int
    fixed: tuple[float, ...] | None = None


class Walks:
    """Δ for all of a density's walks. `point` (p,) is where its gradient is read."""

    def __init__(
        self, target: Target, point: Tensor, hyper: Tensor, walks: Sequence[Walk] = ()
    ) -> None:
        self.target, self.point, self.hyper, self.walks = target, point, hyper, tuple(walks)
        lags = [(walk.columns, lag) for walk in walks for lag in range(1, walk.order + 1)]
        rows = [hyper[:0], *(columns[:, lag:].ravel() for columns, lag in lags)]
        earlier = torch.cat([hyper[:0], *(columns[:, :-lag].ravel() for columns, lag in lags)])
        kinds = torch.cat([torch.full_like(own, kind - 1) for kind, own in enumerate(rows)])
        later, order = torch.cat(rows).sort(stable=True)
        self.links, self.kinds = Links(len(point), later, earlier[order]), kinds[order]
        self.known: dict[tuple[float, ...], Tensor] = {}

    def with_walk(self, walk: Walk) -> "Walks":
        return Walks(self.target, self.point, self.hyper, [*self.walks, walk])

    def values(self, hyper: Tensor) -> Tensor:
        """Δ's entries (n, links) at hyperparameters (n, d)."""
        if all(walk.fixed for walk in self.walks):
            fixed = hyper.new_tensor([a for walk in self.walks for a in walk.fixed or ()])
            return -fixed[self.kinds].expand(len(hyper), -1)
        if not len(hyper):
            return hyper.new_zeros(0, len(self.kinds))
        keys = list(map(tuple, hyper.nan_to_num(0.0).tolist()))
        if new := [key for key in dict.fromkeys(keys) if key not in self.known]:
            found = [self._coefficients(walk, hyper.new_tensor(new)) for walk in self.walks]
            self.known.update(zip(new, torch.cat(found, 1), strict=True))
        return -gathered(torch.stack([self.known[key] for key in keys]), self.kinds)

    def is_steady(self, walk: Walk, hyper: Tensor) -> bool:
        """Any gradient gives coefficients, but only a recursion gives the same ones twice."""
        here, there = (self._coefficients(walk, hyper, place) for place in (0.5, 0.75))
        return bool(here.any()) and torch.allclose(here, there, rtol=1e-4, atol=1e-6)

    def _coefficients(self, walk: Walk, hyper: Tensor, place: float = 0.5) -> Tensor:
        """When a step moves, the gradients of those before it change by the recursion reversed."""
        if walk.fixed:
            return hyper.new_tensor(walk.fixed).expand(len(hyper), -1)
        series, order = walk.columns[0], walk.order
        middle = int(place * len(series))
        points = self.point.repeat(2, len(hyper), 1)
        points[..., self.hyper] = hyper
        points[1, :, series[middle]] += _MOVE
        before, after = self.target.value_and_gradient(points.flatten(0, 1))[1].chunk(2)
        windows = (after - before)[:, series[middle - 2 * order : middle]].unfold(1, order + 1, 1)
        found = torch.linalg.solve_ex(windows[..., 1:], windows[..., 0]).result
        return found.nan_to_num(0.0, 0.0, 0.0)
