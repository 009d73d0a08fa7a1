"""The Laplace marginal's peak, by Newton's method, and a design of nodes along its axes."""

import itertools
from typing import NamedTuple

import numpy as np
import torch
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtr
from torch import Tensor

from ..family.gaussians import Moments, lower_root
from ..optimize.newton import covariance_factor
from ..optimize.quantiles import SCORES
from ..randomness import even_normal
from .nodes import LOOSE, TIGHT, Laplace, Nodes

# Lengths of Newton's step that are tried at once: on an exponential wall it is far too short.
_LENGTHS = (0.1, 0.4, 1.0, 2.5)
# No step is longer than this many plausible ranges.
_RADIUS = 1.5
# Nats left to gain at which the peak is near enough: the ELBO does the rest.
_ARRIVED = 0.2
_MAX_ITERATIONS = 30
# Mixed differences take d² / 2 values, so with more hyperparameters than this they are reused.
_FEW, _REUSE = 4, 3
# Along each axis, in standard deviations: values until the marginal has dropped far enough, which
# is further in a long tail. Values that drop by more than the last are of no use.
_DISTANCES = (1.5, 3.3, 6.0, 10.5, 19.0, 35.0)
_ENOUGH_DROP, _DEEP_DROP, _USELESS_DROP = 5.0, 11.0, 60.0
# A ridge may turn, so the other hyperparameters try these shares of their last slope, unless their
# correlations with the axis are all below this.
_SLOPE_SHARES, _UNCORRELATED = (1.0, 0.5, 0.0, -0.7), 0.25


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
    shrinking = 1.5 if laplace.is_costly else 30  # short steps would measure only the noise
    first, second = torch.tril_indices(size, size, -1, device=scale.device)
    for iteration in range(_MAX_ITERATIONS if size else 0):
        is_mixed = size <= _FEW or iteration % _REUSE == _REUSE - 1
        axes = steps.diag()
        offsets = torch.cat([axes, -axes, *[axes[first] + axes[second]] * is_mixed])
        if laplace.is_costly:  # its nodes go on improving, so the centre must keep pace
            offsets = torch.cat([offsets, 0 * offsets[:1]])
        nodes = peak.solve(laplace, node.hyper + offsets, TIGHT if gain < 30 else LOOSE)
        if laplace.is_costly and nodes.log_marginal[-1].isfinite():
            node = nodes.take([-1])
        rises = nodes.log_marginal[: len(offsets) - laplace.is_costly] - node.log_marginal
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
        factor = covariance_factor(hessian - (0.3 / scale).square().diag(), scale)
        step = factor @ (gradient @ factor)
        tangent = (nodes.mode[:size] - nodes.mode[size : 2 * size]) / (2 * steps[:, None])
        gain, is_fine = float(step @ gradient) / 2, bool((steps * unit < 3).all())
        is_known = is_fine and (size <= _FEW or iteration >= _REUSE - 1)
        peak = Peak(
            node, Moments(node.hyper[0], lower_root(factor)), tangent, is_known and gain < _ARRIVED
        )
        if peak.converged:
            return peak._replace(gaussian=peak.gaussian._replace(loc=node.hyper[0] + step))
        steps = torch.minimum(0.7 / unit, 0.25 * scale).clamp(min=steps / shrinking)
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
    """Follow each hyperparameter both ways, with the others on the ridge as far as it is found."""
    gaussian, top, size = peak.gaussian, peak.node.log_marginal, len(peak.gaussian.loc)
    lines = gaussian.root @ gaussian.root.T / gaussian.scale[:, None]
    along = torch.cat([-gaussian.scale.diag(), gaussian.scale.diag()])
    across, places = torch.cat([-lines, lines]) - along, peak.node.hyper.repeat(2 * size, 1)
    seen: list[list[tuple[float, float]]] = [[(0.0, 0.0)] for _ in range(2 * size)]
    rays, nodes = list(range(2 * size)), peak.node
    for last, distance in itertools.pairwise((0.0, *_DISTANCES)):
        if not rays:
            break
        is_tied = (across / gaussian.scale).abs().amax(1) > _UNCORRELATED
        may_turn = (is_tied & (not laplace.is_costly)).tolist()
        trials = [
            (r, b)
            for r in rays
            for b in (_SLOPE_SHARES if last and may_turn[r] else _SLOPE_SHARES[:1])
        ]
        moves = torch.stack([along[ray] + share * across[ray] for ray, share in trials])
        hyper = places[[ray for ray, _ in trials]] + (distance - last) * moves
        found = peak.solve(laplace, hyper, LOOSE if laplace.is_costly else TIGHT)
        drops, kept = (top - found.log_marginal).clamp(max=1e3).tolist(), []
        for ray in rays:
            best = min(
                (i for i, trial in enumerate(trials) if trial[0] == ray), key=drops.__getitem__
            )
            places[ray], across[ray] = found.hyper[best], trials[best][1] * across[ray]
            seen[ray].append((distance, max(seen[ray][-1][1] + 0.01, drops[best])))
            kept += [best] * (drops[best] < _USELESS_DROP)
        nodes = nodes.join(found.take(kept))
        rays = [ray for ray in rays if not last or _goes_on(*seen[ray][-2:])]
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
