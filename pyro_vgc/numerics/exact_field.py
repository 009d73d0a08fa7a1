"""A Gaussian field that is factorised afresh at each draw: slow, but with nothing interpolated."""

import torch
from torch import Tensor

from .conditional import Survey

# Entries of factors that are held at one time.
_CHUNK_ELEMENTS = 2**21


class ExactField:
    def __init__(self, survey: Survey) -> None:
        self.laplace, self.peak, self.curvature = *survey[:2], survey.laplace.curvature
        self.rest_size = self.curvature.links.size

    def complete(self, head: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Whole points in float64, and the log determinant of the map from `noise` to the field."""
        chunk = max(1, _CHUNK_ELEMENTS // (self.curvature.links.count + self.rest_size))
        points, log_dets = [], []
        for hyper, own in zip(head.double().split(chunk), noise.split(chunk), strict=True):
            nodes = self.peak.solve(self.laplace, hyper)
            field = nodes.mode + self.laplace.offsets(nodes, own[:, None].double())[:, 0]
            points.append(self.curvature.structure.joined(hyper, field))
            log_dets.append(nodes.factors.log_determinant + 0 * nodes.log_marginal)  # or NaN
        return torch.cat(points), torch.cat(log_dets)

    def resolves(self, head: Tensor) -> Tensor:
        return head.new_ones(len(head), dtype=torch.bool)
