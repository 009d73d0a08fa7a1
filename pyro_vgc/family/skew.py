"""Margins with a skew and a weight of tails: four numbers each, and cheap enough for any field."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from .margins import Margins, take
from .normal import widest_dtype
from .warp import AffineMap, MarginMap, Warp

# The score at which a margin's curve gives way to straight tails.
KNEE = 2.5
# Under a standard normal, the means of κ(h − 1) and of the slope of e − e / h. Less these, the two
# shapes leave the mean and the spread alone, and so can be learnt apart from them.
MEAN_BOWL, MEAN_FLARE = 0.1820, 0.1600
# The most that the skew and the tail can be: short of a slope of zero.
REACH = 0.98
# The inverse of the Fisher information that is then left in each.
_INVERSE_INFORMATION = (5.8, 27.0)


def _skewed(scores: Tensor, skew: Tensor, tail: Tensor) -> tuple[Tensor, ...]:
    """g and g′, then h and 1 / h."""
    h = torch.addcmul(scores.new_ones(()), scores, scores, value=KNEE**-2).sqrt_()
    inverse = h.reciprocal()
    level = scores * inverse
    value = torch.addcmul(-KNEE * skew, h, KNEE * skew).addcmul_(scores, 1 + tail)
    slope = torch.addcmul(1 + tail, level, skew / KNEE).addcmul_(inverse**3, -tail)
    return value.addcmul_(level, -tail), slope, h, inverse


def _convexity(
    scores: Tensor, skew: Tensor, tail: Tensor, slope: Tensor, inverse: Tensor
) -> Tensor:
    """g″ / g′."""
    square = inverse * inverse
    second = torch.addcmul(skew / KNEE, square * scores, 3 / KNEE**2 * tail)
    return second.mul_(square).mul_(inverse).div_(slope)


class _Skew(torch.autograd.Function):
    """One autograd node, since a field is too long to keep twenty intermediates of."""

    @staticmethod
    def forward(ctx: Any, scores: Tensor, skew: Tensor, tail: Tensor) -> tuple[Tensor, ...]:
        value, slope, h, inverse = _skewed(scores, skew, tail)
        convexity = _convexity(scores, skew, tail, slope, inverse)
        ctx.save_for_backward(scores, slope, h, inverse, convexity)
        ctx.mark_non_differentiable(convexity)
        return value, slope.log(), convexity

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_value: Tensor, d_log_slope: Tensor, _: Tensor) -> Any:
        scores, slope, h, inverse, convexity = ctx.saved_tensors
        d_scores = d_skew = d_tail = None
        if ctx.needs_input_grad[0]:
            d_scores = (d_value * slope).addcmul_(d_log_slope, convexity)
        if any(ctx.needs_input_grad[1:]):
            d_slope, level = d_log_slope / slope, scores * inverse
            d_skew = (d_value * (h - 1)).addcmul_(d_slope, level, value=KNEE**-2).sum(0) * KNEE
            d_tail = (d_value * (scores - level)).addcmul_(d_slope, 1 - inverse**3).sum(0)
        return d_scores, d_skew, d_tail


@dataclass
class SkewMap(MarginMap):
    """y = loc + scale·g(e), with g(e) = e + skew·κ(h − 1) + tail·(e − e / h), h = √(1 + e²/κ²).

    Its slopes far out are 1 + tail ± skew. It rises while |skew| < 1 + tail and |tail| ≤ 1.
    """

    loc: Tensor
    scale: Tensor
    skew: Tensor
    tail: Tensor

    def __call__(self, scores: Tensor) -> Warp:
        if torch.is_grad_enabled():
            value, log_slope, convexity = _Skew.apply(scores, self.skew, self.tail)
        else:  # plain operations, which TorchScript can also save
            value, slope, _, inverse = _skewed(scores, self.skew, self.tail)
            log_slope = slope.log()
            convexity = _convexity(scores, self.skew, self.tail, slope, inverse)
        return Warp(
            torch.addcmul(self.loc, self.scale, value), log_slope + self.scale.log(), convexity
        )

    def push(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        if torch.is_grad_enabled():
            value, log_slope, _ = _Skew.apply(scores, self.skew, self.tail)
        else:
            value, slope, *_ = _skewed(scores, self.skew, self.tail)
            log_slope = slope.log_()
        wide = widest_dtype(scores.device)
        log_det = log_slope.sum(1, dtype=wide) + self.scale.log().sum(dtype=wide)
        return torch.addcmul(self.loc, self.scale, value), log_det

    def select(self, columns: Tensor) -> MarginMap:
        return SkewMap(*(t[columns] for t in (self.loc, self.scale, self.skew, self.tail)))


class SkewMargins(Margins):
    def __init__(self, size: int) -> None:
        super().__init__(size)
        self.form = nn.Parameter(torch.zeros(2, size))

    def forward(self, loc: Tensor, scale: Tensor, columns: Tensor | None = None) -> MarginMap:
        if not torch.is_grad_enabled() and not torch.jit.is_tracing() and not self.form.any():
            return AffineMap(loc, scale)
        skew, tail = REACH * take(self.form, columns).tanh()
        skew, scale = skew * (1 + tail), scale / (1 + MEAN_FLARE * tail)
        return SkewMap(loc - MEAN_BOWL * scale * skew, scale, skew, tail)

    def start(self, loc: Tensor, scale: Tensor, freedom: Tensor) -> None:
        self.form.data.zero_()

    def preconditioner(self) -> dict[Tensor, Callable[[Tensor], Tensor]]:
        return {
            self.form: lambda gradient: (
                gradient * gradient.new_tensor(_INVERSE_INFORMATION)[:, None]
            )
        }
