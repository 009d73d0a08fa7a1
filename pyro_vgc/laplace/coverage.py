"""Adaptive design: more nodes, until the field's Gaussian is known wherever the posterior goes."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..family.conditional_map import ConditionalGaussianMap
from .design import Peak
from .interpolation import interpolate
from .nodes import Laplace, Nodes

# Hyperparameters (count, d), from a posterior that is widened by a factor.
Scatter = Callable[[int, float], Tensor]

# Scattered nodes: at first, for each hyperparameter and one more; and the most nodes in all.
_NODES_EACH, _MOST_NODES = 3, 400
# No nodes are added beyond this many numbers in them.
_NODE_ELEMENTS = 2**24
# Nodes are this much wider than the posterior, so that few draws lie beyond them; trials more so.
_WIDENING, _TRIAL_WIDENING = 1.3, 1.5
# Beyond this variance of the log weights at the peak, the field's margins are worth fitting.
_SKEWED = 0.1
# Nats that interpolation may lose: this share of that variance, within these bounds.
_ERROR_SHARE, _LEAST_ERROR, _MOST_ERROR = 0.05, 0.02, 0.3
# Values of the hyperparameters in a trial: the fewest, the most, and the numbers they may touch.
_FEWEST_TRIALS, _MOST_TRIALS, _TRIAL_ELEMENTS = 24, 192, 2**21
# A hole is where two fields' log weights differ by this many nats, plus this many times the usual.
_HOLE_NATS, _HOLE_RATIO = 3.0, 6.0
# The share of a trial that may be holes, which is far less of the posterior, and the most repairs.
_MAX_HOLES, _REPAIRS = 0.01, 4
# Nodes that raise the usual difference by this factor have spoilt the centre, and are taken back.
_SPOILT = 1.4
# A node this many nats below the peak would only distort the interpolation.
_USELESS_DROP = 25.0


class Coverage(NamedTuple):
    frame: ConditionalGaussianMap
    laplace: Laplace
    peak: Peak
    # The variance of the field's log weights at the peak.
    misfit: float

    @property
    def is_skewed(self) -> bool:
        return self.misfit > _SKEWED

    def placed(self, nodes: Nodes) -> Nodes:
        return self.laplace.centred(nodes) if self.is_skewed and len(nodes.hyper) else nodes

    def solved(self, hyper: Tensor) -> Nodes:
        nodes = self.peak.solve(self.laplace, hyper)
        is_useful = nodes.log_marginal > self.peak.node.log_marginal - _USELESS_DROP
        return self.placed(nodes.take(is_useful))

    def extend(self, nodes: Nodes, spread: Tensor, scatter: Scatter) -> Nodes:
        """Double the nodes while that helps, and add one in each hole. The map takes them all."""
        laplace, last, repairs = self.laplace, math.inf, _REPAIRS
        allowed = max(_LEAST_ERROR, min(_MOST_ERROR, _ERROR_SHARE * self.misfit))
        most = min(_MOST_NODES, _NODE_ELEMENTS // (nodes.values.shape[1] + nodes.mode.shape[1]))
        first = _NODES_EACH * (len(spread) + 1)
        wanted = scatter(first, _WIDENING) if len(spread) else nodes.hyper[:0]
        earlier: tuple[Nodes, dict[str, Any], Tensor] | None = None
        while True:
            nodes = nodes.join(self.solved(wanted)) if len(wanted) else nodes
            parts, error = interpolate(laplace.curvature, nodes, spread, allowed / 2)
            self.frame.assign(**parts)
            if not len(spread) or laplace.is_costly:
                return nodes
            hyper, gaps = self._trial(scatter)
            if earlier and gaps.median() > _SPOILT * earlier[2] + allowed:
                self.frame.assign(**earlier[1])
                return earlier[0]
            earlier, count = (nodes, parts, gaps.median()), len(nodes.hyper)
            wanted = hyper[gaps > _HOLE_NATS + _HOLE_RATIO * gaps.median()][: 2 * first]
            if (repairs := repairs - 1) < 0 or len(wanted) <= _MAX_HOLES * len(hyper):
                wanted = wanted[:0]
            last = error if allowed < error < 0.7 * last else 0.0
            wanted = torch.cat([wanted, scatter(count, _WIDENING)]) if last else wanted
            if not len(wanted := wanted[: max(0, most - count)]):
                return nodes

    def _trial(self, scatter: Scatter) -> tuple[Tensor, Tensor]:
        """Hyperparameters, and how far apart the log weights of two fields are at each.

        Leaving out nodes cannot show how errors grow along a chain, or beyond the last node.
        """
        target = self.laplace.curvature.target
        count = max(_FEWEST_TRIALS, min(_MOST_TRIALS, _TRIAL_ELEMENTS // target.elements))
        hyper, log_weights = scatter(count, _TRIAL_WIDENING), []
        for noise in self.laplace.noise[:2]:
            pieces = hyper.split(target.chunk)
            points = (self.frame(own, noise.expand(len(own), -1))[0] for own in pieces)
            log_weights.append(torch.cat([*map(target, points)]) + noise.square().sum() / 2)
        return hyper, (log_weights[0] - log_weights[1]).abs().nan_to_num(torch.inf)
