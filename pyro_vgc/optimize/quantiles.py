"""Fitting the family's margins to known quantiles, with no further look at the target."""

from functools import partial

import torch
from torch import Tensor
from torch.optim.adam import adam

from ..family.gaussians import DiagonalGaussian, Moments, lower_root
from ..family.modules import Part
from .gaussian import DENSE_LIMIT

SCORES = tuple(step / 2 for step in range(-8, 9))
# Adam's steps and first rate in shaping margins, and the levels at which they are compared.
_STEPS, _RATE, _LEVELS = 120, 0.25, 48
_adam = partial(adam, beta1=0.8, beta2=0.95, eps=1e-8, weight_decay=0, amsgrad=False)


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
def match_quantiles(part: Part, moments: Moments, scores: Tensor, quantiles: Tensor) -> None:
    """Take these correlations, and margins near quantiles (k, p) at scores (k,), of any shape."""
    free = Part(DiagonalGaussian(part.size).to(quantiles), part.blocks, part.order)
    low, high = quantiles[(scores.abs() < 2)].aminmax(dim=0)
    free.start(Moments(quantiles.median(0).values, unit := (high - low) / 4))
    parameters = list(free.parameters())
    values = [p.data for p in parameters]
    means, squares = ([torch.zeros_like(p) for p in parameters] for _ in range(2))
    counts = [torch.zeros((), device="cpu") for _ in parameters]
    for step in range(1, _STEPS + 1):  # building one of torch's optimisers costs a second
        misses = (free.forward().at_scores(scores[:, None]) - quantiles) / unit
        loss = (misses.square() + 1e-3).sqrt().sum()
        found = torch.autograd.grad(loss, parameters, materialize_grads=True)
        gradients, rate = [g.nan_to_num(0.0, 0.0, 0.0) for g in found], _RATE * (1 - step / _STEPS)
        _adam(values, gradients, means, squares, [], counts, lr=rate, maximize=False)
    with torch.no_grad():
        part.gaussian.start(moments.rescaled(*free.gaussian.moments()))
