"""Fitting the whole family, margins included, once it has a Gaussian start."""

import math
import statistics
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..density.target import Target
from ..family.modules import Family
from ..randomness import even_normal, matched_normal
from .elbo import average, log_weights, maximise_elbo

# Adam's rate, in standard deviations of the start. After the cuts its noise is negligible.
_FIRST_RATE, _RATE_CUTS = 0.03, 4
# A fit that still rises after so many windows is running off along an improper direction.
_MAX_WINDOWS = 60


def refine_on_fixed_draws(
    target: Target,
    family: Family,
    record: Callable[[float], None],
    *,
    counts: Sequence[int],
    enough: float,
    is_thorough: bool = True,
    model_parameters: Sequence[Tensor],
) -> None:
    """L-BFGS on ever more draws, until the divergence or what a stage gains is below `enough`.

    Fixed draws can be overfitted, so each stage is judged on fresh ones and kept only if it helps.
    """
    size, parameters = family.forward().noise_size, [*family.parameters(), *model_parameters]
    for count in counts:
        fresh = even_normal(count, size, family.like)
        before = log_weights(target, family, fresh)
        if _divergence(before) < enough:
            break
        saved = [p.detach().clone() for p in parameters]
        gain = 0.0
        try:
            maximise_elbo(
                target,
                family,
                matched_normal(max(count, 4 * size), size, family.like),
                tolerance=enough / (30 if is_thorough else 6),
                max_evaluations=30,
                model_parameters=model_parameters,
                on_evaluation=record,
            )
            gain = average(log_weights(target, family, fresh)) - average(before)
        finally:
            if not gain > 0:
                for parameter, old in zip(parameters, saved, strict=True):
                    parameter.data.copy_(old)
        if abs(gain) < enough:
            break


def _divergence(log_weights: Tensor) -> float:
    """For a near fit, half the variance of the log weights is the KL divergence."""
    return float(log_weights.var() / 2) if log_weights.isfinite().all() else math.inf


def path_loss(target: Target, family: Family, count: int, others: Sequence[Tensor]) -> float:
    """One estimate of the negative ELBO, whose low-variance gradient is left in `.grad`."""
    distribution = family.forward()
    draw = distribution.draw(distribution.noise(count))
    log_p, pull = target.value_and_gradient(draw.value.detach(), others)
    usable = log_p.isfinite()
    ((draw.path_terms - draw.value * pull).sum(-1)[usable].sum() / count).backward()
    for parameter in others:
        parameter.grad = None if parameter.grad is None else parameter.grad / -count
    return -average(log_p - draw.log_terms.detach().sum(-1, dtype=log_p.dtype))


@torch.enable_grad()
def refine_by_steps(
    loss_and_gradients: Callable[[], float],
    parameters: Sequence[Tensor],
    record: Callable[[float], None],
    *,
    window: int,
) -> bool:
    """Adam, with the rate cut whenever a window of steps is no better than the last.

    It ends on the average of the last window, which cancels most of the noise. True if converged.
    """
    optimiser = torch.optim.Adam(parameters, lr=_FIRST_RATE, betas=(0.9, 0.99))
    last, cuts = (math.inf, 0.0), 0
    for _ in range(_MAX_WINDOWS):
        losses, means = [], [torch.zeros_like(p) for p in parameters]
        for _ in range(window):
            optimiser.zero_grad()
            loss = loss_and_gradients()
            gradients = [p.grad for p in parameters if p.grad is not None]
            if math.isfinite(loss) and torch.nn.utils.get_total_norm(gradients).isfinite():
                optimiser.step()
                losses.append(loss)
                record(-loss)
            for mean, parameter in zip(means, parameters, strict=True):
                mean.add_(parameter.detach(), alpha=1 / window)
        if len(losses) < window / 2:
            return False
        level, error = statistics.fmean(losses), statistics.stdev(losses) / math.sqrt(len(losses))
        if level > last[0] - 2 * math.hypot(error, last[1]):
            cuts += 1
            optimiser.param_groups[0]["lr"] /= 3
        last = level, error
        if cuts == _RATE_CUTS:
            for parameter, mean in zip(parameters, means, strict=True):
                parameter.data.copy_(mean)
            return True
    return False
