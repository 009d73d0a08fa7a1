"""Choosing among basins by several short climbs, where Newton's method would cost too much.

The climbs share each run of the density, and the better half goes on after each stage (successive
halving; Jamieson and Talwalkar, 2016).
"""

import torch
from torch import Tensor

from ..density.target import Target
from ..family.gaussians import Moments

# The climbs of each stage, and their steps.
_STAGES = ((8, 24), (4, 10), (2, 10))
# Adam's, for a short run with little noise. The rate is in units of the reach.
_RATE, _BETAS = 0.3, (0.6, 0.9)


def multistart_work(target: Target) -> float:
    return sum(steps * target.work(count) for count, steps in _STAGES)


def best_climb(target: Target, gaussian: Moments, reach: Tensor) -> Moments:
    """The Gaussian at a better mean, from its own and from others about `reach` (p,) away."""
    offsets = reach.new_empty(_STAGES[0][0], len(reach)).normal_()
    offsets[0] = 0
    for count, steps in _STAGES:
        offsets = offsets[:count].clone()
        optimiser = torch.optim.Adam([offsets], _RATE, _BETAS, maximize=True)
        for _ in range(steps):
            # One draw for all, so that their heights compare.
            draw = gaussian.loc + gaussian.colour(torch.randn_like(reach))
            heights, gradients = target.value_and_gradient(draw + reach * offsets)
            offsets.grad = reach * gradients
            optimiser.step()
        offsets = offsets[heights.nan_to_num(-torch.inf).argsort(descending=True)]
    return gaussian._replace(loc=gaussian.loc + reach * offsets[0])
