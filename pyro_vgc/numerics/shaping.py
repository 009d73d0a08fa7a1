"""Giving the family the shape of what is already known, with no further look at the target."""

import torch
from torch import Tensor

from ..family.gaussians import DiagonalGaussian, Moments, lower_root
from ..family.modules import Part
from .design import SCORES
from .start import DENSE_LIMIT

# Adam's steps and first rate in bending margins, and the levels at which they are compared.
_STEPS, _RATE, _LEVELS = 120, 0.25, 48


def moments_of(points: Tensor) -> Moments:
    """Dense if there are draws (n, p) enough."""
    loc, scale = points.mean(0), points.std(0, correction=0)
    if not 2 * len(loc) < len(points) or len(loc) > DENSE_LIMIT:
        return Moments(loc, scale)
    return Moments(loc, lower_root((points - loc).T / len(points) ** 0.5))


def quantile_scores(like: Tensor, is_fine: bool) -> Tensor:
    even = torch.special.ndtri((torch.arange(_LEVELS).to(like) + 0.5) / _LEVELS)
    return torch.cat([even, like.new_tensor([-3.0, 3.0])]) if is_fine else like.new_tensor(SCORES)


@torch.enable_grad()
def bend(part: Part, moments: Moments, scores: Tensor, quantiles: Tensor) -> None:
    """Take these correlations, and margins near quantiles (k, p) at scores (k,), of any shape."""
    free = Part(DiagonalGaussian(part.size).to(quantiles), part.blocks, part.order)
    low, high = quantiles[(scores.abs() < 2)].aminmax(dim=0)
    free.start(Moments(quantiles.median(0).values, unit := (high - low) / 4))
    parameters = list(free.parameters())
    means, squares = ([torch.zeros_like(p) for p in parameters] for _ in range(2))
    for step in range(1, _STEPS + 1):  # building one of torch's optimisers costs a second
        misses = (free.forward().at_scores(scores[:, None]) - quantiles) / unit
        loss = (misses.square() + 1e-3).sqrt().sum()
        gradients = torch.autograd.grad(loss, parameters, materialize_grads=True)
        for parameter, gradient, mean, square in zip(
            parameters, gradients, means, squares, strict=True
        ):
            mean.lerp_(gradient := gradient.nan_to_num(0.0, 0.0, 0.0), max(0.2, 1 / step))
            square.lerp_(gradient.square(), max(0.05, 1 / step))
            parameter.data.addcdiv_(mean, square.sqrt() + 1e-8, value=_RATE * (step / _STEPS - 1))
    with torch.no_grad():
        part.gaussian.start(moments.rescaled(*free.gaussian.moments()))
