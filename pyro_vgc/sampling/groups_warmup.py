"""Warm-up for `Groups`: each group's location and scale, and how they follow the hyperparameters.

A regression on the draws could not show that, since θ moves each group by far less than its own
noise. Gradients do. As in `flows.py`, the map is sought along which the density is flattest, but
here each group's two coefficients are found apart, by Newton's method.
"""

import math
from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from ..density.budget import GiveWay
from .chains import Sampler, State
from .field_map import FieldMap
from .groups import Groups, Phase
from .warmup import shorter_steps

# Draws of all chains in a first window and in the last, and the fewest and the most windows.
_FIRST_DRAWS, _LAST_DRAWS, _FEWEST_WINDOWS, _MOST_WINDOWS = 24, 160, 6, 24
# Chains have arrived once a window moves θ's mean by less than this many sds, for each coordinate.
_ARRIVED = 2.0
# The most sds by which Newton's method moves θ, and the largest change of a log scale for each sd.
_LONGEST_MOVE, _MOST_STRETCH = 12.0, 0.5
# HMC's aim, and the least acceptance of a colour's proposals that is worth sampling with.
_ACCEPTANCE, _LEAST_RATE = 0.8, 0.25

_Kernel = TypeVar("_Kernel", bound=Groups)


def warm_up_groups(kernel: Groups, points: Tensor) -> Sampler:
    """From `points` (chains, p) near the mass, and a kernel with a rough map and root."""
    own = kernel.field_map
    state = State(points, points[:, 0], (0, own.offsets(points), own.noise(points)))

    def sweeps(draws: int) -> int:
        return max(2, math.ceil(draws / len(points)))

    for index in range(_MOST_WINDOWS):
        kernel, state, drift, _ = window(kernel, state, sweeps(_FIRST_DRAWS), 1.0)
        if index + 1 >= _FEWEST_WINDOWS and drift < _ARRIVED:
            break
    else:
        raise GiveWay("its hyperparameters did not settle")
    for draws, gain in ((_LAST_DRAWS // 3, 0.6), (_LAST_DRAWS, 0.4)):
        kernel, state, _, rate = window(kernel, state, sweeps(draws), gain)
    if rate < _LEAST_RATE:
        raise GiveWay("its groups depend too much on one another")
    return Sampler(kernel, kernel.step(state)[0], shorter_steps)


def retuned(kernel: _Kernel, acceptance: Tensor, gain: float) -> _Kernel:
    factor = math.exp(gain * (float(acceptance.mean()) - _ACCEPTANCE))
    return replace(kernel, step_size=min(1.2, max(0.1, kernel.step_size * factor)))


def window(
    kernel: _Kernel, state: State, sweeps: int, gain: float
) -> tuple[_Kernel, State, float, float]:
    """Also how far θ has moved, and the groups' acceptance. `gain` weighs what is new."""
    first = state.own[1].mean(0)
    moments, offsets = first.new_zeros(()), []
    for _ in range(sweeps):
        state, moved, phase, rate = kernel.iteration(state)
        noise, slopes = state.own[2], phase.gradients * phase.scale
        spread = slopes * noise + 1
        each = noise, noise * noise, slopes, slopes * slopes, slopes * spread, spread * spread
        moments = moments + torch.stack([own.mean(0) for own in each]) / sweeps
        kernel = retuned(kernel, moved.acceptance, gain)
        offsets.append(state.own[1])
    phase = kernel.at(*state.own[1:])
    kernel = _refitted(kernel, phase, noise, moments, gain)
    own, points = (
        _recentred(kernel.field_map, moments, torch.cat(offsets).mean(0), gain),
        phase.points,
    )
    kernel = replace(kernel, field_map=own)
    start, noise = own.offsets(points), own.noise(points)
    kernel, end = by_newton(kernel, start, noise, gain)
    moves = torch.linalg.solve(kernel.root, phase.offsets.mean(0) - first + (end - start).mean(0))
    state = state._replace(own=(state.own[0], end, noise))
    return kernel, state, float(moves.square().mean().sqrt()), rate


def _refitted(
    kernel: _Kernel, phase: Phase, noise: Tensor, moments: Tensor, gain: float
) -> _Kernel:
    """What is left of each group's response to θ is the change of its white gradient."""
    own, (_, _, _, shifts, both, scales) = kernel.field_map, moments
    # Few draws show the diagonal alone, and the normal's values are a fair prior for that.
    shifts, both, scales = shifts + 0.1, 0.7 * both, scales + 0.5
    determinant, slopes = shifts * scales - both * both, phase.gradients * phase.scale
    # Colours that share terms would each take up the same response.
    gain, changes = gain / len(kernel.colours) ** 0.5, []
    for direction in kernel.root.T:
        there = kernel.at(phase.offsets + direction / 2, noise)
        change = (2 * (there.gradients * there.scale - slopes)).where(
            there.log_p.isfinite()[:, None], 0.0
        )
        level, tilt = change.mean(0), (change * noise).mean(0)
        shift, stretch = level * scales - tilt * both, tilt * shifts - level * both
        changes.append(
            torch.stack([shift.mul_(phase.scale.mean(0)), stretch]) * (gain / determinant)
        )
    shift, stretch = torch.stack(changes, 1).index_fill_(2, own.hyper, 0.0)
    inverse = torch.linalg.inv(kernel.root).T
    shift, stretch = inverse @ shift, inverse @ stretch.clamp(-_MOST_STRETCH, _MOST_STRETCH)
    return replace(
        kernel, field_map=own._replace(shift=own.shift + shift, stretch=own.stretch + stretch)
    )


def _recentred(own: FieldMap, moments: Tensor, offsets: Tensor, gain: float) -> FieldMap:
    """At these offsets (k,), with the scale that the noise and its gradient agree on (Fisher's)."""
    mean, square, slope, slopes = moments[:4]
    (loc,), (scale,) = own.given(offsets[None])
    ratio = ((square - mean * mean + 0.05) / (slopes - slope * slope + 0.05)).sqrt()
    # A skewed group's gradient overstates its curvature, and a proposal is better too wide.
    ratio = torch.maximum(ratio, (square - mean * mean + ratio) / 2).clamp(0.1, 10.0)
    move = (mean + (ratio * slope).clamp(-2.0, 2.0) / 2).index_fill_(0, own.hyper, 0.0)
    log_scale = (scale.log() + gain * ratio.log() / 2).index_fill_(0, own.hyper, 0.0)
    return own._replace(loc=loc + scale * move, log_scale=log_scale)


def by_newton(
    kernel: _Kernel, offsets: Tensor, noise: Tensor, gain: float
) -> tuple[_Kernel, Tensor]:
    """θ's curvature with the noise held; and a step towards its peak, for chains that are far."""
    phase, root = kernel.at(offsets, noise), kernel.root
    rows = (phase.force - kernel.at(offsets + direction / 2, noise).force for direction in root.T)
    curvature = 2 * torch.stack([each.nanmean(0) for each in rows]) @ root
    values, axes = torch.linalg.eigh((curvature + curvature.T).nan_to_num(0.0) / 2)
    root = root @ axes * values.abs().clamp(0.05, 1e6) ** (-gain / 2)
    step = phase.force @ root
    length = step.norm(dim=1, keepdim=True)
    step = step * (length.clamp(max=_LONGEST_MOVE) / length) * (length > 2 + 2 * len(root) ** 0.5)
    there = kernel.at(offsets + step.nan_to_num(0.0) @ root.T, noise)
    return replace(kernel, root=root), there.offsets.where(
        (there.energy < phase.energy)[:, None], offsets
    )
