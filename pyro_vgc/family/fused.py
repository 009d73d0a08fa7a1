"""A part's draw for one step of SVI, as one autograd node.

It gives what the `draw` of `part.forward()` does, in half the time. The paper's gradient needs
only the derivative of the draw itself, which each stage here returns as a function. The total
derivative of log q, which few losses ask for, is left to autograd.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from . import normal, skew, window
from .copulas import FactorCopula, Scores
from .distribution import Draw, Guard
from .gaussians import DiagonalGaussian, FactorGaussian, FullGaussian
from .margins import MIN_WIDTH, BernsteinMargins, Margins, take
from .modules import Part
from .skew import SkewMargins
from .warp import Warp

# A Gaussian's takes the gradients of its mean, scales and scores to those of its parameters.
# A margin's takes that of the draws to those three, followed by those of its own parameters.
PullBack = Callable[..., Sequence[Tensor]]
_Drawn = tuple[Tensor, Tensor, Scores, PullBack]


def _diagonal(gaussian: DiagonalGaussian, noise: Tensor, columns: Tensor | None) -> _Drawn:
    basis, offset = take(gaussian.basis, columns), take(gaussian.loc, columns)
    loc = torch.addcmul(take(gaussian.origin, columns), basis, torch.sinh(offset))
    scale = take(gaussian.log_scale, columns).exp().mul_(basis)

    def pull_back(d_loc: Tensor, d_scale: Tensor, _: Tensor) -> Sequence[Tensor]:
        return torch.cosh(offset).mul_(basis).mul_(d_loc), d_scale * scale

    return loc, scale, Scores(noise, normal.log_pdf(noise), -noise), pull_back


def _factor(gaussian: FactorGaussian, noise: Tensor, _: None) -> _Drawn:
    loc, own_scale, _scores, pull_diagonal = _diagonal(gaussian, noise[:, :0], None)
    copula = FactorCopula(torch.sinh(angle := gaussian.gain * gaussian.factor))
    scores, norm = copula.draw(noise), copula.norm

    def pull_back(d_loc: Tensor, d_scale: Tensor, d_scores: Tensor) -> Sequence[Tensor]:
        d_spread = d_scores / norm
        d_norm = (d_scale * own_scale).sub_(_summed(d_spread * scores.value))
        d_factor = torch.addmm(copula.factor * d_norm.div_(norm), noise[:, len(loc) :].T, d_spread)
        d_factor.mul_(torch.cosh(angle)).mul_(gaussian.gain)
        return *pull_diagonal(d_loc, d_scale * norm, d_scores), d_factor

    return loc, own_scale * norm, scores, pull_back


def _full(gaussian: FullGaussian, noise: Tensor, _: None) -> _Drawn:
    basis, offset, below = gaussian.basis, gaussian.loc, gaussian.below
    relative = torch.sinh(angle := gaussian.tril * below)
    relative.diagonal().copy_(stretch := gaussian.tril.diagonal().exp())
    scale = torch.linalg.vector_norm(root := basis @ relative, dim=1)
    tril = root.div_(scale[:, None])
    value = torch.nn.functional.linear(noise, tril)
    pull = torch.linalg.solve_triangular(tril, -noise, upper=False, left=False)
    scores = Scores(value, normal.log_pdf(noise).sub_(tril.diagonal().log()), pull)

    def pull_back(d_loc: Tensor, d_scale: Tensor, d_scores: Tensor) -> Sequence[Tensor]:
        d_spread = d_scores / scale
        d_norm = d_scale - _summed(d_spread * value)
        d_relative = basis.T @ torch.addmm(tril * d_norm[:, None], d_spread.T, noise)
        d_tril = torch.cosh(angle).mul_(below).mul_(d_relative)
        d_tril.diagonal().addcmul_(d_relative.diagonal(), stretch)
        return (d_loc @ basis).mul_(torch.cosh(offset)), d_tril

    return torch.addmv(gaussian.origin, basis, torch.sinh(offset)), scale, scores, pull_back


def _affine(
    _: Margins, loc: Tensor, scale: Tensor, scores: Tensor, columns: Tensor | None
) -> tuple[Warp, PullBack]:
    def pull_back(d_value: Tensor) -> Sequence[Tensor]:
        return _summed(d_value), _summed(d_value * scores), d_value * scale

    return Warp(torch.addcmul(loc, scale, scores), scale.log(), scale.new_zeros(())), pull_back


def _skewed(
    margins: SkewMargins, loc: Tensor, scale: Tensor, scores: Tensor, columns: Tensor | None
) -> tuple[Warp, PullBack]:
    form = take(margins.form, columns).tanh()
    share, tail = skew.REACH * form
    level_slope, shrink = 1 + tail, (skew.MEAN_FLARE * tail).add_(1)
    amount, own_scale = share * level_slope, scale / shrink
    value, slope, h, inverse = skew.skewed(scores, amount, tail)
    bend = skew.bend_of(scores, amount, tail, slope, inverse)
    offsets = value.sub_(amount, alpha=skew.MEAN_BOWL).mul_(own_scale)
    slope.mul_(own_scale)

    def pull_back(d_value: Tensor) -> Sequence[Tensor]:
        d_bent, d_log_scale = d_value * own_scale, _summed(d_value * offsets)
        d_amount = _summed((h - (1 + skew.MEAN_BOWL / skew.KNEE)).mul_(d_bent)).mul_(skew.KNEE)
        d_tail = _summed(torch.addcmul(scores, scores, inverse, value=-1).mul_(d_bent))
        d_tail.addcmul_(d_amount, share).addcdiv_(d_log_scale, shrink, value=-skew.MEAN_FLARE)
        d_form = torch.stack([d_amount.mul_(level_slope), d_tail])
        d_form.addcmul_(d_form, form.square(), value=-1).mul_(skew.REACH)
        return _summed(d_value), d_log_scale.div_(scale), d_value * slope, d_form

    return Warp(loc + offsets, slope.log(), bend), pull_back


def _bernstein(
    margins: BernsteinMargins, loc: Tensor, scale: Tensor, scores: Tensor, columns: Tensor | None
) -> tuple[Warp, PullBack]:
    own = margins.forward(loc, scale, columns)
    inputs = scores, loc, scale, own.centre, own.width, own.weights
    outputs, saved = window.evaluate_window(own.references, own.is_precise, *inputs)

    def pull_back(d_value: Tensor) -> Sequence[Tensor]:
        found = window.pull_back_window(saved, d_value, None, [loc.dtype] * len(inputs))
        d_scores, d_loc, d_scale, d_centre, d_width, d_weights = found
        d_weights = (d_weights - (d_weights * own.weights).sum(0)).mul_(own.weights)
        d_window = torch.stack([d_centre, (own.width - MIN_WIDTH).mul_(d_width)])
        return d_loc, d_scale, d_scores, d_weights, d_window

    return Warp(*outputs), pull_back


def _summed(by_draw: Tensor) -> Tensor:
    return by_draw[0] if by_draw.shape[0] == 1 else by_draw.sum(0)


_GAUSSIANS: dict[type, Callable[..., _Drawn]] = {
    DiagonalGaussian: _diagonal,
    FactorGaussian: _factor,
    FullGaussian: _full,
}
_MARGINS: dict[type, Callable[..., tuple[Warp, PullBack]]] = {
    Margins: _affine,
    SkewMargins: _skewed,
    BernsteinMargins: _bernstein,
}


class _Draw(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, part: Part, noise: Tensor, columns: Tensor | None, guard: Guard, *_: Tensor
    ) -> tuple[Tensor, ...]:
        gaussian, (margins,), order = part.gaussian, part.blocks, part.order
        loc, scale, scores, ctx.pull_gaussian = _GAUSSIANS[type(gaussian)](gaussian, noise, columns)
        ordered = (take(t, order) for t in (loc, scale, scores.value))
        warp, ctx.pull_margins = _MARGINS[type(margins)](margins, *ordered, columns)
        ctx.back = None if order is None else order.argsort()
        value, log_slope, bend = (take(t, ctx.back) if t.dim() else t for t in warp)
        guard.check(value)
        ctx.score = (scores.pull - bend).div_(log_slope.exp())
        ctx.inputs = part, noise, columns, guard
        ctx.set_materialize_grads(False)
        log_terms = scores.log_terms - log_slope
        return value, log_terms, log_terms.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_value: Any, d_total: Tensor | None, d_path: Tensor | None) -> Any:
        part, noise, columns, guard = ctx.inputs
        if d_value is None:
            d_value = torch.zeros_like(ctx.score)
        d_value = guard.filter(d_value if d_path is None else d_value.addcmul(d_path, ctx.score))
        if d_total is not None:
            return None, None, None, None, *_by_autograd(part, noise, columns, d_value, d_total)
        d_loc, d_scale, d_scores, *d_shapes = ctx.pull_margins(take(d_value, part.order))
        found = *ctx.pull_gaussian(*(take(t, ctx.back) for t in (d_loc, d_scale, d_scores))), *d_shapes
        if columns is not None:
            found = tuple(
                d.new_zeros(*d.shape[:-1], part.size).index_add_(-1, columns, d) for d in found
            )
        return None, None, None, None, *found


@torch.enable_grad()
def _by_autograd(
    part: Part, noise: Tensor, columns: Tensor | None, d_value: Tensor, d_total: Tensor
) -> list[Tensor | None]:
    value, total, _ = part.forward(columns).draw(noise)
    learnt = [parameter for parameter in _parameters(part) if parameter.requires_grad]
    found = iter(torch.autograd.grad((value * d_value + total * d_total).sum(), learnt))
    return [next(found) if parameter.requires_grad else None for parameter in _parameters(part)]


def draw(part: Part, count: int, guard: Guard, columns: Tensor | None = None) -> Draw:
    """Of `columns` alone, for a part with independent coordinates."""
    gaussian, margins = part.gaussian, part.blocks[0]
    if len(part.blocks) > 1 or type(margins) not in _MARGINS or torch.jit.is_tracing():
        distribution = part.forward(columns)
        return distribution.draw(distribution.noise(count), guard)
    size = gaussian.noise_size if columns is None else len(columns)
    noise = gaussian.origin.new_empty(count, size).normal_()
    return Draw(*_Draw.apply(part, noise, columns, guard, *_parameters(part)))


def _parameters(part: Part) -> list[Any]:
    """As `part.parameters()`, whose walk through the modules takes ten times as long."""
    return [*part.gaussian._parameters.values(), *part.blocks[0]._parameters.values()]
