"""Euclidean projection onto the probability simplex (Duchi et al., 2008)."""

import torch
from torch import Tensor


def project(points: Tensor) -> Tensor:
    """The nearest point of the simplex to each column of `points`, of shape (k, p).

    >>> project(torch.tensor([[1.0], [0.5], [-1.0]])).flatten().tolist()
    [0.75, 0.25, 0.0]
    """
    # A shift changes nothing, and this one keeps a huge step from rounding the result away.
    points = points - points.amax(0)
    ordered = points.sort(0, descending=True).values
    counts = torch.arange(1, len(points) + 1).to(points)[:, None]
    threshold = ((ordered.cumsum(0) - 1) / counts).amax(0)
    return (points - threshold).clamp(min=0)
