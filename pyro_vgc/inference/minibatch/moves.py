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
# The share of a site's entries, the least noisy, that are also judged by themselves.
_QUIET = 0.95
# Beyond this, fourth powers would overflow float32.
_WILD = 1e7


class Pulls(NamedTuple):
    """Estimates (n, 2, k) of the moves of k coordinates' locations and scales, independent in n.

    They are in standard deviations: of the posterior, where that is narrower than the fit.
    """

    values: Tensor

    @classmethod
    def of(cls, gradients: Tensor, scores: Tensor) -> "Pulls":
        """From natural gradients (n, 2, k) and normal scores (n, 2, k) at n pairs of draws."""
        gradients = gradients.clamp(-_WILD, _WILD)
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
    mean, variance = values.mean(0), values.var(0) / len(values) + blur
    least, typical, most = _root_mean_square(values, variance)
    # A few entries with vast noise must not hide the moves of all the others.
    total = variance.sum(0)
    is_quiet = total <= total.kthvalue(math.ceil(_QUIET * len(total))).values
    quiet = _root_mean_square(values * is_quiet, variance * is_quiet)
    least, typical = max((least, typical), quiet[:2])
    if batch_noise:
        allowance = _BATCH_ERRORS * batch_noise
        return Move(typical, max(least - allowance, 0.0), most + allowance, 0.0)
    # A skewed gradient can hide its variance from a few draws, though not in most entries at once.
    noise = torch.maximum(variance, (variance * is_quiet).mean(1, keepdim=True)).sqrt()
    errors = math.sqrt(2 * math.log(2 * tests)) + _ENTRY_ERRORS
    beyond = (mean.abs() - errors * noise).clamp(min=0).norm(dim=0)
    return Move(typical, least, most, float(beyond.max()))


def _root_mean_square(values: Tensor, variance: Tensor) -> tuple[float, ...]:
    """Of the entries' true means: a lower bound, the estimate and an upper bound."""
    mean = values.mean(0)
    square = float((mean.square() - variance).sum(0).mean())  # unbiased, however heavy the tails
    error = float((2 * mean * values).sum(1).mean(1).std()) / len(values) ** 0.5
    # A mean that is near zero by chance must not pass for a precise one.
    error = math.hypot(error, 2**0.5 * float(variance.cpu().double().norm()) / mean.shape[1])
    return tuple(math.sqrt(max(square + k * _ERRORS * error, 0.0)) for k in (-1, 0, 1))
