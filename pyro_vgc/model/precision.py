"""Where the dtype is too coarse for the draws."""

import math
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from ..randomness import seeded
from . import density
from .assumptions import Shifting
from .program import base_distribution
from .readout import Readout

# Rounding this share of the draws can move a margin by √share, or 0.05 standard deviations.
_MAX_BLURRED_SHARE = 0.002
# Mass spread evenly up to the smallest number marks a density like 1 / x.
_MAX_EDGE_SHARE = 0.02
# The factor by which underflowed entries are raised, to see whether they matter.
_RAISED = 100.0


def saturated_sites(readout: Readout, points: Tensor) -> list[str]:
    """Those whose draws cannot be told from a bound, from infinity, or from each other."""
    info, sites = torch.finfo(points.dtype), []
    for name, free in readout.layout.split(points).items():
        support = readout.fixed_support(readout.layout.sites[name])
        if support is None or not free.numel():
            continue
        value = readout.narrowed(support.constrain(free)[0])
        spread = free.std(0)
        blurred = ~((support.unconstrain(value) - free).abs() <= 0.1 * spread.clamp(max=5.0))
        blurred |= spread <= 2 * info.eps * free.abs()
        overflows = (value.abs() > info.max**0.45).any()
        near_edge = (free.abs() > -0.9 * math.log(info.tiny)).float().mean(0).max()
        overflows |= bool(support.bounds) and near_edge > _MAX_EDGE_SHARE
        excess = blurred.float().mean(0).max() - _MAX_BLURRED_SHARE
        allowed = _underflowing_share(readout.visits[name].fn, info.tiny)
        if (
            overflows
            or excess > allowed
            or (excess > 0 and _needs_small_entries(readout, name, points))
        ):
            sites.append(name)
    return sites


def _needs_small_entries(readout: Readout, name: str, points: Tensor) -> bool:
    """Whether another site can tell one underflow from another, as a logarithm can."""
    free = readout.layout.split(points)[name]
    point, runs = points[free.abs().reshape(len(free), -1).amax(1).argmax()], []
    for shift in (0.0, _RAISED * torch.finfo(points.dtype).tiny):
        with seeded(0):
            run = readout.layout.visit(
                readout.program, point, Shifting({name: point.new_tensor(shift)})
            )
        others = (visit for visit in run.values() if visit.role != "latent")
        runs.append([v.value if v.is_record else density.log_prob(v) for v in others])
    return not all(a.isclose(b, 1e-3, 1e-3, True).all() for a, b in zip(*runs, strict=True))


def _underflowing_share(fn: Any, tiny: float) -> float:
    """A sparse Dirichlet's own: its density needs no entry's value, and these are as good as 0."""
    if not isinstance(base := base_distribution(fn), dist.Dirichlet):
        return 0.0
    return min(0.9, 2 * math.pow(tiny, float(base.concentration.min())))
