"""A window onto the sandwich, pinned to a location and a scale, as one autograd node."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .arrays import Array, as_array, as_tensor, namespace, suits_numpy
from .bernstein import References, evaluate, pull_back
from .normal import widest_dtype
from .warp import Warp


def evaluate_window(
    references: References, scores: Array, *parameters: Array
) -> tuple[Sequence[Array], list[Array]]:
    """The fields of a `Warp`, and the state that `pull_back_window` needs."""
    (loc, scale, centre, width, weights), xp = parameters, namespace(scores)
    pin = xp.zeros_like(loc)[None] + 1
    pinned = xp.concatenate([scores, -pin, pin])
    (g, log_slope, convexity), saved = evaluate(
        xp.addcmul(centre, width, pinned), weights, references
    )
    half = (g[-1] - g[-2]) / 2
    offsets, stretch = g[:-2] - (g[-2] + half), scale / half
    value = xp.addcmul(loc, offsets, stretch)
    outputs = value, log_slope[:-2] + xp.log(width * stretch), convexity[:-2] * width
    return outputs, [pinned, width, half, offsets, stretch, *saved]


def pull_back_window(state: Sequence[Array], d_value: Array, d_log_slope: Array) -> Sequence[Array]:
    """The gradients of the scores and of each parameter. `d_log_slope` may be None."""
    (pinned, width, half, offsets, stretch, *saved), xp = state, namespace(d_value)
    d_g, d_loc, d_log_width = d_value * stretch, d_value.sum(0), 0.0
    if d_log_slope is not None:
        d_log_width = d_log_slope.sum(0)
        d_log_slope = xp.concatenate([d_log_slope, xp.zeros_like(pinned[-2:])])
    d_log_stretch = (d_g * offsets).sum(0) + d_log_width
    d_middle, d_half = d_loc * stretch / -2, d_log_stretch / half / -2
    d_pins = xp.stack([d_middle - d_half, d_middle + d_half])
    d_z, d_weights = pull_back(saved, xp.concatenate([d_g, d_pins]), d_log_slope)
    d_width = (d_z * pinned).sum(0) + d_log_width / width
    d_scale = d_log_stretch / (stretch * half)
    return d_z[:-2] * width, d_loc, d_scale, d_z.sum(0), d_width, d_weights


@np.errstate(all="ignore")
def _forward(
    references: References, is_precise: bool, scores: Tensor, *parameters: Tensor
) -> tuple[list[Tensor], list[Array]]:
    inputs: list[Array] = [scores, *parameters]
    dtype = torch.promote_types(scores.dtype, parameters[0].dtype)
    if suits_numpy(scores) and all(reference.takes_numpy for reference, _ in references):
        inputs = [as_array(tensor) for tensor in inputs]
    else:
        # A narrow window magnifies rounding, by more than a narrow ridge can bear in float32.
        inputs = [t.to(widest_dtype(t.device) if is_precise else dtype) for t in inputs]
    outputs, state = evaluate_window(references, *inputs)
    return [as_tensor(x, dtype) for x in outputs], state


class _Window(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, references: References, is_precise: bool, *inputs: Tensor) -> Any:
        outputs, saved = _forward(references, is_precise, *inputs)
        if isinstance(saved[0], Tensor):
            ctx.save_for_backward(*saved)
        else:
            ctx.arrays = saved
        ctx.dtypes = [tensor.dtype for tensor in inputs]
        ctx.mark_non_differentiable(outputs[2])
        ctx.set_materialize_grads(False)
        return tuple(outputs)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_value: Array, d_log_slope: Array, _: None) -> Any:
        saved = ctx.saved_tensors or ctx.arrays
        like = (lambda d: d.to(saved[0])) if isinstance(saved[0], Tensor) else as_array
        d_value = namespace(saved[3]).zeros_like(saved[3]) if d_value is None else like(d_value)
        with np.errstate(all="ignore"):
            found = pull_back_window(
                saved, d_value, d_log_slope if d_log_slope is None else like(d_log_slope)
            )
            return None, None, *map(as_tensor, found, ctx.dtypes)


def windowed(references: References, is_precise: bool, scores: Tensor, *parameters: Tensor) -> Warp:
    """The parameters are those of `WindowMap`, in its order."""
    if not torch.is_grad_enabled():  # plain operations, which TorchScript can also save
        return Warp(*_forward(references, is_precise, scores, *parameters)[0])
    return Warp(*_Window.apply(references, is_precise, scores, *parameters))
