"""Margins as straight lines between knots: nearly the same, for a tenth of the work."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .normal import widest_dtype
from .warp import MarginMap, Warp

# Cells, and the score at which the last one ends. The outermost go on for ever.
_CELLS, _REACH = 192, 6.0
_WIDTH = 2 * _REACH / _CELLS


@dataclass
class PolylineMap(MarginMap):
    """A map in its own right, with an exact density, so weights against it are exact too."""

    # Of shape (knots, p), in float64.
    values: Tensor

    @classmethod
    def along(cls, margins: MarginMap, size: int, like: Tensor) -> MarginMap:
        """The margins themselves, if they are quick or too steep for a table."""
        if not margins.is_costly:
            return margins
        knots = torch.linspace(
            -_REACH, _REACH, _CELLS + 1, dtype=widest_dtype(like.device), device=like.device
        )
        values = margins(knots.to(like.device)[:, None].expand(-1, size)).value
        return cls(values) if values.diff(dim=0).log().isfinite().all() else margins

    def _cells(self, cell: Tensor) -> tuple[Tensor, Tensor]:
        return self.values.gather(0, cell), self.values.diff(dim=0).gather(0, cell)

    def __call__(self, scores: Tensor) -> Warp:
        places = (scores.to(self.values) + _REACH) / _WIDTH
        left, rise = self._cells(cell := places.long().clamp(0, _CELLS - 1))
        value, log_slope = left.addcmul_(rise, places - cell), (rise / _WIDTH).log_()
        return Warp(value.to(scores), log_slope.to(scores), torch.zeros_like(scores))

    def inverse(self, values: Tensor) -> Tensor:
        wide = values.to(self.values)
        cell = torch.searchsorted(self.values.T.contiguous(), wide.T.contiguous()).T - 1
        left, rise = self._cells(cell := cell.clamp(0, _CELLS - 1))
        return ((cell + (wide - left) / rise) * _WIDTH - _REACH).to(values)

    def select(self, columns: Tensor) -> MarginMap:
        return PolylineMap(self.values[:, columns])
