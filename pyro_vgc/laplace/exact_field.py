"""A Gaussian field that is factorised afresh at each draw: slow, but with nothing interpolated."""

import torch
from torch import Tensor

from ..memory import CHUNK_ELEMENTS
from .marginal import LaplaceMarginal


class ExactField:
    def __init__(self, marginal: LaplaceMarginal) -> None:
        self.laplace, self.peak, self.curvature = *marginal[:2], marginal.laplace.curvature
        self.field_size = self.curvature.links.size

    def complete(self, hyper: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Whole points in float64, and the log determinant of the map from `noise` to the field."""
        chunk = max(1, CHUNK_ELEMENTS // (self.curvature.links.count + self.field_size))
        points, log_dets = [], []
        for some, own in zip(hyper.double().split(chunk), noise.split(chunk), strict=True):
            nodes = self.peak.solve(self.laplace, some)
            field = nodes.mode + self.laplace.offsets(nodes, own[:, None].double())[:, 0]
            points.append(self.curvature.structure.joined(some, field))
            log_dets.append(nodes.factors.log_determinant + 0 * nodes.log_marginal)  # or NaN
        return torch.cat(points), torch.cat(log_dets)

    def resolves(self, hyper: Tensor) -> Tensor:
        return hyper.new_ones(len(hyper), dtype=torch.bool)
