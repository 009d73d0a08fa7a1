"""Where a distribution really lives, for those whose `support` says too much."""

import math
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import AffineTransform, ComposeTransform, constraints

from .program import base_distribution
from .supports import Circle, Support, compact, is_known, support_of


def latent_support(fn: Any) -> Support:
    base = base_distribution(fn)
    if isinstance(base, dist.VonMises):  # periodic, so one turn must do for the whole line
        return Circle(compact(base.loc - math.pi), compact(base.loc + math.pi))
    return support_of(true_constraint(base))


def true_constraint(fn: Any) -> Any:
    """torch gives a shifted Exponential the whole line, and a finite density all along it."""
    if type(fn) not in (dist.TransformedDistribution, torch.distributions.TransformedDistribution):
        return fn.support
    steps = [
        s for t in fn.transforms for s in (t.parts if isinstance(t, ComposeTransform) else [t])
    ]
    base = true_constraint(base_distribution(fn.base_dist))
    lower, upper = _ends(base)
    if base.event_dim:
        return fn.support
    for step in steps:
        if lower is None and upper is None and not isinstance(step, AffineTransform):
            lower, upper = _ends(step.codomain)
            continue
        sign = _sign(step)
        if sign is None:
            return fn.support
        ends = [
            None if end is None else step(torch.as_tensor(end, dtype=_dtype(end)))
            for end in (lower, upper)
        ]
        pairs = zip(ends[::sign], _ends(step.codomain), strict=True)
        lower, upper = (limit if end is None else end for end, limit in pairs)
    if lower is None:
        return fn.support if upper is None else constraints.less_than(upper)
    return (
        constraints.greater_than_eq(lower) if upper is None else constraints.interval(lower, upper)
    )


def _dtype(end: Any) -> torch.dtype:
    return end.dtype if isinstance(end, Tensor) else torch.get_default_dtype()


def _ends(constraint: Any) -> tuple[Any, Any]:
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return getattr(constraint, "lower_bound", None), getattr(constraint, "upper_bound", None)


def _sign(step: Any) -> int | None:
    """+1 or −1 for a map that is elementwise and monotone. A latent scale is taken as positive."""
    if step.domain.event_dim and not isinstance(step, AffineTransform):
        return None
    try:
        sign = step.sign
    except NotImplementedError:
        return None
    if isinstance(sign, Tensor) and not is_known(sign):
        return 1
    sign = torch.as_tensor(sign)
    return 1 if (sign > 0).all() else -1 if (sign < 0).all() else None
