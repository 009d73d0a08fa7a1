"""A part's draw for one step of SVI, as one autograd node, and in NumPy if it is small.

It gives what the `draw` of `part.forward()` does, in a third of the time. The paper's gradient
needs only the derivative of the draw itself, which each stage here returns as a function. The total
derivative of log q, which few losses ask for, is left to autograd.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from . import normal
from .arrays import Array, as_array, as_tensor, is_recorded, namespace
from .distribution import Draw, Guard
from .gaussians import DiagonalGaussian, FactorGaussian, FullGaussian
from .margins import MIN_WIDTH, BernsteinMargins, Margins, take
from .modules import Part
from .skew import KNEE, MEAN_BOWL, MEAN_FLARE, REACH, SkewMargins
from .window import evaluate_window, pull_back_window

# Up to this many numbers in the noise and in each parameter, NumPy is the faster.
_FEW = 8192

Read = Callable[[Tensor], Array]


class _Scores(NamedTuple):
    """A Gaussian's draw. `pull` is the derivative of the terms of its scores' log density.

    `pull_back` takes the gradients of the first three to those of its parameters.
    """

    loc: Array
    scale: Array
    value: Array
    log_terms: Array
    pull: Array
    pull_back: Callable[[Array, Array, Array], Sequence[Array]]


class _Warp(NamedTuple):
    """`pull_back` takes the gradient of `value` to those of the Gaussian's three, and its own."""

    value: Array
    log_slope: Array
    convexity: Array
    pull_back: Callable[[Array], Sequence[Array]]


def _diagonal(gaussian: DiagonalGaussian, read: Read, noise: Array) -> _Scores:
    basis, offset, xp = read(gaussian.basis), read(gaussian.loc), namespace(noise)
    loc = xp.addcmul(read(gaussian.origin), basis, xp.sinh(offset))
    scale = basis * xp.exp(read(gaussian.log_scale))

    def pull_back(d_loc: Array, d_scale: Array, _: Array) -> Sequence[Array]:
        return d_loc * basis * xp.cosh(offset), d_scale * scale

    return _Scores(loc, scale, noise, normal.log_pdf(noise), -noise, pull_back)


def _factor(gaussian: FactorGaussian, read: Read, noise: Array) -> _Scores:
    diagonal, xp = _diagonal(gaussian, read, noise[:, :0]), namespace(noise)
    factor = xp.sinh(angle := gaussian.gain * read(gaussian.factor))
    size, norm = len(diagonal.loc), xp.sqrt(1 + _summed(factor * factor))
    spread = xp.addmm(noise[:, :size], shared := noise[:, size:], factor)
    # Woodbury's form, as in `FactorCopula`.
    tril = xp.cholesky(factor @ factor.T + xp.diag(xp.zeros_like(shared[0]) + 1))
    common = xp.solve_upper(tril.T, xp.solve_lower(tril, factor @ spread.T)).T
    own, value = xp.addmm(spread, -common, factor), spread / norm
    level = 0.5 * (common * common).sum(1)[:, None] + xp.log(tril.diagonal()).sum()

    def pull_back(d_loc: Array, d_scale: Array, d_value: Array) -> Sequence[Array]:
        d_spread = d_value / norm
        d_norm = d_scale * diagonal.scale - _summed(d_spread * value)
        d_factor = xp.addmm(factor * (d_norm / norm), shared.T, d_spread)
        d_factor *= gaussian.gain * xp.cosh(angle)
        return *diagonal.pull_back(d_loc, d_scale * norm, d_value), d_factor

    log_terms = normal.log_pdf(own) + xp.log(norm) - level / size
    return _Scores(diagonal.loc, diagonal.scale * norm, value, log_terms, -own * norm, pull_back)


def _full(gaussian: FullGaussian, read: Read, noise: Array) -> _Scores:
    basis, offset, below = read(gaussian.basis), read(gaussian.loc), read(gaussian.below)
    entries, xp = read(gaussian.tril), namespace(noise)
    angle, stretch = entries * below, xp.exp(entries.diagonal())
    root = basis @ (xp.sinh(angle) + xp.diag(stretch))
    scale = xp.sqrt((root * root).sum(1))
    value = noise @ (tril := root / scale[:, None]).T

    def pull_back(d_loc: Array, d_scale: Array, d_value: Array) -> Sequence[Array]:
        d_spread = d_value / scale
        d_norm = d_scale - _summed(d_spread * value)
        d_relative = basis.T @ xp.addmm(tril * d_norm[:, None], d_spread.T, noise)
        d_entries = d_relative * below * xp.cosh(angle) + xp.diag(d_relative.diagonal() * stretch)
        return (d_loc @ basis) * xp.cosh(offset), d_entries

    loc = read(gaussian.origin) + basis @ xp.sinh(offset)
    log_terms = normal.log_pdf(noise) - xp.log(tril.diagonal())
    return _Scores(loc, scale, value, log_terms, -xp.solve_upper(tril.T, noise.T).T, pull_back)


def _affine(_: Margins, read: Read, loc: Array, scale: Array, scores: Array) -> _Warp:
    def pull_back(d_value: Array) -> Sequence[Array]:
        return _summed(d_value), _summed(d_value * scores), d_value * scale

    xp = namespace(scores)
    return _Warp(xp.addcmul(loc, scale, scores), xp.log(scale), xp.zeros_like(scale), pull_back)


def _skewed(margins: SkewMargins, read: Read, loc: Array, scale: Array, scores: Array) -> _Warp:
    """In the terms of `SkewMap`."""
    xp = namespace(scores)
    share, tail = REACH * (form := xp.tanh(read(margins.form)))
    far_slope, shrink = 1 + tail, 1 + MEAN_FLARE * tail
    skew, own_scale = share * far_slope, scale / shrink
    h = xp.sqrt(square := 1 + scores * scores / KNEE**2)
    level, cube = scores / h, square * h
    bowl, flare = KNEE * h - (KNEE + MEAN_BOWL), scores - level
    offsets = xp.addcmul(xp.addcmul(scores, skew, bowl), tail, flare) * own_scale
    slope = xp.addcmul(far_slope, level, lean := skew / KNEE) - tail / cube
    convexity = xp.addcmul(lean, 3 / KNEE**2 * tail, level / h) / (cube * slope)
    slope *= own_scale

    def pull_back(d_value: Array) -> Sequence[Array]:
        d_skewed, d_log_scale = d_value * own_scale, _summed(d_value * offsets)
        d_skew = _summed(d_skewed * bowl)
        d_tail = xp.addcmul(_summed(d_skewed * flare), d_skew, share)
        d_form = xp.stack([d_skew * far_slope, d_tail - MEAN_FLARE * d_log_scale / shrink])
        d_form *= REACH - REACH * form * form
        return _summed(d_value), d_log_scale / scale, d_value * slope, d_form

    return _Warp(loc + offsets, xp.log(slope), convexity, pull_back)


def _bernstein(margins: BernsteinMargins, read: Read, *gaussian: Array) -> _Warp:
    (loc, scale, scores), xp = gaussian, namespace(gaussian[0])
    (centre, log_width), logs = read(margins.window), read(margins.log_weights)
    width, weights = xp.exp(log_width), xp.softmax(logs, 0)
    inputs = [scores, loc, scale, centre, width + MIN_WIDTH, weights]
    wide = normal.widest_dtype(margins.window.device) if margins.is_precise else loc.dtype
    references = margins.references_of(len(loc))
    outputs, state = evaluate_window(references, *(xp.cast(x, wide) for x in inputs))

    def pull_back(d_value: Array) -> Sequence[Array]:
        found = (
            xp.cast(d, loc.dtype) for d in pull_back_window(state, xp.cast(d_value, wide), None)
        )
        d_scores, d_loc, d_scale, d_centre, d_width, d_weights = found
        d_logs = weights * (d_weights - (d_weights * weights).sum(0))
        return d_loc, d_scale, d_scores, d_logs, xp.stack([d_centre, d_width * width])

    value, log_slope, convexity = (xp.cast(x, loc.dtype) for x in outputs)
    return _Warp(value, log_slope, convexity, pull_back)


def _summed(rows: Array) -> Array:
    return rows[0] if rows.shape[0] == 1 else rows.sum(0)


_GAUSSIANS: dict[type, Callable[..., _Scores]] = {
    DiagonalGaussian: _diagonal,
    FactorGaussian: _factor,
    FullGaussian: _full,
}
_MARGINS: dict[type, Callable[..., _Warp]] = {
    Margins: _affine,
    SkewMargins: _skewed,
    BernsteinMargins: _bernstein,
}


class _Draw(torch.autograd.Function):
    @staticmethod
    @np.errstate(all="ignore")
    def forward(
        ctx: Any, part: Part, noise: Tensor, columns: Tensor | None, guard: Guard, *_: Tensor
    ) -> tuple[Tensor, ...]:
        gaussian, (margins,) = part.gaussian, part.blocks
        order: Array = part.order
        ctx.array, read = Tensor.detach, partial(take, columns=columns)
        if _suits_numpy(part, noise):
            order, rows = (index if index is None else index.numpy() for index in (order, columns))
            ctx.array, read = as_array, partial(_as_array_of, rows)
        scores = _GAUSSIANS[type(gaussian)](gaussian, read, ctx.array(noise))
        back = None if order is None else order.argsort()
        warp = _MARGINS[type(margins)](margins, read, *_in_order(order, *scores[:3]))
        value, log_slope, convexity = _in_order(back, *warp[:3])
        ctx.score = as_tensor(
            (scores.pull - convexity) / namespace(value).exp(log_slope), noise.dtype
        )
        ctx.inputs = part, noise, columns, guard
        ctx.set_materialize_grads(False)
        guard.check(value := as_tensor(value, noise.dtype))
        log_terms = as_tensor(scores.log_terms - log_slope, noise.dtype)
        ctx.stages = scores.pull_back, warp.pull_back, order, back
        return value, log_terms, log_terms.clone()

    @staticmethod
    @once_differentiable
    @np.errstate(all="ignore")
    def backward(ctx: Any, d_value: Any, d_total: Tensor | None, d_path: Tensor | None) -> Any:
        (part, noise, columns, guard) = ctx.inputs
        (of_gaussian, of_margins, order, back) = ctx.stages
        d_value = torch.zeros_like(ctx.score) if d_value is None else d_value
        d_value = guard.filter(d_value if d_path is None else d_value.addcmul(d_path, ctx.score))
        if d_total is not None:
            return None, None, None, None, *_by_autograd(part, noise, columns, d_value, d_total)
        d_loc, d_scale, d_scores, *d_own = of_margins(*_in_order(order, ctx.array(d_value)))
        arrays = *of_gaussian(*_in_order(back, d_loc, d_scale, d_scores)), *d_own
        found = [as_tensor(d, noise.dtype) for d in arrays]
        if columns is not None:
            found = [
                d.new_zeros(*d.shape[:-1], part.size).index_add_(-1, columns, d) for d in found
            ]
        return None, None, None, None, *found


def _as_array_of(columns: Array, tensor: Tensor) -> Array:
    array = tensor.numpy(force=True)
    return (array if columns is None else array.take(columns, -1)).astype(np.float64)


def _in_order(order: Array, *arrays: Array) -> Sequence[Array]:
    return arrays if order is None else [array[..., order] for array in arrays]


def _suits_numpy(part: Part, noise: Tensor) -> bool:
    gaussian, (count, size), margins = part.gaussian, noise.shape, part.blocks[0]
    rows = size if isinstance(gaussian, FullGaussian) else 1 + gaussian.noise_size - part.size
    if isinstance(margins, BernsteinMargins):
        if not all(reference.takes_numpy for reference, _ in margins.references):
            return False
        count *= 8  # torch's special functions win sooner
    return noise.is_cpu and 0 < max(count, rows) * size <= _FEW and not is_recorded()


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
    if len(part.blocks) > 1 or type(part.blocks[0]) not in _MARGINS or torch.jit.is_tracing():
        distribution = part.forward(columns)
        return distribution.draw(distribution.noise(count), guard)
    size = part.gaussian.noise_size if columns is None else columns.shape[0]
    parameters = _parameters(part)
    noise = parameters[0].new_empty(count, size).normal_()
    return Draw(*_Draw.apply(part, noise, columns, guard, *parameters))


def _parameters(part: Part) -> list[Any]:
    """As `part.parameters()`, whose walk through the modules takes ten times as long."""
    return [*part.gaussian._parameters.values(), *part.blocks[0]._parameters.values()]
