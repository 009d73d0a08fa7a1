"""A first climb to the mass, by a rough mean-field fit for each chain.

Chains come down a steep slope slowly, and out of a funnel's neck more slowly still. Steps of a set
length come down any slope, and the entropy in the ELBO keeps them out of the neck.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

# Its steps; their first and last length, and the first sd, in units of the reach.
_STEPS, _LENGTHS, _FIRST_SD = 150, (0.3, 0.01), 0.1
# How fast its log sds move, and by how many times that at most.
_SD_RATE, _MOST_CHANGE = 0.1, 5.0


class Climbed(NamedTuple):
    """Each chain's Gaussian, and the last draw of it that had a finite density."""

    loc: Tensor
    scale: Tensor
    points: Tensor


def climbed(
    value_and_gradient: Callable[[Tensor], tuple[Tensor, Tensor]], points: Tensor, reach: Tensor
) -> Climbed:
    """From `points` (chains, p) of finite density, perhaps `reach` (p,) from the mass."""
    trend, sd = torch.zeros_like(points), _FIRST_SD * reach.expand_as(points)
    centre = valid = points
    for length in np.geomspace(*_LENGTHS, _STEPS):
        offsets = sd * torch.randn_like(centre)
        values, gradients = value_and_gradient(
            pair := torch.cat([centre + offsets, centre - offsets])
        )
        (is_up, is_down), (up, down) = values.isfinite()[:, None].chunk(2), gradients.chunk(2)
        valid = torch.where(is_up, pair[: len(up)], torch.where(is_down, pair[len(up) :], valid))
        widening = (1 + offsets * (up - down) / 2).clamp(-_MOST_CHANGE, _MOST_CHANGE)
        sd = (sd * (_SD_RATE * widening.where(is_up & is_down, -1.0)).exp()).minimum(reach)
        trend = torch.lerp(trend, (up + down).sign(), 0.5)
        centre = centre.where(is_up | is_down, valid) + length * reach * trend
    return Climbed(centre, sd, valid)
