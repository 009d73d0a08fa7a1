"""Warm-up for NUTS: windows that each refit the metric and the step size to all chains at once."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np
from torch import Tensor

from . import flows
from .chains import Chains, Sampler, State
from .checks import Improper
from .climb import climbed
from .metric import Metric, fitted_metric
from .nuts import Nuts, Run
from .settings import NUTS
from .warmup import shorter_steps

# Iterations and the deepest tree of each window. Early ones are short: the metric is still poor.
_WINDOWS = ((4, 3), (4, 4), (5, 4), (6, 5), (8, 5), (10, 6), (14, 6), (20, 7), (30, 8))
_LAST_ITERATIONS = 12
# Those iterations are for this many chains. Fewer chains need more, for as good a metric.
_CHAINS = 24
# How fast a log step size follows the acceptance, before and after the last metric.
_RATES = (1.5, 0.5)
# In early windows, a chain is lost this far below the best fifth, plus a nat for each coordinate.
_LOST_NATS, _SETTLED_WINDOWS = 30.0, 2
# Chains that have spread over this many of the metric's units in the last window follow no peak.
_SPREADING = 100.0
# Before these windows, the chains are given the same labels.
_ALIGNED = (4, 6, 8)


class Symmetry(Protocol):
    """Maps of points (n, p) to images of equal density."""

    def aligned(self, points: Tensor) -> Tensor: ...

    def placed(self, points: Tensor) -> Tensor:
        """With the labels that chains are to have, which the metric is then fitted to."""


@np.errstate(all="ignore")
def warm_up_nuts(
    kernel: Nuts,
    points: Tensor,
    reach: Tensor | None,
    sites: Sequence[slice] = (),
    symmetry_at: Callable[[Tensor], Symmetry | None] = lambda _: None,
) -> Sampler:
    """From `points` (chains, p) of finite density, which may be about `reach` (p,) from the mass.

    Without one they are known to be in it, and each chain keeps to its own way.
    """
    count, symmetry = len(points), None
    longer = max(1.0, math.sqrt(_CHAINS / count))
    points = (
        points.clone()
        if reach is None
        else climbed(kernel.value_and_gradient, points, reach).points
    )
    slopes = kernel.value_and_gradient(points)[1].abs().median(0).values.cpu().double().numpy()
    metric = Metric.diagonal(np.zeros_like(slopes), slopes.clip(1.0) ** -0.5)
    kernel, batches = replace(kernel, metric=metric, step_size=0.5 * len(slopes) ** -0.25), 0
    for index, (iterations, depth) in enumerate(_WINDOWS):
        is_early = reach is not None and index < len(_WINDOWS) - _SETTLED_WINDOWS
        if index in _ALIGNED and (symmetry := symmetry_at(points)):
            points = symmetry.placed(points)
        shallow, iterations = replace(kernel, max_depth=depth), round(longer * iterations)
        run, spent = shallow.run(points, iterations, _RATES[0], is_early * count // 4)
        points[run.chain[:, 0]], batches = points.new_tensor(run.points[:, -1]), batches + spent
        if is_early:  # a lost chain would spoil the metric of all, so it starts again by another
            heights = run.log_p[:, -1]
            is_lost = heights < np.quantile(heights, 0.8, method="lower") - _LOST_NATS - len(slopes)
            lost, run = run.chain[is_lost, 0], Run(*(field[~is_lost] for field in run))
            points[lost] = points[np.resize(run.chain[:, 0], len(lost))]
        late = slice(iterations // 4, None)
        metric = fitted_metric(run.points[:, late], run.gradients[:, late], kernel.metric)
        metric, earlier = metric.strongest(kernel.most_directions), kernel.metric
        kernel = replace(kernel, metric=metric, step_size=_step_size(run))
    spread = run.points.std((0, 1)) / earlier.scale
    if (spread > _SPREADING).any() and np.median(run.leapfrogs[:, -1]) >= 2**depth - 1:
        raise Improper(points.new_tensor(spread))
    if symmetry:  # about the draws of a whole window
        symmetry = symmetry_at(points.new_tensor(run.points[:, late]).flatten(0, 1))
    kernel = _with_flows(kernel, run.points, flows.autocorrelations(run.points), sites, points)
    kernel = replace(kernel, align=symmetry.aligned if symmetry else None)
    run, spent = kernel.run(points, iterations := round(longer * _LAST_ITERATIONS), _RATES[1])
    kernel = replace(kernel, step_size=_step_size(run), cost=spent / iterations)
    points = points.new_tensor(run.points[:, -1])
    state = State(points, kernel.value_and_gradient(points)[0], (), batches + spent)
    most = min(kernel.most_gradients, count * state.gradients + kernel.cost * NUTS.max_draws)
    slow, most = partial(_after_random_walk, sites), kernel.effort * most / count
    return Sampler(kernel, state, _after_divergences, slow, max_gradients=int(min(most, 2**62)))


@np.errstate(all="ignore")
def _with_flows(
    kernel: Nuts, points: np.ndarray, correlations: np.ndarray, sites: Sequence[slice], like: Tensor
) -> Nuts:
    """From chains (chains, iterations, p), and their autocorrelations from one step to the next."""
    if not (chosen := flows.slow_coordinates(correlations, kernel.flows)):
        return kernel
    count = min(flows.MOST_DRAWS, flows.MOST_ELEMENTS // points.shape[2])
    points = points[:, :: math.ceil(points[..., 0].size / count)].astype(float)
    found = kernel.value_and_gradient(like.new_tensor(points).flatten(0, 1))[1]
    gradients = found.cpu().double().numpy().reshape(points.shape)
    # A third of what NUTS moves them by: a flow costs less than a trajectory.
    paces = (1 - correlations) / 3
    paces[kernel.flows.coordinates] = 0.0
    return replace(kernel, flows=flows.fitted_flows(points, gradients, chosen, paces, sites))


def _after_random_walk(sites: Sequence[slice], sampler: Sampler, chains: Chains) -> Sampler:
    """More draws show better flows, and which coordinates need one."""
    kernel, points = sampler.kernel, chains.history.point
    shares = chains.ess.cpu().double().numpy() / chains.transitions
    kernel = _with_flows(kernel, points.cpu().numpy(), (1 - shares) / (1 + shares), sites, points)
    return sampler._replace(kernel=kernel)


def _step_size(run: Run) -> float:
    return min(1.0, float(np.median(run.step_size[:, run.step_size.shape[1] // 2 :])))


def _after_divergences(sampler: Sampler, points: Tensor) -> Sampler:
    """The iterations that were made ahead, with longer steps, are dropped."""
    return shorter_steps(sampler._replace(state=sampler.state._replace(own=())), points)
