"""Drawing the further elements of a site, given those that were fitted."""

from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import (
    Independent,
    LowRankMultivariateNormal,
    MultivariateNormal,
    TransformedDistribution,
)

GAUSSIAN = MultivariateNormal | LowRankMultivariateNormal | dist.MultivariateStudentT


class NoExtension(Exception):
    """The further elements' distribution given the first is not known."""


def continued(fn: Any, value: Tensor, kept: Tensor, fitted: torch.Size) -> Tensor:
    """A draw that has `value` where `kept`, which is a corner of each event or none of it.

    Both have the shape of a draw. `fitted` is the shape that the site had.
    """
    while isinstance(fn, Independent | dist.MaskedDistribution):
        fn = fn.base_dist
    event_shape = fn.event_shape
    was = fitted[len(fitted) - len(event_shape) :]
    if was == event_shape:
        return torch.where(kept, value, fn.sample())
    if isinstance(fn, GAUSSIAN):
        return _gaussian(fn, value, kept, min(was[0], event_shape[0]))
    if isinstance(fn, dist.GaussianHMM) and was[1] == event_shape[1]:
        if was[0] >= event_shape[0]:
            return torch.where(kept, value, fn.sample())
        past = value[..., : was[0], :]
        whole = torch.cat([past, fn.prefix_condition(past).sample()], -2)
        return torch.where(kept[..., :1, :1], whole, fn.sample())
    if isinstance(fn, TransformedDistribution):
        return _transformed(fn, value, kept, fitted)
    raise NoExtension


def is_other_gaussian(now: Any, then: Any) -> bool:
    """Whether the elements that both have differ in their covariance."""
    if not (isinstance(now, GAUSSIAN) and isinstance(then, GAUSSIAN)):
        return False
    count = min(now.event_shape[0], then.event_shape[0])
    roots = [fn.scale_tril[..., :count, :count] for fn in (now, then)]
    one, other = (root @ root.mT for root in roots)
    return one.shape == other.shape and bool((one - other).abs().max() > 1e-3 * other.max())


def _gaussian(fn: Any, value: Tensor, kept: Tensor, count: int) -> Tensor:
    """A triangular factor makes the first elements from the first of the noise."""
    offsets = torch.where(kept, value - fn.loc, 0.0)[..., None]
    white = torch.linalg.solve_triangular(fn.scale_tril, offsets, upper=False)[..., 0] * kept
    noise = torch.randn(value.shape, dtype=white.dtype, device=white.device)
    if isinstance(fn, dist.MultivariateStudentT):
        spread = dist.Chi2(fn.df + count * kept[..., 0]).sample()
        noise = noise * ((fn.df + white.square().sum(-1)) / spread).sqrt()[..., None]
    drawn = fn.loc + (fn.scale_tril @ torch.where(kept, white, noise)[..., None])[..., 0]
    return torch.where(kept, value, drawn)


def _transformed(fn: Any, value: Tensor, kept: Tensor, fitted: torch.Size) -> Tensor:
    """Right if the first elements come from the first of the base alone, as with a running sum.

    Otherwise they come out changed, which the caller must look for.
    """
    base = torch.where(kept, value, fn.sample())
    for transform in reversed(fn.transforms):
        base = transform.inv(base)
    if base.shape != value.shape:
        raise NoExtension
    drawn = continued(fn.base_dist, base, kept, fitted)
    for transform in fn.transforms:
        drawn = transform(drawn)
    return drawn
