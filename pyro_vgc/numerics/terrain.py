"""What a search saw of a density, by which to tell whether another has the same shape."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .modes import Mode, Trail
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
    """The peaks (m, p) that climbs reached, and the points (n, p) on their way.

    Another mode could draw a climb only by changing the depths and slopes there.
    """

    peaks: Tensor
    points: Tensor
    depths: Tensor
    gradients: Tensor
    region: Region

    @classmethod
    def seen(cls, modes: list[Mode], trail: Trail, region: Region) -> "Terrain":
        peaks = torch.stack([mode.gaussian.loc for mode in modes if mode.converged])
        points, values, gradients = (
            torch.from_numpy(np.concatenate(own)) for own in zip(*trail, strict=True)
        )
        return cls(peaks, points, _depths(modes, values), gradients, region)

    def matches(self, target: Target, modes: list[Mode], region: Region) -> bool:
        """`modes` are the target's own, from climbs that started at the peaks."""
        if len(modes) != len(self.peaks) or not all(mode.converged for mode in modes):
            return False
        centre, scale = (part.to(region.scale) for part in self.region[:2])
        changes = [(region.centre - centre) / scale, region.scale / scale, scale / region.scale]
        if not torch.cat(changes).abs().max() < _SAME_REGION:
            return False
        values, gradients = target.value_and_gradient(self.points.to(scale))
        old, new = self.depths, _depths(modes, values.to(self.depths))
        root = modes[0].gaussian.root.to(self.gradients)
        slopes, turns = (
            (g @ root).norm(dim=1) for g in (self.gradients, gradients.to(root) - self.gradients)
        )
        is_same = ((new - old).abs() <= _SHIFT + _STRETCH * old) & (
            turns <= _SHIFT + _TURN * slopes
        )
        is_wall = (old >= _WALL) & (new >= old)
        return bool((is_wall | (is_same & old.isfinite())).all())


def _depths(modes: list[Mode], values: Tensor) -> Tensor:
    drops = max(mode.log_density for mode in modes) - values
    return (2 * drops.nan_to_num(torch.inf, torch.inf).clamp(min=0)).sqrt()
