"""Learnable margins. Each module turns the Gaussian's location and scale into a `MarginMap`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor, nn

from .arrays import Array
from .bernstein import References, evaluate, pull_back, sandwich, select_references
from .references import NormalReference, Reference
from .warp import AffineMap, MarginMap, Warp, invert
from .window import windowed

# The window of z that a margin starts with, and the narrowest that it can reach.
START_WIDTH = 0.55
MIN_WIDTH = 0.001
# Up to this many coordinates, working in float64 costs next to nothing.
_PRECISE_SIZE = 256
# Tilts of the log weights (1 stands for straight ones), and the window's centres and widths.
_SHAPE_GRID = (
    (-4.0, -2.0, 0.0, 1.0, 2.0, 4.0),
    (-2.0, -1.0, 0.0, 0.7, 1.4, 2.2),
    (0.1, 0.2, 0.35, 0.5, 0.7, 0.9, 1.2, 1.6),
)


def take(tensor: Tensor, columns: Tensor | None) -> Tensor:
    """The given coordinates of a tensor whose last dimension runs over coordinates."""
    return tensor if columns is None else tensor.index_select(-1, columns)


class Margins(nn.Module):
    """Margins for `size` coordinates. Used as it is, they are Gaussian."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = size

    def forward(self, loc: Tensor, scale: Tensor, columns: Tensor | None = None) -> MarginMap:
        return AffineMap(loc, scale)

    def start(self, loc: Tensor, scale: Tensor, freedom: Tensor) -> None:
        """Take the shape nearest to Normal(loc, scale).

        `freedom` is each coordinate's conditional standard deviation over its marginal one.
        """

    def take_shape(self, scores: Tensor, quantiles: Tensor) -> tuple[Tensor, Tensor] | None:
        """Follow quantiles (k, p) at scores (k,), if able: the Gaussian's location and scale."""
        return None

    def gaussian_for(self, loc: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        """The Gaussian's location and scale that give median `loc` and spread `scale`."""
        return loc, scale

    def preconditioner(self) -> dict[Tensor, Callable[[Tensor], Tensor]]:
        """The inverse Fisher information at the start, where it is far from the identity."""
        return {}

    def move_to(self, median: Tensor, scale: Tensor) -> None:
        """For margins that ignore the Gaussian's location and scale, and must move themselves."""


@dataclass
class WindowMap(MarginMap):
    """y = c + s·g(μ + σe), where c and s send the scores e = ±1 to loc ± scale.

    Pinning those two quantiles keeps location, scale and shape from fighting each other.
    """

    loc: Tensor
    scale: Tensor
    centre: Tensor
    width: Tensor
    weights: Tensor
    references: References
    is_precise: bool

    @property
    def is_costly(self) -> bool:
        return self.is_precise

    def __call__(self, scores: Tensor) -> Warp:
        tensors = (self.loc, self.scale, self.centre, self.width, self.weights)
        return windowed(self.references, self.is_precise, scores, *tensors)

    def select(self, columns: Tensor) -> MarginMap:
        tensors = (self.loc, self.scale, self.centre, self.width, self.weights)
        loc, scale, centre, width, weights = (take(t, columns) for t in tensors)
        references = select_references(self.references, columns)
        return WindowMap(loc, scale, centre, width, weights, references, self.is_precise)

    @staticmethod
    def interleaved(maps: Sequence["WindowMap"]) -> "WindowMap":
        """Maps of the same coordinates as one, which takes each coordinate once for each."""
        fields = zip(*((m.loc, m.scale, m.centre, m.width, m.weights) for m in maps), strict=True)
        loc, scale, centre, width, weights = (torch.stack(f, -1).flatten(-2) for f in fields)
        references = [(reference, size * len(maps)) for reference, size in maps[0].references]
        return WindowMap(loc, scale, centre, width, weights, references, maps[0].is_precise)


@dataclass
class PrintedMap(MarginMap):
    """y = g(loc + scale·e): the paper's margins, with the paper's gradient for the weights."""

    loc: Tensor
    scale: Tensor
    weights: Tensor
    references: References

    def __call__(self, scores: Tensor) -> Warp:
        z = torch.addcmul(self.loc, self.scale, scores)
        value, log_slope, convexity = sandwich(z, self.weights, self.references)
        return Warp(value, log_slope + self.scale.log(), convexity * self.scale.detach())

    def select(self, columns: Tensor) -> MarginMap:
        loc, scale, weights = (take(t, columns) for t in (self.loc, self.scale, self.weights))
        return PrintedMap(loc, scale, weights, select_references(self.references, columns))

    def path_terms(self, scores: Tensor, warp: Warp, pull: Tensor) -> Tensor:
        z = torch.addcmul(self.loc, self.scale, scores)
        return pull / self.scale.detach() * z - warp.log_slope + self.scale.log()


class WeightedMargins(Margins):
    """Margins with Bernstein weights, stored as logarithms up to a constant, shape (k, p)."""

    def __init__(self, references: References, degree: int) -> None:
        super().__init__(sum(size for _, size in references))
        self.references = list(references)
        self.log_weights = nn.Parameter(torch.zeros(degree, self.size))

    def references_of(self, count: int) -> References:
        """For so many of the coordinates. Only single sites are ever subsampled."""
        return self.references if count == self.size else [(self.references[0][0], count)]

    def _selected(self, columns: Tensor | None) -> tuple[Tensor, References]:
        weights = take(self.log_weights, columns).softmax(0)
        return weights, self.references_of(self.size if columns is None else len(columns))


class BernsteinMargins(WeightedMargins):
    """The default margins: Bernstein weights, a window onto them, an outer location and scale."""

    def __init__(self, references: References, degree: int) -> None:
        super().__init__(references, degree)
        self.window = nn.Parameter(torch.zeros(2, self.size))
        self.is_precise = self.size <= _PRECISE_SIZE

    def forward(self, loc: Tensor, scale: Tensor, columns: Tensor | None = None) -> MarginMap:
        centre, log_width = take(self.window, columns)
        width = log_width.exp() + MIN_WIDTH
        return WindowMap(loc, scale, centre, width, *self._selected(columns), self.is_precise)

    def start(self, loc: Tensor, scale: Tensor, freedom: Tensor) -> None:
        degree = len(self.log_weights)
        columns = [straight_log_weights(r, degree).expand(-1, n) for r, n in self.references]
        self.log_weights.data.copy_(torch.cat(columns, dim=1))
        # Skewing one margin of a narrow ridge throws draws off it. The skew is proportional to
        # the width, so a narrow window whitens the shape as the start whitens the location.
        self.window.data[0] = 0.0
        self.window.data[1] = (START_WIDTH * freedom).log()

    def take_shape(self, scores: Tensor, quantiles: Tensor) -> tuple[Tensor, Tensor]:
        """The best of a few hundred shapes, by least squares on the scale of the scores."""
        references = [reference for reference, size in self.references for _ in range(size)]
        degree, fitted = len(self.log_weights), []
        banks = {r: _shapes(r, degree, scores) for r in set(references)}
        for column, (reference, wanted) in enumerate(zip(references, quantiles.T, strict=True)):
            log_weights, window, curves = banks[reference]
            gaps = torch.gradient(wanted)[0]  # by a wall they vanish, and would take all the weight
            weight = (-scores.square() / 8).exp() / gaps.clamp(min=0.1 * gaps.median())
            design = (
                torch.stack([torch.ones_like(curves), curves], 2).transpose(0, 1) * weight[:, None]
            )
            found = torch.linalg.solve(design.mT @ design, design.mT @ (weight * wanted)[:, None])
            misses = ((design @ found)[..., 0] - weight * wanted).square().sum(1)
            best = misses.nan_to_num(torch.inf).argmin()
            self.log_weights.data[:, column] = log_weights[:, best]
            self.window.data[:, column] = window[:, best]
            fitted.append(found[best, :, 0])
        loc, scale = torch.stack(fitted, 1)
        return loc, scale

    def gaussian_for(self, loc: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        zeros = torch.zeros_like(loc)
        return loc - self(zeros, scale)(zeros[None]).value[0], scale


class PrintedMargins(WeightedMargins):
    """VGC-BP as the paper prints it: the Gaussian's draw goes straight into g."""

    def forward(self, loc: Tensor, scale: Tensor, columns: Tensor | None = None) -> MarginMap:
        return PrintedMap(loc, scale, *self._selected(columns))

    def gaussian_for(self, loc: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        standard = self(torch.zeros_like(loc), torch.ones_like(loc))
        low, middle, high = invert(standard, torch.stack([loc - 2 * scale, loc, loc + 2 * scale]))
        # The narrower side: g is far from linear, and a tail that is too heavy costs the most.
        spread = torch.minimum(high - middle, middle - low) / 2
        return middle, spread.clamp(min=torch.finfo(loc.dtype).eps)


class InverseTransformMargins(WeightedMargins):
    """VIT-BP: z is standard normal, and only the weights shape the margin."""

    def forward(self, loc: Tensor, scale: Tensor, columns: Tensor | None = None) -> MarginMap:
        # Multiplying by zero, rather than ignoring them, gives these parameters a gradient.
        return PrintedMap(0 * loc, 0 * scale + 1, *self._selected(columns))


def _shapes(reference: Reference, degree: int, scores: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Log weights (degree, m), windows (2, m), and their standard margins (k, m) at the scores."""
    tilts, centres, widths = torch.cartesian_prod(*map(scores.new_tensor, _SHAPE_GRID)).T
    log_weights = torch.linspace(-1, 1, degree).to(scores)[:, None] * tilts
    if not isinstance(reference, NormalReference):
        log_weights = torch.where(
            tilts == 1, straight_log_weights(reference, degree).to(scores), log_weights
        )
    zeros, references = torch.zeros_like(tilts), [(reference, len(tilts))]
    margins = WindowMap(
        zeros, zeros + 1, centres, widths + MIN_WIDTH, log_weights.softmax(0), references, True
    )
    curves = margins(scores[:, None].expand(-1, len(tilts))).value
    return log_weights, torch.stack([centres, widths.log()]), curves


@lru_cache(maxsize=64)
def straight_log_weights(reference: Reference, degree: int) -> Tensor:
    """Log weights (k, 1) that make g nearly linear, so that a margin starts nearly Gaussian."""
    log_weights = torch.zeros(degree, 1, dtype=torch.float64, device="cpu")
    if isinstance(reference, NormalReference):
        return log_weights
    z = torch.linspace(-1.8, 1.8, 17, dtype=torch.float64, device="cpu")[None]
    as_input: Callable[[Any], Array] = np.asarray if reference.takes_numpy else torch.from_numpy
    found, ridge, ones = log_weights.numpy(), 3e-3 * np.eye(degree), np.ones(z.shape)
    for _ in range(8):  # damped Gauss-Newton on a constant log slope; each z has its own column
        weights = special.softmax(found) * ones
        references = [(reference, z.shape[1])]
        (_, log_slope, _), saved = evaluate(as_input(z.numpy()), as_input(weights), references)
        jacobian = np.asarray(pull_back(saved, None, as_input(ones))[1]) * weights
        jacobian -= weights * jacobian.sum(0)
        jacobian -= jacobian.mean(1, keepdims=True)
        gradient = jacobian @ np.asarray(log_slope).T + ridge @ found
        step = np.linalg.solve(jacobian @ jacobian.T + 4 * ridge, gradient)
        found -= step / max(1.0, abs(step).max())
    return log_weights
