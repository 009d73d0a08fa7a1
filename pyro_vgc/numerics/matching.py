"""Fitting a Gaussian to a density with walls, of which gradients say nothing."""

import torch
from torch import Tensor

from ..family.gaussians import Moments
from .random import scattered_normal
from .target import Target

_ROUNDS = 15


def match_moments(target: Target, gaussian: Moments, count: int) -> Moments | None:
    """Move a dense Gaussian to the target's mean and covariance, by rounds of importance sampling.

    None if the weights never became even enough to settle.
    """
    size = len(gaussian.loc)
    widths = gaussian.loc.new_tensor([1.0, 1.3, 3.0, 10.0])
    for _ in range(_ROUNDS):
        white, log_q = scattered_normal(count, size, widths)
        log_weights = target(gaussian.loc + gaussian.colour(white)) - log_q
        usable = log_weights.isfinite()
        weights, is_tempered = _even_enough(log_weights[usable], 10 + 5 * size)
        white, weights = white[usable], weights.to(white)
        mean = weights @ white
        root, failed = torch.linalg.cholesky_ex((white - mean).T * weights @ (white - mean))
        if failed or not root.isfinite().all():
            return None
        gaussian = Moments(gaussian.loc + gaussian.colour(mean[None])[0], gaussian.root @ root)
        if not is_tempered and max(mean.abs().max(), root.diagonal().log().abs().max()) < 0.2:
            return gaussian
    return None


def _even_enough(log_weights: Tensor, least_ess: int) -> tuple[Tensor, bool]:
    """The weights, flattened as far as it takes for that many draws to count."""
    for halvings in range(30):
        weights = (log_weights / 2**halvings).softmax(0)
        if weights.square().sum() * least_ess <= 1:
            break
    return weights, halvings > 0
