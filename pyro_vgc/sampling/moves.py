"""How far training would still move a fit, from the target's gradient at a few of its draws.

By Stein's identities, the mean of ∇ log(p/q) in the fit's white coordinates is the natural gradient
of the ELBO in its location, and the mean of its product with the coordinate is that in its scale.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# Standard errors that a mean over a site must clear, and that one of many entries needs besides
# the largest that chance gives.
_ERRORS, _ENTRY_ERRORS = 3.0, 2.5
# The same for the noise of one minibatch, whose level is known only if the model is right.
_BATCH_ERRORS = 4.0


class Pulls(NamedTuple):
    """Estimates (n, 2, k) of the moves of k coordinates' locations and scales, independent in n.

    They are in standard deviations: of the posterior, where that is narrower than the fit.
    """

    values: Tensor

    @classmethod
    def of(cls, gradients: Tensor, scores: Tensor) -> "Pulls":
        """From natural gradients (n, 2, k) and normal scores (n, 2, k) at n pairs of draws."""
        shift, stretch = gradients.mean(1), (gradients * scores).mean(1)
        error = stretch.std(0) / len(stretch) ** 0.5
        # The fit's spread over the posterior's, as far as the noise lets it be known.
        ratio = (1 - stretch.mean(0) - 2 * error).clamp(min=1).sqrt()
        return cls(torch.stack([shift / ratio, stretch / (1 + ratio)], 1))


class Move(NamedTuple):
    """Of one site: the root mean square over its entries with its bounds, and the worst entry's."""

    typical: float
    least: float
    most: float
    worst_entry: float


def move_of(pulls: Pulls, tests: int, blur: float = 0.0, batch_noise: float = 0.0) -> Move:
    """`tests` is the number of coordinates in all sites.

    `blur` is a variance that all the estimates share, and `batch_noise` a standard deviation that
    may be common to the coordinates too.
    """
    values = pulls.values
    count, mean = len(values), values.mean(0)
    variance = values.var(0) / count + blur
    square = float((mean.square() - variance).sum(0).mean())  # unbiased, however heavy the tails
    error = float((2 * mean * values).sum(1).mean(1).std()) / count**0.5
    least, typical, most = (
        math.sqrt(max(square + side * _ERRORS * error, 0.0)) for side in (-1, 0, 1)
    )
    # A skewed gradient can hide its variance from a few draws, though not in most entries at once.
    noise = torch.maximum(variance, variance.mean(1, keepdim=True)).sqrt() + batch_noise
    errors = math.sqrt(2 * math.log(2 * tests)) + _ENTRY_ERRORS
    beyond = (mean.abs() - errors * noise).clamp(min=0).norm(dim=0)
    allowance = _BATCH_ERRORS * batch_noise
    return Move(typical, max(least - allowance, 0.0), most + allowance, float(beyond.max()))
