"""The kinds of parameter, and the range of each one's gain."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...family.gaussians import FactorGaussian, FullGaussian
from ...family.margins import BernsteinMargins
from ...family.modules import Part
from ...family.skew import SkewMargins


class SiteShape(NamedTuple):
    size: int
    # Its coordinates are logarithms or logits, where a step of 1 is always a long one.
    is_logarithmic: bool


class Kind(NamedTuple):
    """A gain at a start that is far or near, and the least and the most that are applied.

    It is remembered down to `lowest`, from where chance seldom brings it back above `least`.
    """

    far: Any
    near: Any
    least: Any
    most: Any
    lowest: Any


MEAN = Kind(far=1.0, near=0.1, least=1.0, most=1e30, lowest=0.1)
# Scales that outrun the means prune a network's units, or a factor model's factors, too early.
SCALE = Kind(far=3.0, near=0.1, least=1.0, most=3.0, lowest=0.1)
SKEW = Kind(far=3.0, near=1.0, least=0.3, most=3.0, lowest=0.3)
# These are many, and the noise of their steps can cost more than they gain.
CORRELATION = Kind(far=0.1, near=1.0, least=0.1, most=1.0, lowest=0.1)
# Those of Bernstein margins, which set neither location nor scale; and those of other margins.
SHAPE = Kind(far=1.0, near=1.0, least=1.0, most=1.0, lowest=1.0)
OTHER = SHAPE
KINDS = (MEAN, SCALE, SKEW, CORRELATION, SHAPE, OTHER)


def grouped(part: Part, shapes: Sequence[SiteShape]) -> Iterator[tuple[Tensor, Tensor]]:
    """Each parameter, the means first, with the group of each of its entries.

    A group is one kind at one site, numbered kind × sites + site.
    """
    gaussian: Any = part.gaussian
    sites = torch.repeat_interleave(torch.tensor([site.size for site in shapes], device="cpu"))
    mean, scale, skew, correlation, shape, other = (
        sites + k * len(shapes) for k in range(len(KINDS))
    )
    yield gaussian.loc, mean
    if isinstance(gaussian, FullGaussian):
        yield gaussian.tril, correlation[:, None].repeat(1, part.size).diagonal_scatter(scale)
    else:
        yield gaussian.log_scale, scale
    if isinstance(gaussian, FactorGaussian):
        yield gaussian.factor, correlation.expand(gaussian.factor.shape)
    skew = skew if part.order is None else skew[part.order.cpu()]
    for block, own in zip(part.blocks, skew.split(part.sizes), strict=True):
        for parameter in block.parameters():
            alike = shape[0] if isinstance(block, BernsteinMargins) else other[0]
            groups = own if isinstance(block, SkewMargins) else alike
            yield parameter, groups.expand(parameter.shape)


def shaped_coordinates(part: Part) -> Tensor:
    """The coordinate of each entry of the kind `SHAPE`, in their order."""
    order = torch.arange(part.size, device="cpu") if part.order is None else part.order.cpu()
    pieces = [
        own.expand(parameter.shape).reshape(-1)
        for block, own in zip(part.blocks, order.split(part.sizes), strict=True)
        for parameter in block.parameters()
        if isinstance(block, BernsteinMargins)
    ]
    return torch.cat([order[:0], *pieces])
