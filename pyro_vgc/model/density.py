"""The log density of a run's sites, written so that it can be batched."""

import copy
import math
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any

import pyro.distributions as dist
import torch
from pyro.distributions.util import scale_and_mask
from torch import Tensor
from torch.nn.functional import softplus

from ..family.normal import LOG_SQRT_2PI, widest_dtype
from .isolation import unvalidated
from .layout import sum_rightmost
from .program import Visit, base_distribution
from .supports import Simplex, compact, is_batched
from .widening import widened

# Their log_prob broadcasts its parameters, so work on a parameter need not be repeated per row.
_ELEMENTWISE = (
    dist.Cauchy,
    dist.Exponential,
    dist.Gamma,
    dist.Laplace,
    dist.Normal,
    dist.Poisson,
    dist.StudentT,
)
# Their log densities are small differences of large log-gamma terms, which float32 cannot take
# once counts or concentrations pass a few thousand.
_CANCELLING = (
    dist.Beta,
    dist.BetaBinomial,
    dist.Binomial,
    dist.Dirichlet,
    dist.DirichletMultinomial,
    dist.Gamma,
    dist.GammaPoisson,
    dist.Multinomial,
    dist.NegativeBinomial,
    dist.Poisson,
    dist.StudentT,
)
# Beyond this, softplus is its argument even in float64.
_LINEAR = 40


def total(terms: Tensor) -> Tensor:
    """A sum in float64: a float32 total over many rows would drown the differences we need."""
    return terms.sum(dtype=widest_dtype(terms.device))


def log_prob(visit: Visit) -> Tensor:
    """The site's log density per batch element, masked but not scaled."""
    with nullcontext() if "validation" in visit.dropped else unvalidated():
        return _log_prob(visit, visit.fn)


@unvalidated()
def elementwise_log_prob(visit: Visit) -> Tensor:
    """Scaled, and for each independent element where no mask or scale is shaped for the batch."""
    mask, scale = visit.message["mask"], visit.message["scale"]
    if type(visit.fn) is dist.MaskedDistribution and visit.fn._mask is False:
        return visit.value.new_zeros(0)
    is_plain = mask is None and not isinstance(scale, Tensor) and not visit.is_plain
    return _log_prob(visit, _without_events(visit.fn) if is_plain else visit.fn) * scale


def _log_prob(visit: Visit, fn: Any) -> Tensor:
    message = visit.message
    if visit.is_plain and not _has_underflowed(visit):
        terms = fn.log_prob(visit.value, *message["args"], **message["kwargs"])
    elif (terms := _own_log_prob(inner := _without_events(fn), visit)) is not None:
        dims = len(fn.event_shape) - len(inner.event_shape)
        if dims:
            whole = torch.broadcast_shapes(terms.shape, inner.batch_shape)
            terms = sum_rightmost(terms.expand(whole), dims)
    else:
        lean = _with_parameters(fn, compact) if type(fn) in _ELEMENTWISE else fn
        value, wide = visit.value, widest_dtype(visit.value.device)
        if type(base_distribution(fn)) in _CANCELLING and value.dtype != wide:
            lean, value = widened(lean, wide, integers=True), value.to(wide)
        terms = lean.log_prob(value, *message["args"], **message["kwargs"])
    if terms.shape != fn.batch_shape:
        terms = torch.broadcast_tensors(terms, terms.new_empty(()).expand(fn.batch_shape))[0]
    masked: Tensor = scale_and_mask(terms, 1.0, message["mask"])
    return masked


def _with_parameters(fn: Any, change: Callable[[Tensor], Tensor]) -> Any:
    fn = copy.copy(fn)
    for name in fn.arg_constraints:
        setattr(fn, name, change(getattr(fn, name)))
    return fn


def _mixture_log_prob(fn: Any, value: Tensor) -> Tensor:
    """With components first and rows last, since torch is slow along a short last dimension."""
    dims = 1 + max(value.dim(), len(fn.batch_shape))

    def components_first(tensor: Tensor) -> Tensor:
        return compact(tensor)[(None,) * (dims - tensor.dim())].movedim(-1, 0).contiguous()

    parts = _with_parameters(fn.component_distribution, components_first)
    logits = components_first(fn.mixture_distribution.logits)
    if type(parts) is not dist.Normal:
        return torch.logsumexp(parts.log_prob(value) + logits, 0)
    residual = (value - parts.loc) * (math.sqrt(0.5) / parts.scale)
    return torch.logsumexp(logits - parts.scale.log() - LOG_SQRT_2PI - residual * residual, 0)


def _without_events(fn: Any) -> Any:
    while type(fn) in (dist.Independent, torch.distributions.Independent):
        fn = fn.base_dist
    return fn


def _has_underflowed(visit: Visit) -> bool:
    """Whether it is a latent simplex whose value no longer tells its density."""
    if visit.free is None or type(_without_events(visit.fn)) is not dist.Dirichlet:
        return False
    return is_batched(visit.value) or bool(visit.value.min() < torch.finfo(visit.value.dtype).eps)


def _own_log_prob(fn: Any, visit: Visit) -> Tensor | None:
    if type(fn) is dist.MixtureSameFamily and type(fn.component_distribution) in _ELEMENTWISE:
        return _mixture_log_prob(fn, visit.value)
    if type(fn) is dist.Dirichlet and visit.free is not None:
        return _dirichlet_log_prob(fn, visit.free)
    return _multinomial_log_prob(fn, visit.value) if type(fn) is dist.Multinomial else None


def _dirichlet_log_prob(fn: Any, free: Tensor) -> Tensor:
    """From the coordinates: a sparse simplex has much of its mass where its entries underflow."""
    counts = fn.concentration.to(widest_dtype(free.device))
    terms = (counts - 1) * Simplex.log_entries(free).to(counts) - counts.lgamma()
    found: Tensor = terms.sum(-1) + counts.sum(-1).lgamma()
    return found


def _multinomial_log_prob(fn: Any, value: Tensor) -> Tensor:
    """torch's own indexes by a mask, which cannot be batched."""
    wide = widest_dtype(value.device)
    logits, counts = fn.logits.to(wide), value.to(wide)
    terms = counts * torch.where(counts == 0, 0.0, logits) - (counts + 1).lgamma()
    total: Tensor = terms.sum(-1) + (counts.sum(-1) + 1).lgamma()
    return total


def total_log_prob(visit: Visit) -> Tensor | float:
    """The site's whole contribution to the log joint."""
    fn, scale = visit.fn, visit.message["scale"]
    if type(fn) is dist.MaskedDistribution and fn._mask is False:
        return 0.0
    if isinstance(scale, Tensor) or visit.is_plain:
        return total(log_prob(visit) * scale)
    fn = _without_events(fn)
    is_plain = (mask := visit.message["mask"]) is None
    if is_plain and type(fn) is dist.Normal:
        found = _normal_total(fn, visit.value)
    elif type(visit.fn) is dist.Normal and _is_fixed_mask(mask, fn, visit.value):
        (rows,) = mask.nonzero(as_tuple=True)
        shown = _with_parameters(fn, lambda x: _rows_of(x, rows))
        found = _normal_total(shown, visit.value[rows])
    elif is_plain and type(fn) is dist.Bernoulli and _is_binary(visit.value):
        found = -total(softplus(fn.logits * (1 - 2 * visit.value), threshold=_LINEAR))
    else:
        found = total(log_prob(visit))
    return found if scale == 1 else found * scale


def _is_fixed_mask(mask: Any, fn: Any, value: Tensor) -> bool:
    is_known = isinstance(mask, Tensor) and not is_batched(mask) and mask.is_cpu
    return is_known and mask.dim() == 1 and mask.shape == fn.batch_shape == value.shape


def _rows_of(parameter: Tensor, rows: Tensor) -> Tensor:
    return lean if len(lean := compact(parameter)) == 1 else parameter.index_select(0, rows)


def _is_binary(value: Tensor) -> bool:
    is_data = value.is_floating_point() and not is_batched(value) and not value.requires_grad
    return is_data and bool(((value == 0) | (value == 1)).all())


def _normal_total(fn: Any, value: Tensor) -> Tensor:
    """The commonest likelihood, in three passes over the rows instead of ten."""
    residual, scale = value - fn.loc, compact(fn.scale)
    count = residual.numel()
    if scale.numel() == 1:
        scale = total(scale)
        return total(residual * residual) / (-2 * scale * scale) - count * (
            scale.log() + LOG_SQRT_2PI
        )
    repeats = count / max(scale.numel(), 1)
    return -0.5 * total((residual / scale).square()) - (
        repeats * total(scale.log()) + count * LOG_SQRT_2PI
    )


def masks(visit: Visit) -> Iterator[Any]:
    """Every mask on the site, shaped for the batch of its innermost distribution."""
    fn, inner_dims = visit.fn, len(base_distribution(visit.fn).event_shape)
    mask = visit.message["mask"]
    while True:
        if isinstance(mask, Tensor):
            mask = mask.reshape(mask.shape + (1,) * (len(fn.event_shape) - inner_dims))
        yield mask
        if fn is base_distribution(fn):
            return
        fn, mask = fn.base_dist, getattr(fn, "_mask", None)


def unmasked(visit: Visit) -> Tensor | bool:
    """Which elements of the innermost distribution's batch no mask hides."""
    found: Any = True
    for mask in masks(visit):
        found = found if mask is None else found & mask
    return found
