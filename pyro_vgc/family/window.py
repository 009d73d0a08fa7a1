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
    references: References, is_precise: bool, scores: Tensor, *parameters: Tensor
) -> tuple[list[Tensor], list[Array]]:
    """The fields of a `Warp`, and the state that `pull_back_window` needs."""
    inputs: list[Array] = [scores, *parameters]
    dtype = torch.promote_types(scores.dtype, parameters[0].dtype)
    if suits_numpy(scores) and all(reference.takes_numpy for reference, _ in references):
        inputs = [as_array(tensor) for tensor in inputs]
    else:
        # A narrow window magnifies rounding, by more than a narrow ridge can bear in float32.
        inputs = [t.to(widest_dtype(t.device) if is_precise else dtype) for t in inputs]
    (own, loc, scale, centre, width, weights), xp = inputs, namespace(inputs[0])
    pin = xp.zeros_like(loc)[None] + 1
    pinned = xp.concatenate([own, -pin, pin])
    with np.errstate(all="ignore"):
        (g, log_slope, bend), saved = evaluate(
            xp.addcmul(centre, width, pinned), weights, references
        )
        half = (g[-1] - g[-2]) / 2
        offsets, stretch = g[:-2] - (g[-2] + half), scale / half
        value = xp.addcmul(loc, offsets, stretch)
        outputs = value, log_slope[:-2] + xp.log(width * stretch), bend[:-2] * width
        found = [as_tensor(x, dtype) for x in outputs]
    return found, [pinned, width, half, offsets, stretch, *saved]


def pull_back_window(
    state: Sequence[Array], d_value: Array, d_log_slope: Array, dtypes: Sequence[torch.dtype]
) -> list[Tensor]:
    """The gradients of the scores and of each parameter."""
    pinned, width, half, offsets, stretch, *saved = state
    xp = namespace(pinned)
    like = (lambda d: d.to(pinned)) if isinstance(pinned, Tensor) else as_array
    d_value = xp.zeros_like(offsets) if d_value is None else like(d_value)
    with np.errstate(all="ignore"):
        d_g, d_loc, d_log_width = d_value * stretch, d_value.sum(0), 0.0
        if d_log_slope is not None:
            d_log_width = (d_log_slope := like(d_log_slope)).sum(0)
            d_log_slope = xp.concatenate([d_log_slope, xp.zeros_like(pinned[-2:])])
        d_log_stretch = (d_g * offsets).sum(0) + d_log_width
        d_middle, d_half = d_loc * stretch / -2, d_log_stretch / half / -2
        d_pins = xp.stack([d_middle - d_half, d_middle + d_half])
        d_z, d_weights = pull_back(saved, xp.concatenate([d_g, d_pins]), d_log_slope)
        d_width = (d_z * pinned).sum(0) + d_log_width / width
        d_scale = d_log_stretch / (stretch * half)
        found = d_z[:-2] * width, d_loc, d_scale, d_z.sum(0), d_width, d_weights
        return [*map(as_tensor, found, dtypes)]



class _Window(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, references: References, is_precise: bool, *inputs: Tensor) -> Any:
        outputs, saved = evaluate_window(references, is_precise, *inputs)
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
        return None, None, *pull_back_window(saved, d_value, d_log_slope, ctx.dtypes)


def windowed(references: References, is_precise: bool, scores: Tensor, *parameters: Tensor) -> Warp:
    """The parameters are those of `WindowMap`, in its order."""
    if not torch.is_grad_enabled():  # plain operations, which TorchScript can also save
        return Warp(*evaluate_window(references, is_precise, scores, *parameters)[0])
    return Warp(*_Window.apply(references, is_precise, scores, *parameters))
