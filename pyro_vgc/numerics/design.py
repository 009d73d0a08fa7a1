"""Where the hyperparameters' posterior lies, and values that cover it: a few for each of them."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtr
from torch import Tensor

from ..family.gaussians import Moments, lower_root
from .laplace import LOOSE, TIGHT, Laplace, Nodes
from .modes import covariance_factor
from .random import even_normal

# Lengths of Newton's step that are tried at once: on an exponential wall it is far too short.
_LENGTHS = (0.1, 0.4, 1.0, 2.5)
# No step is longer than this many plausible ranges.
_RADIUS = 1.5
# Nats left to gain at which the peak is near enough: the ELBO does the rest.
_ARRIVED = 0.2
_MAX_ITERATIONS = 30
# Mixed differences take d² / 2 values, so with more hyperparameters than this they are reused.
_FEW, _REUSE = 4, 3
# Along each axis, in standard deviations: the first values, then this factor further each time,
# until the marginal has dropped so far. Values that drop by more than the last are of no use.
_FIRST_SCORES, _FURTHER, _ENOUGH_DROP, _USELESS_DROP = (1.5, 3.5), 1.8, 5.5, 60.0
_DEEP_DROP, _MAX_EXTENSIONS = 11.0, 4
SCORES = tuple(step / 2 for step in range(-8, 9))


class Peak(NamedTuple):
    """The mode of the Laplace marginal, and how the field's mode moves with θ there (d, size)."""

    node: Nodes
    gaussian: Moments
    tangent: Tensor
    converged: bool

    def solve(self, laplace: Laplace, hyper: Tensor, tolerance: float = TIGHT) -> Nodes:
        offsets = hyper - self.node.hyper
        # The tangent is trusted only nearby: shrinkage levels off.
        reach = (offsets / self.gaussian.scale.clamp(max=0.3)).abs().amax(1, keepdim=True)
        start = self.node.mode + (offsets * (3 / reach).clamp(max=1.0)) @ self.tangent
        return laplace.at(hyper, start, self.node, tolerance)


def find_peak(laplace: Laplace, node: Nodes, scale: Tensor) -> Peak:
    """Newton's method on differences, from one node. `scale` (d,) is a plausible range."""
    size, like = len(scale), node.mode
    peak = Peak(
        node, Moments(node.hyper[0], scale.diag()), like.new_zeros(size, like.shape[1]), not size
    )
    steps, ties, gain = 0.15 * scale.clamp(max=2.0), torch.eye(size).to(scale), torch.inf
    first, second = torch.tril_indices(size, size, -1, device=scale.device)
    for iteration in range(_MAX_ITERATIONS if size else 0):
        is_mixed = size <= _FEW or iteration % _REUSE == _REUSE - 1
        axes = steps.diag()
        offsets = torch.cat([axes, -axes, *[axes[first] + axes[second]] * is_mixed])
        nodes = peak.solve(laplace, node.hyper + offsets, TIGHT if gain < 30 else LOOSE)
        rises = nodes.log_marginal - node.log_marginal
        if not rises.isfinite().all():
            steps = steps / 4
            continue
        up, down, mixed = rises.tensor_split([size, 2 * size])
        gradient, hessian = (up - down) / (2 * steps), ((up + down) / steps**2).diag()
        unit = hessian.diagonal().abs().sqrt().clamp(min=0.3 / scale)
        if is_mixed:
            found = (
                (up[first] + up[second] - mixed) / (steps * unit)[first] / (steps * unit)[second]
            )
            ties[first, second] = ties[second, first] = found.clamp(-1, 1)
        hessian = -ties * unit * unit[:, None]
        factor = covariance_factor(hessian[None] - (0.3 / scale).square().diag(), scale)[0][0]
        step = factor @ (gradient @ factor)
        tangent = (nodes.mode[:size] - nodes.mode[size : 2 * size]) / (2 * steps[:, None])
        gain, is_fine = float(step @ gradient) / 2, bool((steps * unit < 3).all())
        is_known = is_fine and (size <= _FEW or iteration >= _REUSE - 1)
        peak = Peak(
            node, Moments(node.hyper[0], lower_root(factor)), tangent, is_known and gain < _ARRIVED
        )
        if peak.converged:
            return peak._replace(gaussian=peak.gaussian._replace(loc=node.hyper[0] + step))
        steps = torch.minimum(0.7 / unit, 0.25 * scale).clamp(min=steps / 30)
        trials = (scale.new_tensor(_LENGTHS)[:, None] * step).clamp(
            -_RADIUS * scale, _RADIUS * scale
        )
        trials = trials if gain > 3 else trials[1:3]
        nodes = nodes.join(peak.solve(laplace, node.hyper + trials, TIGHT if gain < 30 else LOOSE))
        best = nodes.take([int(nodes.log_marginal.argmax())])
        if not best.log_marginal > node.log_marginal + 0.05 * _ARRIVED and is_known and is_mixed:
            return peak._replace(converged=True)
        node = best if best.log_marginal > node.log_marginal else node
        peak = peak._replace(node=node)
    return peak


class Axes(NamedTuple):
    """Nodes along each hyperparameter, and the offsets (d, k) of its quantiles at `SCORES`."""

    nodes: Nodes
    offsets: Tensor


def scan(laplace: Laplace, peak: Peak) -> Axes:
    """Follow each hyperparameter both ways, with the others on their regression lines."""
    gaussian, top, size = peak.gaussian, peak.node.log_marginal, len(peak.gaussian.loc)
    lines = gaussian.root @ gaussian.root.T / gaussian.scale[:, None]
    lines, nodes, centre = torch.cat([-lines, lines]), peak.node, peak.node.hyper
    rays = torch.arange(2 * size, device=top.device).repeat(len(_FIRST_SCORES))
    scores = top.new_tensor(_FIRST_SCORES).repeat_interleave(2 * size)
    seen: list[list[tuple[float, float]]] = [[(0.0, 0.0)] for _ in range(2 * size)]
    for _ in range(_MAX_EXTENSIONS + 1 if size else 0):
        found = peak.solve(laplace, centre + scores[:, None] * lines[rays])
        drops = top - found.log_marginal
        nodes = nodes.join(found.take(drops < _USELESS_DROP))
        for ray, score, drop in zip(rays.tolist(), scores.tolist(), drops.tolist(), strict=True):
            seen[ray].append((score, max(seen[ray][-1][1] + 0.01, min(drop, 1e3))))
        going = [ray for ray, path in enumerate(seen) if _goes_on(*path[-2:])]
        if not going:
            break
        rays = rays.new_tensor(going)
        scores = top.new_tensor([_FURTHER * seen[ray][-1][0] for ray in going])
    sides = [_quantiles(seen[axis], seen[size + axis]) for axis in range(size)]
    offsets = top.new_tensor(np.reshape(sides, (size, len(SCORES))))
    return Axes(nodes, offsets * gaussian.scale[:, None])


def _goes_on(inner: tuple[float, float], outer: tuple[float, float]) -> bool:
    """A tail that is longer than a Gaussian's may be a funnel's neck, and gets a deep node."""
    is_long = outer[1] / inner[1] < 0.75 * (outer[0] / inner[0]) ** 2
    return outer[1] < (_DEEP_DROP if is_long else _ENOUGH_DROP)


def _quantiles(below: list[tuple[float, float]], above: list[tuple[float, float]]) -> np.ndarray:
    """Of the density with these drops at these distances. The root of a drop is nearly straight."""
    distances, drops = np.array([*below[:0:-1], *above]).T
    sides = np.sign(np.arange(len(drops)) - len(below) + 1)
    roots, distances = sides * np.sqrt(2 * drops), sides * distances
    grid = np.linspace(-5.5, 5.5, 221)
    inner = grid.clip(roots[0], roots[-1])
    slopes = np.diff(distances) / np.diff(roots)
    places = PchipInterpolator(roots, distances)(inner)
    places += (grid - inner) * np.where(grid < 0, slopes[0], slopes[-1])
    masses = np.diff(places) * np.exp(-((grid[1:] + grid[:-1]) ** 2) / 8)
    return np.interp(ndtr(SCORES), np.append(0, masses.cumsum()) / masses.sum(), places)


def scattered(peak: Peak, axes: Axes, count: int, widening: float) -> Tensor:
    """Values (count, d) with the peak's correlations and the scan's margins, widened."""
    gaussian = peak.gaussian
    scores = gaussian.colour(even_normal(count, len(gaussian.loc), gaussian.loc)) / gaussian.scale
    knots = scores.new_tensor(SCORES)
    pairs = zip((widening * scores).clamp(-4, 4).T, axes.offsets, strict=True)
    return peak.node.hyper + torch.stack([_interpolated(z, knots, own) for z, own in pairs], 1)


def _interpolated(x: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    above = torch.searchsorted(knots.contiguous(), x.contiguous()).clamp(1, len(knots) - 1)
    share = (x - knots[above - 1]) / (knots[above] - knots[above - 1])
    return torch.lerp(values[above - 1], values[above], share.clamp(max=1.5))
