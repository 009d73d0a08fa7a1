"""Where the dtype is too coarse for the draws."""

import math

import torch
from torch import Tensor

from .readout import Readout

# Rounding this share of the draws can move a margin by √share, or 0.05 standard deviations.
_MAX_BLURRED_SHARE = 0.002
# Mass spread evenly up to the smallest number marks a density like 1 / x.
_MAX_EDGE_SHARE = 0.02


def saturated_sites(readout: Readout, points: Tensor) -> list[str]:
    """Those whose draws cannot be told from a bound, from infinity, or from each other."""
    info, sites = torch.finfo(points.dtype), []
    for name, free in readout.layout.split(points).items():
        support = readout.fixed_support(readout.layout.sites[name])
        if support is None or not free.numel():
            continue
        value = support.constrain(free)[0]
        spread = free.std(0)
        blurred = ~((support.unconstrain(value) - free).abs() <= 0.1 * spread.clamp(max=5.0))
        blurred |= spread <= 2 * info.eps * free.abs()
        overflows = (value.abs() > info.max**0.45).any()
        near_edge = (free.abs() > -0.9 * math.log(info.tiny)).float().mean(0).max()
        overflows |= bool(support.bounds) and near_edge > _MAX_EDGE_SHARE
        if overflows or blurred.float().mean(0).max() > _MAX_BLURRED_SHARE:
            sites.append(name)
    return sites
