"""Laplace's method for the field, by Newton's, at a batch of hyperparameter values: the nodes."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..randomness import stratified_pairs
from .curvature import Curvature, Factors

# Nats left to gain at which a mode is found. The log determinant feels the square root of this.
TIGHT, LOOSE = 1e-4, 0.05
# From further than this, rounding in the curvature spoils even a Gaussian field's one step.
_EXACT_STEP = 1e5
# Curvatures for one mode, and the steps that each of them serves, since a gradient costs less.
_MAX_CURVATURES, _STEPS_EACH = 40, 3
_MAX_SHORTENINGS = 12
# Curvatures of fewer numbers cost little but Python's overhead. Each then serves one step, which
# tries all these lengths, and counts as half a curvature.
_FREE, _LENGTHS = 2**19, (32.0, 8.0, 3.0, 1.6, 1.0, 0.6, 0.3, 0.1, 0.02, 1e-3, 1e-5)
# Damping beyond this repairs more than rounding.
_NOT_CONCAVE = 1e-6
# Partial correlations of a Gaussian field change by no more than this, through rounding.
_SAME_CURVATURE = 1e-4
_TRIAL_DRAWS = 16
# Nats left to gain at which a mean is found: the ELBO does the rest.
_MEAN_SLACK = 3.0
# Draws × coordinates that are held at one time.
_MEAN_ELEMENTS = 2**21

Objective = Callable[[Tensor], tuple[Tensor, Tensor]]


class Nodes(NamedTuple):
    """One row for each value of the hyperparameters. `log_marginal` is −inf where Newton failed."""

    hyper: Tensor
    log_marginal: Tensor
    mode: Tensor
    width: Tensor
    values: Tensor
    scale: Tensor
    directions: Tensor
    pool_variance: Tensor
    shrinkage: Tensor
    damping: Tensor

    @property
    def factors(self) -> Factors:
        return Factors(*self[-len(Factors._fields) :])

    def take(self, rows: Tensor | list[int]) -> "Nodes":
        return Nodes(*(field[rows] for field in self))

    def join(self, other: "Nodes") -> "Nodes":
        return Nodes(*map(torch.cat, zip(self, other, strict=True)))


class Laplace:
    """`widest` (size,) is a plausible range of each coordinate of the field."""

    # Whether nodes are too slow and too noisy for any more than the fewest.
    is_costly = False

    def __init__(self, curvature: Curvature, widest: Tensor) -> None:
        self.curvature, self.widest = curvature, widest
        self.is_gaussian: bool | None = None
        self.is_concave = True

    def first(self, hyper: Tensor, start: Tensor) -> Nodes:
        """With no node nearby to learn from."""
        count, pools = len(hyper), self.curvature.structure.pools
        width = self.widest.clamp(max=1.0).expand(count, -1)
        entries = self.curvature.at(hyper, start, width)[2]
        width = torch.minimum(self.curvature.widths(entries), width).nan_to_num(1.0)
        none = width.new_zeros(count, self.curvature.links.count)
        ones = width.new_ones(count, len(pools))
        factors = Factors(none, width / 2, pools.expand(count, -1, -1), ones, ones, width[:, 0])
        near = Nodes(hyper, width[:, 0], start, width, *factors)
        return self.at(hyper, start, near, LOOSE)

    def offsets(self, nodes: Nodes, noise: Tensor) -> Tensor:
        """From each node's mode (n, k, size), for white noise (k, size) or (n, k, size)."""
        scaled = (nodes.scale[:, None] * noise).flatten(0, 1)
        values = nodes.values.repeat_interleave(noise.shape[-2], 0)
        found = self.curvature.links.substitute(values, scaled).view(-1, *noise.shape[-2:])
        for index, pool in enumerate(self.curvature.structure.pools):
            move = (found @ pool) * (nodes.shrinkage[:, index, None] - 1)
            found = found + move[..., None] * nodes.directions[:, index, None]
        return found

    def misfit(self, nodes: Nodes) -> Tensor:
        """The variance of each node's log weights, for each coordinate of the field."""
        noise = torch.randn(_TRIAL_DRAWS, len(self.widest)).to(self.widest)
        field = (nodes.mode[:, None] + self.offsets(nodes, noise)).flatten(0, 1)
        points = self.curvature.structure.joined(
            nodes.hyper.repeat_interleave(len(noise), 0), field
        )
        log_weights = self.curvature.target(points).view(-1, len(noise)) + noise.square().sum(1) / 2
        return log_weights.var(1).nan_to_num(torch.inf) / len(self.widest)

    @cached_property
    def noise(self) -> Tensor:
        """The same draws serve every node, so that their error is smooth in the hyperparameters."""
        return stratified_pairs(_TRIAL_DRAWS, len(self.widest), self.widest)

    def centred(self, nodes: Nodes) -> Nodes:
        """With the mean of a skewed field in place of its mode."""
        rows = torch.arange(len(nodes.hyper)).split(max(1, _MEAN_ELEMENTS // self.noise.numel()))
        return nodes._replace(
            mode=torch.cat([self._mean(nodes.take(r), _MEAN_SLACK)[0] for r in rows])
        )

    def _mean(self, nodes: Nodes, slack: float) -> tuple[Tensor, Tensor]:
        """Where each Gaussian has the highest average log density, and that average."""
        offsets, curvature = self.offsets(nodes, self.noise), self.curvature
        hyper = nodes.hyper.repeat_interleave(_TRIAL_DRAWS, 0)

        def average(mean: Tensor) -> tuple[Tensor, Tensor]:
            field = (mean[:, None] + offsets).flatten(0, 1)
            values, gradients = curvature.structure.evaluate(curvature.target, hyper, field)
            return values.view(-1, _TRIAL_DRAWS).mean(1), gradients.view_as(offsets).mean(1)

        return self._climb(average, nodes.mode, *average(nodes.mode), nodes.factors, slack)

    def at(
        self,
        hyper: Tensor,
        start: Tensor,
        near: Nodes,
        tolerance: float = TIGHT,
        most: int = _MAX_CURVATURES,
    ) -> Nodes:
        """Newton's method from `start`, where the field's spreads are about those of `near`."""
        curvature, count = self.curvature, len(hyper)
        field, width = start.expand(count, -1).clone(), near.width.expand(count, -1).clone()
        active, earlier = torch.arange(count, device=hyper.device), None
        finished: list[tuple[Tensor, Nodes]] = []
        left = float(most)
        while True:
            value, gradient, entries, stiffness = curvature.at(
                hyper, field, width, bool(self.is_gaussian)
            )
            if self.is_gaussian is None and earlier is not None and earlier.shape == entries.shape:
                moved = (entries - earlier) * curvature.entry_units(entries)
                self.is_gaussian = bool((moved.abs() <= _SAME_CURVATURE).all())
            factors, earlier = curvature.factor(entries, stiffness, self.widest), entries
            self.is_concave &= bool((factors.damping < _NOT_CONCAVE).all())
            width = torch.minimum(curvature.widths(entries), self.widest).nan_to_num(1.0)
            step = factors.covariance_times(curvature.links, gradient)
            gain = (step * gradient).sum(1) / 2
            ends = gain < tolerance
            if self.is_gaussian:
                ends |= (gain < _EXACT_STEP) & (factors.damping == 0)
            failed = ~(value + gain).isfinite() | factors.damping.isinf()
            mode, height, going = field + step, value + gain, ~(ends | failed)
            if going.any():
                own = Factors(*(part[going] for part in factors))
                objective = partial(curvature.structure.evaluate, curvature.target, hyper[going])
                state = field[going], value[going]
                if len(own.scale) * (curvature.groups + 1) * curvature.target.elements < _FREE:
                    found, left = self._best_along(hyper[going], *state, step[going]), left - 0.5
                else:
                    found = self._climb(objective, *state, gradient[going], own, tolerance)
                    left -= 1
                mode[going], height[going] = found
                going &= height > value + 0.1 * tolerance
                if left <= 0:
                    failed, going = failed | going, going & False
            log_marginal = (height + factors.log_determinant).masked_fill(failed, -torch.inf)
            nodes = Nodes(hyper, log_marginal, mode, width, *factors)
            if not going.any() and not finished:
                return nodes
            finished.append((active[~going], nodes.take(~going)))
            if not going.any():
                break
            active, hyper, field, width = active[going], hyper[going], mode[going], width[going]
        rows, pieces = zip(*finished, strict=True)
        return Nodes(*map(torch.cat, zip(*pieces, strict=True))).take(torch.cat(rows).argsort())

    def _best_along(
        self, hyper: Tensor, field: Tensor, value: Tensor, step: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Many lengths in one batch, where a new curvature costs no more than another step."""
        trials = field.addcmul(step, step.new_tensor(_LENGTHS)[:, None, None])
        points = self.curvature.structure.joined(hyper.repeat(len(trials), 1), trials.flatten(0, 1))
        values = self.curvature.target(points).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        best, which = values.view(len(trials), -1).max(0)
        chosen = trials[which, torch.arange(len(field))]
        return torch.where((best > value)[:, None], chosen, field), best.maximum(value)

    def _climb(
        self,
        objective: Objective,
        field: Tensor,
        value: Tensor,
        gradient: Tensor,
        factors: Factors,
        tolerance: float,
    ) -> tuple[Tensor, Tensor]:
        """A few steps with one curvature, each shortened until it gains."""
        curvature = self.curvature
        step = factors.covariance_times(curvature.links, gradient)
        gain = (step * gradient).sum(1) / 2
        length, taken = torch.ones_like(value), torch.zeros_like(value)
        for _ in range(_MAX_SHORTENINGS):
            trial = torch.addcmul(field, step, length[:, None])
            found, gradient = objective(trial)
            rise = (found - value).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
            is_better = rise > 0.1 * length * gain
            onward = factors.covariance_times(curvature.links, gradient)
            # The top of the parabola through what is known, kept within bounds.
            top = (gain * length / (2 * gain * length - rise)).nan_to_num(0.1)
            length = torch.where(
                is_better, length * top.clamp(0.3, 2.0), length * top.clamp(0.1, 0.5)
            )
            field, step = (
                torch.where(is_better[:, None], *p) for p in ((trial, field), (onward, step))
            )
            value = torch.where(is_better, found, value)
            gain = torch.where(is_better, (onward * gradient).sum(1) / 2, gain)
            taken += is_better
            if ((taken >= _STEPS_EACH) | (gain * length < 0.1 * tolerance)).all():
                break
        return field, value
