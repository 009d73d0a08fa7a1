"""Nodes for a field whose mode says little of its mass, as when its sites multiply each other.

The mean and the curvature are averaged over fixed draws, which makes each node a Gaussian
variational fit and its marginal an ELBO.
"""

import torch
from torch import Tensor

from .curvature import Curvature
from .nodes import TIGHT, Laplace, Nodes

_MAX_ROUNDS, _RESTARTS = 12, 4
# Each hyperparameter is also tried this much lower: about half, for a scale.
_LOWERING = 0.8
# Wide draws meet steep curvature and narrow ones flat, so each new one gets only this weight.
_RELAXATION = 0.7
# Changes in nats that end the rounds, for a tight and for a loose node.
_SETTLED = (0.1, 0.5)


class Averaged(Laplace):
    is_costly = True

    def __init__(self, curvature: Curvature, widest: Tensor) -> None:
        super().__init__(curvature, widest)
        self.is_gaussian = self.is_concave = False

    def first(self, hyper: Tensor, start: Tensor) -> Nodes:
        """The best of a few, for as long as it gains. Small scales and products are the tamest."""
        lowered = hyper - _LOWERING * torch.eye(hyper.shape[1]).to(hyper)
        starts = torch.cat([start, 0 * start.expand(1 + len(lowered), -1)])
        nodes = super().first(torch.cat([hyper, hyper, lowered]), starts)
        node = nodes.take([int(nodes.log_marginal.argmax())])
        for _ in range(_RESTARTS):
            earlier, node = node, self.at(node.hyper, node.mode, node)
            if not node.log_marginal > earlier.log_marginal + _SETTLED[1]:
                break
        return node

    def at(
        self,
        hyper: Tensor,
        start: Tensor,
        near: Nodes,
        tolerance: float = TIGHT,
        most: int = _MAX_ROUNDS,
    ) -> Nodes:
        count = len(hyper)
        nodes = Nodes(*(part.expand(count, *part.shape[1:]).clone() for part in near))
        nodes = nodes._replace(hyper=hyper, mode=start.expand(count, -1).clone())
        nodes.log_marginal.fill_(-torch.inf)
        active, settled = torch.arange(count, device=hyper.device), _SETTLED[tolerance > TIGHT]
        current, earlier = nodes.take(active), None
        for _ in range(most):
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
        # The curvature takes many gradients, so it gets one pair of draws.
        offset = self.offsets(nodes, self.noise[:1].sign())[:, 0]
        ends = torch.cat([nodes.mode + offset, nodes.mode - offset])
        found = curvature.at(hyper.repeat(2, 1), ends, nodes.width.repeat(2, 1))[2:]
        entries, stiffness = (part.unflatten(0, (2, len(hyper))).mean(0) for part in found)
        entries = entries if earlier is None else torch.lerp(earlier, entries, _RELAXATION)
        factors = curvature.factor(entries, stiffness, self.widest)
        width = torch.minimum(curvature.widths(entries), self.widest).nan_to_num(1.0)
        nodes = Nodes(hyper, nodes.log_marginal, nodes.mode, width, *factors)
        mean, height = self._mean(nodes, slack)
        elbo = (height + factors.log_determinant + len(self.widest) / 2).nan_to_num(
            *[-torch.inf] * 3
        )
        return nodes._replace(mode=mean, log_marginal=elbo), entries

    def centred(self, nodes: Nodes) -> Nodes:
        return nodes
