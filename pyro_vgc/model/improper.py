"""Directions along which the log density is a straight line, so that it has no integral.

The slope along one is the same at all points, so it lies in the null space of their gradients. Only
sites with flat priors can take part.
"""

import pyro.distributions as dist
import torch
from torch import Tensor

from ..randomness import aside
from .density import unmasked
from .program import base_distribution
from .reading import Reading

# With more coordinates, only single ones and shifts of whole sites are tried.
_MOST_COORDINATES = 1000
# The share of the largest singular value that counts as nil, and the directions that are followed.
_NIL, _FOLLOWED = 1e-7, 3
# How far they are followed: on the line, and in a logarithm. In nats, how far they may then bend.
_REACH, _LOG_REACH, _BEND = 1e8, 60.0, 0.1


def flat_direction(reading: Reading) -> Tensor | None:
    """How much each coordinate (p,) takes part in one, if there is any."""
    view = reading.view
    flat = [name for name in view.layout.sites if _has_flat_prior(reading, name)]
    if not flat or reading.obstacle or reading.parameters or reading.target.why_slow:
        return None
    with aside():
        if (target := reading.target.in_float64(view.point)) is None:
            return None
        centre, columns = view.point.double(), view.layout.columns(flat).to(view.point.device)
        is_small = len(columns) <= _MOST_COORDINATES
        noise = centre.new_empty((len(columns) if is_small else len(flat)) + 8, len(centre))
        points = centre + reading.region.scale.clamp(max=1.0) * noise.normal_() / 2
        values, gradients = target.value_and_gradient(points)
    points, gradients = points[values.isfinite()], gradients[values.isfinite()]
    if len(points) < 2:
        return None
    changes = gradients - gradients[0]
    if is_small:
        basis = (columns[:, None] == torch.arange(len(centre), device=centre.device)).to(centre)
    else:
        basis = centre.new_zeros(len(flat) + 1, len(centre))
        for row, name in enumerate(flat):
            basis[row, view.layout.spans[name]] = 1.0
        basis[-1, columns[changes[:, columns].abs().amax(0).argmin()]] = 1.0
    changes = changes @ basis.T
    # Each in its own units, so that a posterior which is only very wide does not pass for flat.
    units = changes.norm(dim=0).maximum(_NIL * (gradients.abs().amax(0) @ basis.T))
    units = units.where(units > 0, 1.0)
    _, sizes, axes = torch.linalg.svd(changes / units, full_matrices=False)
    is_real = view.layout.is_real.to(centre.device)
    for direction in (axes[sizes <= _NIL] / units @ basis)[-_FOLLOWED:]:
        parts = direction.abs()
        length = torch.where(is_real, _REACH / parts, _LOG_REACH / parts).min()
        way = length * direction * (1 if gradients[0] @ direction >= 0 else -1)
        shares = way.new_tensor([0.0, 1e-6, 1e-3, 0.1, 1.0])[:, None, None]
        heights = target((points[:2] + shares * way).flatten(0, 1)).view(-1, 2)
        if (heights - heights[0] > -_BEND).all():
            return parts.to(view.point)
    return None


def _has_flat_prior(reading: Reading, name: str) -> bool:
    visit = reading.view.visits[name]
    return isinstance(base_distribution(visit.fn), dist.ImproperUniform) or unmasked(visit) is False
