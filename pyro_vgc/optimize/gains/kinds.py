"""The kinds of parameter, and the range of each one's gain."""

from collections.abc import Iterator
from enum import IntEnum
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


class Kind(IntEnum):
    MEAN = 0
    SCALE = 1
    SKEW = 2
    CORRELATION = 3
    # Those of Bernstein margins, which set neither location nor scale; and those of other margins.
    SHAPE = 4
    OTHER = 5


class Range(NamedTuple):
    """A gain at a start that is far or near, and the least and the most that are applied.

    It is remembered down to `lowest`, from where chance seldom brings it back above `least`.
    """

    far: Any = 1.0
    near: Any = 1.0
    least: Any = 1.0
    most: Any = 1.0
    lowest: Any = 1.0


RANGES = {
    Kind.MEAN: Range(near=0.1, most=1e30, lowest=0.1),
    # Scales that outrun the means prune a network's units, or a factor model's factors, too early.
    Kind.SCALE: Range(far=3.0, near=0.1, most=3.0, lowest=0.1),
    Kind.SKEW: Range(far=3.0, least=0.3, most=3.0, lowest=0.3),
    # These are many, and the noise of their steps can cost more than they gain.
    Kind.CORRELATION: Range(far=0.1, least=0.1, lowest=0.1),
    Kind.SHAPE: Range(),
    Kind.OTHER: Range(),
}


def entries(part: Part) -> tuple[tuple[Tensor, ...], Tensor, Tensor]:
    """The parameters, the means first; and the kind and the coordinate of all their entries."""
    parameters, *labels = zip(*_labelled(part), strict=True)
    kinds, coordinates = (
        torch.cat(
            [
                torch.as_tensor(label, device="cpu").expand(parameter.shape).reshape(-1)
                for parameter, label in zip(parameters, own, strict=True)
            ]
        )
        for own in labels
    )
    return parameters, kinds, coordinates


def _labelled(part: Part) -> Iterator[tuple[Tensor, Tensor | int, Tensor | int]]:
    gaussian: Any = part.gaussian
    columns = torch.arange(part.size, device="cpu")
    yield gaussian.loc, Kind.MEAN, columns
    if isinstance(gaussian, FullGaussian):
        rows = columns[:, None]
        yield gaussian.tril, torch.where(rows == columns, Kind.SCALE, Kind.CORRELATION), rows
    else:
        yield gaussian.log_scale, Kind.SCALE, columns
    if isinstance(gaussian, FactorGaussian):
        yield gaussian.factor, Kind.CORRELATION, columns
    order = columns if part.order is None else part.order.cpu()
    for block, own in zip(part.blocks, order.split(part.sizes), strict=True):
        for parameter in block.parameters():
            if isinstance(block, SkewMargins):
                yield parameter, Kind.SKEW, own
            elif isinstance(block, BernsteinMargins):
                yield parameter, Kind.SHAPE, own
            else:  # its gain is fixed, so its coordinates do not matter
                yield parameter, Kind.OTHER, 0
