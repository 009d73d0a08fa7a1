"""Fitting a dense Gaussian by natural gradients, or by weighted moments where there are walls."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..density.target import Target
from ..family.gaussians import Moments, lower_root
from ..family.normal import LOG_SQRT_2PI
from ..randomness import scattered_normal

_ROUNDS = 15
# Natural steps: the most, the nats that one may gain, and the share of it that is not taken.
_NATURAL_STEPS, _FURTHEST_STEP, _DAMPING = 6, 2.0, 0.1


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


def match_gradients(
    target: Target,
    gaussian: Moments,
    noise: Tensor,
    tolerance: float,
    on_evaluation: Callable[[float], None],
) -> Moments | None:
    """The ELBO's best Gaussian by natural steps, or None unless a few short ones reach it.

    By Stein's lemma the mean gradient and the mean curvature follow from gradients at the draws.
    """
    size, last = len(gaussian.loc), -torch.inf
    for _ in range(_NATURAL_STEPS):
        values, gradients = target.value_and_gradient(gaussian.loc + gaussian.colour(noise))
        elbo = float(values.mean() + gaussian.log_determinant()) + size * (0.5 + LOG_SQRT_2PI)
        pulls = gradients @ gaussian.root
        precision = -pulls.T @ noise / len(noise)
        if not elbo > last - tolerance or not precision.isfinite().all():
            return None
        on_evaluation(last := elbo)
        stiffness, axes = torch.linalg.eigh((precision + precision.T) / 2)
        slope = pulls.mean(0) @ axes
        gain = float((slope.square() / stiffness + stiffness - 1 - stiffness.log()).sum()) / 2
        if not (gain < _FURTHEST_STEP and stiffness[0] > 1 / _FURTHEST_STEP / 2):
            return None
        if gain < tolerance:
            return gaussian
        # A whole step overshoots where the curvature grows with the width.
        stiffness = stiffness.lerp(torch.ones_like(stiffness), _DAMPING)
        root = gaussian.root @ axes
        gaussian = Moments(
            gaussian.loc + root @ (slope / stiffness), lower_root(root / stiffness.sqrt())
        )
        if gain < tolerance / _DAMPING:  # so short a step needs no second look
            return gaussian
    return None
