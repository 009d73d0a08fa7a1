"""Warm-up, which finds the parameters of HMC's kernels: step size, metric and transport map."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..density.target import Target
from ..family import normal
from ..family.gaussians import Moments
from ..family.maps import Fit
from .chains import Chains, Sampler, State, Transition
from .hmc import HMC, SplitHMC, potential_of
from .settings import MCMC
from .transport import Transport

# Iterations between refits of the transport, and of split HMC's metric; and the most refits.
_WINDOW, _SPLIT_WINDOW, _MAX_WINDOWS = 14, 7, 10
# Acceptance to aim at, and the cost of a divergence: bold while exploring, then cautious.
_EXPLORING, _SAMPLING, _SPLIT_GOAL = (0.85, 2.0), (0.97, 60.0), (0.8, 10.0)
# With one step to a trajectory, split HMC would stick wherever the weights are high. While it is
# far from the posterior, more than the second number of steps would be wasted.
_LONGEST_SPLIT_STEP, _SPLIT_WARM_UP_STEPS = 0.9, 12
# Nats for each hyperparameter that a new mean and covariance must gain.
_WORTHWHILE = 0.04


def _adapted(kernel: HMC, moved: Transition, goal: tuple[float, float], age: int) -> float:
    """The next step size, by Robbins and Monro's rule."""
    acceptance = 1 - float(moved.rejection.mean())
    shortfall = min(0.4, goal[0] - acceptance + goal[1] * float(moved.diverging.float().mean()))
    return kernel.step_size * math.exp(-2 * shortfall / math.sqrt(1 + age / 2))


def _lengthened(sampler: Sampler, chains: Chains) -> Sampler:
    kernel = sampler.kernel
    duration = min(2 * kernel.duration, kernel.max_steps * kernel.step_size)
    return sampler._replace(kernel=replace(kernel, duration=duration))


def shorter_steps(sampler: Sampler, points: Tensor) -> Sampler:
    step_size = MCMC.retry_factor * sampler.kernel.step_size
    return sampler._replace(kernel=replace(sampler.kernel, step_size=step_size))


def warm_up_hmc(target: Target, points: Tensor, metric: Moments) -> Sampler:
    """From `points`, refit a transport map to the chains until it stops improving, as in NeuTra."""
    target.record(points[0])

    def through(transport: Transport, kernel: HMC | None, state: State) -> Sampler:
        position = transport.inverse(state.point)[0]
        potential = potential_of(target, transport.forward, position if target.tape else None)
        kernel = kernel or HMC(potential, 0.6 * points.shape[1] ** -0.25, 1.8)
        kernel = replace(kernel, potential=potential)
        start = kernel.at(position, state.gradients)
        return Sampler(kernel, start, after_divergences, _lengthened, transport)

    def after_divergences(sampler: Sampler, states: Tensor) -> Sampler:
        if states.shape[1] >= 2 * _WINDOW:
            sampler = through(sampler.transport.refitted(states)[0], *sampler[:2])
        return shorter_steps(sampler, states)

    sampler = through(Transport.linear(metric), None, State(points, points[:0]))
    earlier: list[Tensor] = []
    for window in range(_MAX_WINDOWS):
        sampler, states = _tune_step_size(sampler, _EXPLORING, 6 + 2 * window)
        transport, gain = sampler.transport.refitted(torch.cat([*earlier, states[:, 2:]], 1))
        sampler, earlier = through(transport, *sampler[:2]), [states[:, 2:]]
        if window >= 3 and gain < 0.1 + 0.005 * points.shape[1]:
            break
    return _tune_step_size(sampler, _SAMPLING, MCMC.max_leapfrogs)[0]


def _tune_step_size(
    sampler: Sampler, goal: tuple[float, float], max_steps: int
) -> tuple[Sampler, Tensor]:
    """For one window, whose states (chains, iterations, p) it also returns."""
    kernel, state, states = replace(sampler.kernel, max_steps=max_steps), sampler.state, []
    for age in range(_WINDOW):
        state, moved = kernel.step(state)
        kernel = replace(kernel, step_size=min(1.0, _adapted(kernel, moved, goal, age)))
        states.append(moved.point)
    return sampler._replace(kernel=kernel, state=state), torch.stack(states, 1)


def warm_up_split_hmc(target: Target, hyper: Fit, field_size: int, count: int) -> Sampler:
    """Of `count` chains on hyperparameters and a whitened field, from the best draws of a fit.

    It adapts the mean and covariance of the noise from which `hyper` makes the hyperparameters.
    """
    like, size = hyper.median(), hyper.noise_size

    def forward(noise: Tensor) -> tuple[Tensor, Tensor]:
        points, log_q = hyper.transport(own := noise[:, :size])
        return torch.cat([points, noise[:, size:]], 1), normal.log_joint_pdf(own) - log_q

    noise = like.new_empty(2 * count, size + field_size).normal_()
    points, log_jacobian = forward(noise)
    log_weights = target(points) + log_jacobian - normal.log_joint_pdf(noise)
    noise = noise[log_weights.nan_to_num(-torch.inf).topk(count).indices]
    # A recording keeps every intermediate alive. The metric changes, so it stays off the tape.
    of_noise = potential_of(target, forward, noise if count <= target.chunk // 2 else None)

    def potential(metric: Moments, position: Tensor) -> tuple[Tensor, ...]:
        noise = position.clone()
        noise[:, :size] = metric.loc + metric.colour(position[:, :size])
        *found, force = of_noise(noise)
        force[:, :size] = force[:, :size] @ metric.root
        return *found, force.add_(position)

    metric, earlier = Moments(like.new_zeros(size), torch.eye(size).to(like)), list[Tensor]()
    kernel = SplitHMC(
        partial(potential, metric), 0.8, math.pi / 2, _SPLIT_WARM_UP_STEPS, field_size
    )
    state = kernel.at(noise)
    for window in range(_MAX_WINDOWS):
        seen = []
        for age in range(2 * window, 2 * window + _SPLIT_WINDOW):
            state, moved = kernel.step(state)
            step_size = min(_LONGEST_SPLIT_STEP, _adapted(kernel, moved, _SPLIT_GOAL, age))
            kernel = replace(kernel, step_size=step_size)
            seen.append(metric.loc + metric.colour(state.own[0][:, :size]))
        refitted, gain = _refitted(metric, torch.cat(earlier + seen[2:]))
        if gain > _WORTHWHILE * size:
            metric, kernel = refitted, replace(kernel, potential=partial(potential, refitted))
            position = torch.cat([metric.whiten(seen[-1] - metric.loc), state.own[0][:, size:]], 1)
            state = kernel.at(position, state.gradients)
        elif window:
            break
        earlier = seen[2:] if window else []
    kernel = replace(kernel, max_steps=MCMC.max_leapfrogs)
    return Sampler(kernel, state, shorter_steps, _lengthened)


def _refitted(metric: Moments, noise: Tensor) -> tuple[Moments, float]:
    """The draws' moments, shrunk towards the metric's, and their KL divergence from those."""
    white, size = metric.whiten(noise - metric.loc), noise.shape[1]
    trust = len(white) / (len(white) + 10 * size)
    mean, identity = white.mean(0), torch.eye(size).to(noise)
    covariance = torch.lerp(identity, (white - mean).T @ (white - mean) / len(white), trust)
    root, mean = torch.linalg.cholesky(covariance), trust * mean
    gain = (covariance.trace() - size + mean @ mean) / 2 - root.diagonal().log().sum()
    return Moments(metric.loc + metric.colour(mean[None])[0], metric.root @ root), float(gain)
