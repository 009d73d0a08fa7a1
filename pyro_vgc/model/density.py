"""The log density of a run's sites, written so that it can be batched."""

import copy
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import pyro.distributions as dist
import torch
from pyro.distributions.util import scale_and_mask
from torch import Tensor
from torch.distributions import constraints

from ..family.normal import LOG_SQRT_2PI, widest_dtype
from .constraints import true_constraint
from .layout import sum_rightmost
from .program import Visit, base_distribution, unvalidated
from .supports import Simplex, compact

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


def total(terms: Tensor) -> Tensor:
    """A sum in float64: a float32 total over many rows would drown the differences we need."""
    return terms.sum(dtype=widest_dtype(terms.device))


@unvalidated()
def log_prob(visit: Visit) -> Tensor:
    """The site's log density per batch element, masked but not scaled."""
    message, fn = visit.message, visit.fn
    if (terms := _own_log_prob(inner := _without_events(fn), visit)) is not None:
        dims = len(fn.event_shape) - len(inner.event_shape)
        if dims:
            whole = torch.broadcast_shapes(terms.shape, inner.batch_shape)
            terms = sum_rightmost(terms.expand(whole), dims)
    else:
        lean = _with_parameters(fn, compact) if type(fn) in _ELEMENTWISE else fn
        value, wide = visit.value, widest_dtype(visit.value.device)
        if isinstance(base_distribution(fn), _CANCELLING) and value.dtype != wide:
            lean, value = _widened(lean, wide), value.to(wide)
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


def _widened(value: Any, dtype: torch.dtype) -> Any:
    if isinstance(value, Tensor):
        return value.to(dtype) if value.dtype != torch.bool else value
    if isinstance(value, torch.distributions.Distribution):
        value = copy.copy(value)
        vars(value).update({name: _widened(part, dtype) for name, part in vars(value).items()})
    return value


def _mixture_log_prob(fn: Any, value: Tensor) -> Tensor:
    """With components first and rows last, since torch is slow along a short last dimension."""
    dims = 1 + max(value.dim(), len(fn.batch_shape))

    def components_first(tensor: Tensor) -> Tensor:
        return compact(tensor)[(None,) * (dims - tensor.dim())].movedim(-1, 0).contiguous()

    terms: Tensor = _with_parameters(fn.component_distribution, components_first).log_prob(value)
    return (terms + components_first(fn.mixture_distribution.logits)).logsumexp(0)


def _without_events(fn: Any) -> Any:
    while isinstance(fn, torch.distributions.Independent):
        fn = fn.base_dist
    return fn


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
    if isinstance(fn, dist.MaskedDistribution) and fn._mask is False:
        return 0.0
    if isinstance(scale, Tensor):
        return total(log_prob(visit) * scale)
    fn = _without_events(fn)
    is_plain_normal = type(fn) is dist.Normal and visit.message["mask"] is None
    found = _normal_total(fn, visit.value) if is_plain_normal else total(log_prob(visit))
    return found if scale == 1 else found * scale


def _normal_total(fn: Any, value: Tensor) -> Tensor:
    """The commonest likelihood, in three passes over the rows instead of ten."""
    residual, scale = value - fn.loc, compact(fn.scale)
    count = residual.numel()
    if scale.numel() == 1:
        scale = total(scale)
        squares = total(residual * residual) / (scale * scale)
        return -0.5 * squares - count * (scale.log() + LOG_SQRT_2PI)
    repeats = count / max(scale.numel(), 1)
    return (
        -0.5 * total((residual / scale).square())
        - repeats * total(scale.log())
        - count * LOG_SQRT_2PI
    )


def checks_needed(visit: Visit) -> list[str]:
    """The bounded parameters, and "value" for a support, that move with the latents.

    Outside their range torch's formulas can be finite and wrong, so `is_valid` must see them.
    The visit must come from a run whose latents required gradients.
    """
    fn = base_distribution(visit.fn)
    if visit.role == "deterministic" or any(mask is False for mask in masks(visit)):
        return []
    names = [
        name
        for name, constraint in getattr(fn, "arg_constraints", {}).items()
        if (_bounds(constraint) or constraint is constraints.simplex)
        and getattr(vars(fn).get(name), "requires_grad", False)
    ]
    with suppress(NotImplementedError):
        bounds = _bounds(true_constraint(fn)) if visit.role == "observed" else []
        names += ["value"] * any(getattr(bound, "requires_grad", False) for bound in bounds)
    return names


def is_valid(visit: Visit, name: str) -> Tensor:
    fn = base_distribution(visit.fn)
    if name == "value":
        inside: Tensor = true_constraint(fn).check(visit.value)
    else:
        # NaN is a failure of the model, which is counted apart from a deliberate constraint.
        parameter = compact(vars(fn)[name])
        if fn.arg_constraints[name] is constraints.simplex:  # its sum is subject to rounding
            inside = ~(parameter < 0).any(-1)
        else:
            inside = fn.arg_constraints[name].check(parameter) | parameter.isnan()
    for mask in masks(visit):
        if isinstance(mask, Tensor):
            inside = inside | ~mask.reshape(mask.shape + (1,) * len(fn.event_shape))
    return inside.all()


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


def _bounds(constraint: Any) -> list[Any]:
    return [
        getattr(constraint, e) for e in ("lower_bound", "upper_bound") if hasattr(constraint, e)
    ]
