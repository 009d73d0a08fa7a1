"""What a search saw of a density, by which to tell whether another has the same shape."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .modes import Mode, Trail, find_modes
from .slices import Region
from .target import Target

# Depths are distances from the top as a Gaussian's heights would give them, in standard
# deviations. A depth or a slope may change by the first number, and by its share of itself.
_SHIFT, _STRETCH, _TURN = 4.0, 0.2, 0.5
# From this deep, a point lies on a wall that may fall any further.
_WALL = 150.0
# The prior's range may change by this factor, and its centre by as many ranges.
_SAME_REGION = 5.0


class Terrain(NamedTuple):
    """The modes that climbs reached, highest first, and the points (n, p) on their way.

    Another mode could draw a climb only by changing the depths and slopes there.
    """

    peaks: list[Mode]
    points: Tensor
    depths: Tensor
    gradients: Tensor
    region: Region

    @classmethod
    def seen(cls, modes: list[Mode], trail: Trail, region: Region) -> "Terrain":
        peaks = sorted((m for m in modes if m.converged), key=lambda m: -m.log_density)
        points, values, gradients = (
            torch.from_numpy(np.concatenate(own)) for own in zip(*trail, strict=True)
        )
        return cls(peaks, points, _depths(peaks[0].log_density, values), gradients, region)

    def modes_of(self, target: Target, region: Region) -> list[Mode] | None:
        """Those of a density with nearly this shape. None for any other."""
        centre, scale = (part.to(region.scale) for part in self.region[:2])
        changes = [(region.centre - centre) / scale, region.scale / scale, scale / region.scale]
        if not torch.cat(changes).abs().max() < _SAME_REGION:
            return None
        count, like = len(self.peaks), self.points
        locs, roots = (
            torch.stack(own).to(like) for own in zip(*(m.gaussian for m in self.peaks), strict=True)
        )
        found = target.value_and_gradient(torch.cat([locs, self.points]).to(scale))
        values, gradients = (part.to(like) for part in found)
        moves = gradients[:count, None] @ roots
        top = float(values[0] + moves[0].square().sum() / 2)
        if not self._is_like(_depths(top, values[count:]), gradients[count:], roots[0]):
            return None
        starts = locs + (moves @ roots.mT)[:, 0]
        modes = find_modes(target, starts.to(scale), region.scale, is_near=True)
        return modes if len(modes) == count and all(mode.converged for mode in modes) else None

    def _is_like(self, depths: Tensor, gradients: Tensor, root: Tensor) -> bool:
        old = self.depths
        slopes, turns = (
            (g @ root).norm(dim=1) for g in (self.gradients, gradients - self.gradients)
        )
        is_level = ((depths - old).abs() <= _SHIFT + _STRETCH * old) & old.isfinite()
        is_wall = (old >= _WALL) & (depths >= old)
        return bool((is_wall | (is_level & (turns <= _SHIFT + _TURN * slopes))).all())


def _depths(top: float, values: Tensor) -> Tensor:
    return (2 * (top - values).nan_to_num(torch.inf, torch.inf).clamp(min=0)).sqrt()
