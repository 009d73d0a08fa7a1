"""Gaussian variational inference from Laplace approximations: the start of every copula."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..density.target import UNTAPED, Target
from ..family.gaussians import DiagonalGaussian, FullGaussian, Moments
from ..family.margins import Margins
from ..family.modules import Family, Part
from ..randomness import matched_normal
from .elbo import average, maximise_elbo
from .matching import match_gradients, match_moments
from .newton import Mode, newton_modes

# Up to this many coordinates the start has a full covariance; beyond, its cost is linear.
DENSE_LIMIT = 256
# The share of the usual draws that a costly target gets.
LOW_EFFORT = 0.25
# Lower modes than the tenth seldom hold mass, and each costs draws to weigh.
_MAX_MODES = 10
# For each coordinate, half a standard deviation out, where a Gaussian falls by an eighth of a nat.
_RIDGE_NATS = 2.0
# A climb that ended further below the best, and a nat more for each coordinate, only went astray.
_RIVAL_NATS = 100.0
# Importance weights cannot steer a Gaussian in more dimensions than this.
_WALL_LIMIT = 16

# Evaluations per round. With no Hessian the first scales are rough, so early rounds are short.
_DENSE_ROUNDS = (20,) * 8
_DIAGONAL_ROUNDS = (6, 6, 6, 8, 8, 12, 12, 20, 20, 30, 30, 40)
_LEAST_NEWTON_STEPS = 30


class Start(NamedTuple):
    gaussian: Moments
    modes: list[Mode]
    converged: bool
    # The density falls to zero within the Gaussian's reach, so the ELBO is no guide.
    has_walls: bool = False


def plausible_range(guesses: Tensor) -> Tensor:
    """A robust standard deviation of draws (m, p)."""
    ordered = guesses.sort(0).values
    spread = (ordered[-1 - len(ordered) // 4] - ordered[len(ordered) // 4]) / 1.2
    return torch.where(spread > 0, spread, 1.0)


def fallback_gaussian(points: Tensor, scale: Tensor) -> Moments:
    """The start that needs no evaluation of the target."""
    return Moments(points[0], scale.clamp(max=1.0))


def least_draws(size: int) -> int:
    """Of a search that comes to anything: Newton's steps take p draws each, and others a few."""
    return _LEAST_NEWTON_STEPS * size if size <= DENSE_LIMIT else 16 * sum(_DIAGONAL_ROUNDS)


def least_work(target: Target, size: int) -> float:
    draws = least_draws(size) * (1 + 2 * size * target.needs_differences)
    return target.work(draws, UNTAPED * draws if target.why_slow else _LEAST_NEWTON_STEPS)


def improving_starts(
    target: Target,
    points: Tensor,
    scale: Tensor,
    *,
    modes: list[Mode] | None = None,
    effort: float = 1.0,
    model_parameters: Sequence[Tensor] = (),
    on_evaluation: Callable[[float], None] = lambda elbo: None,
) -> Iterator[Start]:
    """Ever better Gaussians, from starting points (m, p) and a plausible range (p,).

    The target must be finite at the first point. `effort` below 1 spends fewer draws. `modes`
    saves the search for them.
    """
    size = points.shape[1]
    is_dense = size <= DENSE_LIMIT
    if modes is None:
        modes = valid_modes(target, points, scale) if is_dense else []
    gaussian = _best_candidate(target, modes, points[:2], scale)
    yield Start(gaussian, modes, False)

    count = max(int(128 * effort), 16, 4 * size) if is_dense else 16 if size < 10_000 else 8
    noise, tolerance = matched_normal(count, size, points), 2e-3 * max(1.0, size / 20)
    is_near = gaussian.is_dense and not model_parameters
    if is_near and (found := match_gradients(target, gaussian, noise, tolerance, on_evaluation)):
        yield Start(gaussian := found, modes, True)
    else:
        climb = partial(
            maximise_elbo,
            target,
            noise=noise,
            tolerance=tolerance,
            model_parameters=model_parameters,
            on_evaluation=on_evaluation,
        )
        first = gaussian
        for gaussian, converged in _by_rounds(target, first, climb):
            yield Start(gaussian, modes, converged)
    if size <= _WALL_LIMIT and target(gaussian.loc + gaussian.colour(1.5 * noise)).isneginf().any():
        matched = match_moments(target, gaussian, int(1024 * effort))
        if matched is not None and _is_usable(matched):
            yield Start(matched, modes, True, has_walls=True)


def _by_rounds(
    target: Target, gaussian: Moments, climb: Callable[..., bool]
) -> Iterator[tuple[Moments, bool]]:
    """Each round whitens afresh by the last one's result, which repairs a poor curvature."""
    size = len(gaussian.loc)
    module = FullGaussian(size) if size <= DENSE_LIMIT else DiagonalGaussian(size)
    module.is_linear = True
    family = Family([Part(module, [Margins(size)])]).to(gaussian.loc)
    for evaluations in _DENSE_ROUNDS if size <= DENSE_LIMIT else _DIAGONAL_ROUNDS:
        family.start(gaussian)
        converged = climb(family, max_evaluations=evaluations)
        with torch.no_grad():
            found = module.moments()
        if not _is_usable(found):
            return
        moved = max(float(p.detach().abs().max()) for p in family.parameters())
        if moved > 1 and roughness(target, found) > max(1.0, 3 * roughness(target, gaussian)):
            module.is_linear = False  # a long step landed in rounding noise, so take short ones
            continue
        gaussian, converged = found, converged and moved < 1
        yield gaussian, converged
        if converged:
            return


def settled(target: Target, start: Start) -> Mode:
    """A fitted Gaussian as a mode, whose height gives its ELBO as the mass."""
    gaussian = start.gaussian
    noise = matched_normal(32, len(gaussian.loc), gaussian.loc)
    height = average(target(gaussian.loc + gaussian.colour(noise))) + len(gaussian.loc) / 2
    return Mode(gaussian, height, True)


def roughness(target: Target, gaussian: Moments) -> float:
    """The rounding noise of the log density about a Gaussian, in nats.

    It is what the gradient fails to explain over steps too short for any real feature.
    """
    noise = matched_normal(8, len(gaussian.loc), gaussian.loc)
    points = gaussian.loc + gaussian.colour(noise)
    nearby = points + gaussian.colour(noise.roll(1, 0)) * (0.02 / len(gaussian.loc) ** 0.5)
    values, gradients = target.value_and_gradient(torch.cat([points, nearby]))
    predicted = ((gradients[:8] + gradients[8:]) / 2 * (nearby - points)).sum(-1)
    unexplained = (values[8:] - values[:8] - predicted).abs() - 0.01 * predicted.abs()
    # No real density is so high that the dtype cannot resolve it.
    unexplained = unexplained + 0.1 * torch.finfo(points.dtype).eps * values[:8].clamp(min=0)
    unexplained = unexplained[unexplained.isfinite()]
    return float(unexplained.median().clamp(min=0)) if len(unexplained) else 0.0


def valid_modes(
    target: Target, points: Tensor, scale: Tensor, most: int = _MAX_MODES
) -> list[Mode]:
    """The highest modes, less those that only rounding made: searches run far down funnels."""
    modes = newton_modes(target, points, scale)[:most]
    if len(modes) == 1 and modes[0].converged and len(points) > 2:
        return modes
    return [
        mode
        for mode in modes
        if _is_resolved(mode)
        and _is_no_spike(target, mode)
        and roughness(target, mode.gaussian) < 1
    ]


def is_ridge(target: Target, mode: Mode) -> bool:
    """Whether the curvature is no guide at all to the mass, as on a ring."""
    gaussian, size = mode.gaussian, len(mode.gaussian.loc)
    points = gaussian.loc + gaussian.colour(matched_normal(16, size, gaussian.loc)) / 2
    drops = mode.log_density - target(points)
    return bool(drops.isfinite().all() and drops.median() > _RIDGE_NATS * (size + 1))


def _is_resolved(mode: Mode) -> bool:
    """Whether the dtype can hold both the mode's width and its height."""
    gaussian = mode.gaussian
    eps = torch.finfo(gaussian.loc.dtype).eps
    narrowest = eps * gaussian.loc.abs() * (1 if mode.converged else 30)
    return bool((gaussian.conditional_scale > narrowest).all()) and 0.1 * eps * mode.log_density < 1


def _is_no_spike(target: Target, mode: Mode) -> bool:
    gaussian = mode.gaussian
    offsets = 1e-3 * gaussian.colour(matched_normal(8, len(gaussian.loc), gaussian.loc))
    values = target(gaussian.loc + offsets)
    drops = (mode.log_density - values[~values.isneginf()]).abs()
    return not len(drops) or bool(drops.nan_to_num(torch.inf).median() < 10)


def _is_usable(gaussian: Moments) -> bool:
    limit = torch.finfo(gaussian.loc.dtype).max ** 0.4
    scales = torch.cat([gaussian.scale, gaussian.conditional_scale])
    return bool(gaussian.loc.isfinite().all() and ((1 / limit < scales) & (scales < limit)).all())


def _best_candidate(target: Target, modes: list[Mode], points: Tensor, scale: Tensor) -> Moments:
    """A mode's Gaussian only if its ELBO beats plain ones: a funnel's mode is of no use."""
    noise = matched_normal(16, points.shape[1], points)
    candidates = [mode.gaussian for mode in modes[:4]]
    rivals = [
        m for m in modes[:4] if m.log_density > modes[0].log_density - _RIVAL_NATS - len(scale)
    ]
    if not modes or not all(mode.converged for mode in rivals) or is_poor(target, modes[0], noise):
        centres = [*points, *(mode.gaussian.loc for mode in modes[:1])]
        candidates += [_plain_gaussian(target, centre, scale, noise) for centre in centres]
    candidates = [c for c in candidates if _is_usable(c)] or [fallback_gaussian(points, scale)]
    if len(candidates) == 1:
        return candidates[0]
    values = target(torch.cat([c.loc + c.colour(noise) for c in candidates])).split(len(noise))
    elbos = [average(v + c.log_determinant()) for v, c in zip(values, candidates, strict=True)]
    ranked = [candidates[i] for i in sorted(range(len(elbos)), key=lambda i: -elbos[i])]
    return next((c for c in ranked if roughness(target, c) < 1), ranked[0])


def is_poor(target: Target, mode: Mode, noise: Tensor | None = None) -> bool:
    """Whether the density falls away from the mode much faster than its curvature says."""
    gaussian = mode.gaussian
    noise = matched_normal(16, len(gaussian.loc), gaussian.loc) if noise is None else noise
    drop = mode.log_density - target(gaussian.loc + gaussian.colour(noise)).mean()
    return not drop < noise.shape[1] + 1


def _plain_gaussian(target: Target, centre: Tensor, scale: Tensor, noise: Tensor) -> Moments:
    """Independent coordinates, each as wide as the average curvature about `centre` allows."""
    current = scale.clamp(max=1.0)
    for _ in range(8):
        values, gradients = target.value_and_gradient(centre + current * noise)
        # By Stein's lemma this is the curvature times the variance, which is 1 at the optimum.
        stiffness = (current * (gradients * noise).mean(0)).abs().clamp(1e-2, 1e4)
        if not values.isfinite().all():
            stiffness = stiffness.clamp(min=10.0)
        current = torch.minimum(current * stiffness**-0.4, 3 * scale)
    return Moments(centre, current)
