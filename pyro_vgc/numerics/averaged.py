"""Nodes for a field whose mode says little of its mass, as when its sites multiply each other.

The mean and the curvature are averaged over fixed draws, which makes each node a Gaussian
variational fit and its marginal an ELBO.
"""

from functools import partial

import torch
from torch import Tensor

from .curvature import Curvature
from .laplace import TIGHT, Laplace, Nodes
from .random import stratified_pairs

# Draws for the mean. The curvature, which takes many gradients, gets one pair.
_DRAWS = 16
_MAX_ROUNDS = 12
# Wide draws meet steep curvature and narrow ones flat, so each new one gets only this weight.
_RELAXATION = 0.7
# Changes in nats that end the rounds, for a tight and for a loose node.
_SETTLED = (0.1, 0.5)


class Averaged(Laplace):
    def __init__(self, curvature: Curvature, widest: Tensor) -> None:
        super().__init__(curvature, widest)
        self.is_gaussian = self.is_concave = False
        self.noise = stratified_pairs(_DRAWS, len(widest), widest)

    def at(self, hyper: Tensor, start: Tensor, near: Nodes, tolerance: float = TIGHT) -> Nodes:
        count = len(hyper)
        nodes = Nodes(*(part.expand(count, *part.shape[1:]).clone() for part in near))
        nodes = nodes._replace(hyper=hyper, mode=start.expand(count, -1).clone())
        nodes.log_marginal.fill_(-torch.inf)
        active, settled = torch.arange(count, device=hyper.device), _SETTLED[tolerance > TIGHT]
        current, earlier = nodes.take(active), None
        for _ in range(_MAX_ROUNDS):
            found, earlier = self._improved(current, earlier, settled)
            going = (found.log_marginal - current.log_marginal).abs() > settled
            going &= found.log_marginal.isfinite()
            is_better = found.log_marginal > nodes.log_marginal[active] - settled
            for whole, part in zip(nodes[1:], found[1:], strict=True):
                whole[active[is_better]] = part[is_better]
            if not going.any():
                break
            active, current, earlier = active[going], found.take(going), earlier[going]
        return nodes

    def _improved(self, nodes: Nodes, earlier: Tensor | None, slack: float) -> tuple[Nodes, Tensor]:
        """One round. Also the precision's entries, which the next round starts from."""
        curvature, hyper = self.curvature, nodes.hyper
        offset = self.offsets(nodes, self.noise[:1].sign())[:, 0]
        ends = torch.cat([nodes.mode + offset, nodes.mode - offset])
        found = curvature.at(hyper.repeat(2, 1), ends, nodes.width.repeat(2, 1))[2:]
        entries, stiffness = (part.unflatten(0, (2, len(hyper))).mean(0) for part in found)
        entries = entries if earlier is None else torch.lerp(earlier, entries, _RELAXATION)
        factors = curvature.factor(entries, stiffness, self.widest)
        width = torch.minimum(curvature.widths(entries), self.widest).nan_to_num(1.0)
        parts = factors.values, factors.scale, factors.directions, factors.shrinkage
        nodes = Nodes(hyper, nodes.log_marginal, nodes.mode, width, *parts)
        objective = partial(self._average, hyper, self.offsets(nodes, self.noise))
        mean, height = self._climb(objective, nodes.mode, *objective(nodes.mode), factors, slack)
        elbo = (height + factors.log_determinant + len(self.widest) / 2).nan_to_num(
            *[-torch.inf] * 3
        )
        return nodes._replace(mode=mean, log_marginal=elbo), entries

    def _average(self, hyper: Tensor, offsets: Tensor, mean: Tensor) -> tuple[Tensor, Tensor]:
        field, curvature = (mean[:, None] + offsets).flatten(0, 1), self.curvature
        repeated = hyper.repeat_interleave(_DRAWS, 0)
        values, gradients = curvature.structure.evaluate(curvature.target, repeated, field)
        return values.view(-1, _DRAWS).mean(1), gradients.view_as(offsets).mean(1)
