"""Margins and correlations read from draws, for a distribution that has them in no closed form."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from . import normal
from .warp import MarginMap, Warp

# The distance between knots, in normal scores, and the draws that must lie beyond the last.
_SPACING, _TAIL_DRAWS = 0.5, 10


def _sorted(draws: Tensor) -> Tensor:
    """Down each column. NumPy sorts rows many times faster than torch sorts anything."""
    return torch.from_numpy(np.sort(draws.T.contiguous().cpu().numpy())).T.to(draws.device)


@dataclass
class QuantileTable(MarginMap):
    """A rising cubic spline through quantiles (knots, p) at even scores, straight beyond them."""

    quantiles: Tensor

    @classmethod
    def of(cls, offsets: Tensor, centre: Tensor) -> "QuantileTable":
        count = len(offsets)
        last = int(-torch.special.ndtri(torch.tensor(_TAIL_DRAWS / count)) / _SPACING)
        scores = _SPACING * torch.arange(-last, last + 1, device=offsets.device)
        ranks = count * normal.cdf(scores) - 0.5
        below, share = ranks.floor().long(), (ranks % 1)[:, None].to(offsets)
        ordered = (_sorted(piece) for piece in offsets.split(1024, 1))
        found = [torch.lerp(piece[below], piece[below + 1], share) for piece in ordered]
        return cls(torch.cat(found, 1).to(centre) + centre)

    def __call__(self, scores: Tensor) -> Warp:
        rises = self.quantiles.diff(dim=0).clamp(min=torch.finfo(scores.dtype).tiny)
        # Harmonic means of the neighbouring rises keep each piece monotone.
        slopes = torch.cat([rises[:1], 2 / (1 / rises[1:] + 1 / rises[:-1]), rises[-1:]])
        position = scores / _SPACING + len(rises) / 2
        piece = position.detach().nan_to_num(0.0).clamp(0, len(rises) - 1).long()
        t = (position - piece).clamp(0, 1)
        rise = rises.gather(0, piece)
        first = slopes.gather(0, piece)
        last = slopes.gather(0, piece + 1)
        square, cube = 3 * rise - 2 * first - last, first + last - 2 * rise
        slope = first + t * (2 * square + 3 * t * cube)
        value = self.quantiles.gather(0, piece) + t * (first + t * (square + t * cube))
        convexity = torch.where(position - piece == t, (2 * square + 6 * t * cube) / slope, 0.0)
        value = value + slope * (position - piece - t)
        return Warp(value, (slope / _SPACING).log(), convexity.detach() / _SPACING)

    def select(self, columns: Tensor) -> MarginMap:
        return QuantileTable(self.quantiles[:, columns])


@dataclass
class DrawnCopula:
    draws: Tensor
    like: Tensor

    def correlation(self, columns: Tensor) -> Tensor:
        """That of the draws' normal scores."""
        ranks = self.draws[:, columns].argsort(0).argsort(0).to(self.like)
        scores = torch.nn.functional.normalize(
            torch.special.ndtri((ranks + 0.5) / len(ranks)), dim=0
        )
        return scores.T @ scores
