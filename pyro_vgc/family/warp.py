"""Increasing maps from normal scores to the unconstrained line. They hold no parameters."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .normal import widest_dtype

# asinh of the largest normal score that root finding brackets.
_BRACKET = 15.0
# For this many rows or more, root finding starts from a table of this many knots.
_MANY_ROWS, _KNOTS = 128, 96


class Warp(NamedTuple):
    """y = f(e), log f′(e), and its derivative f″(e) / f′(e), which carries no gradient."""

    value: Tensor
    log_slope: Tensor
    convexity: Tensor


class MarginMap(ABC):
    """One increasing map per coordinate. Shapes: scores (n, p) -> three of (n, p)."""

    @abstractmethod
    def __call__(self, scores: Tensor) -> Warp: ...

    @abstractmethod
    def select(self, columns: Tensor) -> "MarginMap":
        """The maps of the given coordinates."""

    @property
    def is_costly(self) -> bool:
        """Whether a table would be quicker. The map must then take scores in float64."""
        return False

    def inverse(self, values: Tensor) -> Tensor:
        return invert(self, values)

    def push(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """The values and each row's log determinant, for less than a whole `Warp` may cost."""
        value, log_slope, _ = self(scores)
        return value, log_slope.sum(1, dtype=widest_dtype(value.device))

    def path_terms(self, scores: Tensor, warp: Warp, pull: Tensor) -> Tensor:
        """Terms whose gradient is that of log q along the draw, with q itself held fixed.

        `pull` is the derivative of the copula's Gaussian log density at the scores.
        """
        return (pull - warp.convexity) / warp.log_slope.detach().exp() * warp.value


@dataclass
class AffineMap(MarginMap):
    loc: Tensor
    scale: Tensor

    def __call__(self, scores: Tensor) -> Warp:
        value = torch.addcmul(self.loc, self.scale, scores)
        return Warp(value, self.scale.log().expand_as(value), torch.zeros_like(value))

    def push(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        log_det = self.scale.log().sum(dtype=widest_dtype(scores.device))
        return torch.addcmul(self.loc, self.scale, scores), log_det.expand(scores.shape[0])

    def select(self, columns: Tensor) -> MarginMap:
        return AffineMap(self.loc[columns], self.scale[columns])


@dataclass
class InflatedMap(MarginMap):
    """Margins of the same shape, wider, and most so in their tails: y = f(factor·e + cubic·e³)."""

    inner: MarginMap
    factor: float
    cubic: float

    @property
    def is_costly(self) -> bool:
        return self.inner.is_costly

    def __call__(self, scores: Tensor) -> Warp:
        curve = self.cubic * scores.square()
        value, log_slope, convexity = self.inner(scores * (self.factor + curve))
        slope = self.factor + 3 * curve
        convexity = convexity * slope + 6 * self.cubic * scores / slope
        return Warp(value, log_slope + slope.log(), convexity.detach())

    def select(self, columns: Tensor) -> MarginMap:
        return InflatedMap(self.inner.select(columns), self.factor, self.cubic)


@dataclass
class StackedMap(MarginMap):
    """Maps side by side. `order` lists the coordinates as the maps take them, if not in turn."""

    maps: Sequence[MarginMap]
    sizes: Sequence[int]
    order: Tensor | None = None

    def _split(self, *tensors: Tensor) -> Iterator[tuple[MarginMap, tuple[Tensor, ...]]]:
        if self.order is not None:
            tensors = tuple(t.index_select(-1, self.order) for t in tensors)
        pieces = zip(*(t.split(list(self.sizes), -1) for t in tensors), strict=True)
        return zip(self.maps, pieces, strict=True)

    @property
    def is_costly(self) -> bool:
        return all(part.is_costly for part in self.maps)

    def _join(self, pieces: Sequence[Tensor]) -> Tensor:
        joined = torch.cat(list(pieces), -1)
        if self.order is None:
            return joined
        return torch.zeros_like(joined).index_copy(-1, self.order, joined)

    def __call__(self, scores: Tensor) -> Warp:
        warps = [part(piece) for part, (piece,) in self._split(scores)]
        return Warp(*(self._join(field) for field in zip(*warps, strict=True)))

    def select(self, columns: Tensor) -> MarginMap:
        places = columns if self.order is None else self.order.argsort()[columns]
        maps, members, offset = [], [], 0
        for part, size in zip(self.maps, self.sizes, strict=True):
            (inside,) = ((offset <= places) & (places < offset + size)).nonzero().T
            if len(inside):
                maps.append(part.select(places[inside] - offset))
                members.append(inside)
            offset += size
        return StackedMap(maps, [len(inside) for inside in members], torch.cat(members))

    def path_terms(self, scores: Tensor, warp: Warp, pull: Tensor) -> Tensor:
        pieces = self._split(scores, pull, *warp)
        return self._join([part.path_terms(e, Warp(*w), g) for part, (e, g, *w) in pieces])


def invert(function: Callable[[Tensor], Warp], target: Tensor) -> Tensor:
    """The scores at which an increasing function reaches `target`, with implicit gradients."""
    finite = target.isfinite()
    goal = torch.where(finite, target, 0.0)
    with torch.no_grad():
        is_long = goal.dim() == 2 and len(goal) >= _MANY_ROWS
        guess = _from_table(function, goal) if is_long else torch.zeros_like(goal)
        scores = _root(function, goal, guess, may_drop_rows=is_long)
    if torch.is_grad_enabled():
        value, log_slope, _ = function(scores)
        scores = scores - (value - goal) / log_slope.detach().exp()
    return torch.where(finite, scores, target)


def _from_table(function: Callable[[Tensor], Warp], goal: Tensor) -> Tensor:
    """Guesses, by cubics through the inverse's values and slopes."""
    even = torch.linspace(-1, 1, _KNOTS).to(goal)
    knots = (_BRACKET * torch.lerp(even, even**9, 0.75)).sinh()  # closest where the mass is
    values, log_slopes, _ = function(knots[:, None].expand(-1, goal.shape[1]))
    cell = torch.searchsorted(values.T.contiguous(), goal.T.contiguous()).T.clamp(1, _KNOTS - 1)
    left, low, high = values.gather(0, cell - 1), knots[cell - 1], knots[cell]
    width, rates = values.gather(0, cell) - left, (-log_slopes).exp()
    t, gap = ((goal - left) / width).clamp(0, 1), high - low
    first, last = (rates.gather(0, end) * width - gap for end in (cell - 1, cell))
    cubic = low + t * (gap + (1 - t) * (first - t * (first + last)))
    return torch.where(cubic.isfinite(), cubic, low + t.nan_to_num(0.5) * gap).clamp(low, high)


def _root(
    function: Callable[[Tensor], Warp], goal: Tensor, scores: Tensor, may_drop_rows: bool
) -> Tensor:
    """Newton's method within a bracket."""
    tolerance = 0.1 * torch.finfo(goal.dtype).eps ** (1 / 3)  # a last step squares it
    low, high = torch.full_like(goal, -_BRACKET), torch.full_like(goal, _BRACKET)
    roots, rows = torch.empty_like(goal), torch.arange(len(goal), device=goal.device)
    for step in range(1, 150):
        value, log_slope, _ = function(scores)
        here, too_high = scores.asinh(), value > goal
        low, high = torch.where(too_high, low, here), torch.where(too_high, here, high)
        roots[rows] = newton = scores - (value - goal) / log_slope.exp()
        done = (newton - scores).abs() <= tolerance * (1 + scores.abs())
        done |= high - low <= tolerance
        if done.all():
            break
        if may_drop_rows:
            left = (~done).any(1).nonzero()[:, 0]
            state = rows, goal, scores, newton, low, high, done
            rows, goal, scores, newton, low, high, done = (t[left] for t in state)
        # Every fourth late step bisects, which bounds the work where Newton's method crawls.
        ahead = newton.asinh()
        inside = (low < ahead) & (ahead < high) & (step < 8 or step % 4 > 0)
        scores = torch.where(done, scores, torch.where(inside, newton, ((low + high) / 2).sinh()))
    return roots
