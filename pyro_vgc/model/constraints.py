"""Where a distribution really lives, for those whose `support` says too much."""

import math
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import (
    AffineTransform,
    ComposeTransform,
    MixtureSameFamily,
    TransformedDistribution,
    constraints,
)

from ..family.arrays import tensor_of
from .program import base_distribution
from .supports import Between, Circle, Shifting, Support, compact, is_known, support_of

_HAS_PLAIN_MIXTURES = not hasattr(constraints, "MixtureSameFamilyConstraint")


class _OfComponents(constraints.Constraint):
    """Older torch gives a mixture its components' support, with their extra dimension."""

    def __init__(self, base_constraint: Any) -> None:
        self.base_constraint = base_constraint

    @property
    def is_discrete(self) -> bool:  # type: ignore[override]
        return bool(self.base_constraint.is_discrete)

    @property
    def event_dim(self) -> int:  # type: ignore[override]
        return int(self.base_constraint.event_dim)

    def check(self, value: Tensor) -> Tensor:
        inside: Tensor = self.base_constraint.check(value.unsqueeze(-1 - self.event_dim)).any(-1)
        return inside


def latent_support(fn: Any, kind: str | None = None) -> Support:
    base = base_distribution(fn)
    if isinstance(base, dist.VonMises):  # periodic, so one turn must do for the whole line
        return Circle(compact(base.loc - math.pi), compact(base.loc + math.pi))
    return support_of(true_constraint(base), kind)


def true_constraint(fn: Any) -> Any:
    """torch gives a shifted Exponential the whole line, and a finite density all along it."""
    if isinstance(fn, MixtureSameFamily) and _HAS_PLAIN_MIXTURES:
        return _OfComponents(fn.component_distribution.support)
    if getattr(type(fn), "support", None) is not TransformedDistribution.support:
        return fn.support
    steps = [
        s for t in fn.transforms for s in (t.parts if isinstance(t, ComposeTransform) else [t])
    ]
    base = true_constraint(base_distribution(fn.base_dist))
    lower, upper = _ends(base)
    if base.event_dim:
        return fn.support
    is_shifting = isinstance(base, Shifting)
    for step in steps:
        if lower is None and upper is None and not isinstance(step, AffineTransform):
            lower, upper = _ends(step.codomain)
            continue
        sign = _sign(step)
        if sign is None:
            return fn.support
        if isinstance(sign, Tensor) and (lower is not None or upper is not None):
            is_shifting |= lower is None or upper is None
            lower, upper = _image_by_entry(step, sign, lower, upper)
        elif is_shifting:
            lower, upper = _image_by_entry(step, tensor_of(sign).to(lower), lower, upper)
        elif not isinstance(sign, Tensor):
            ends = [
                None if end is None else step(tensor_of(end).to(_dtype(end)))
                for end in (lower, upper)
            ]
            pairs = zip(ends[::sign], _ends(step.codomain), strict=True)
            lower, upper = (limit if end is None else end for end, limit in pairs)
    if is_shifting:
        return Shifting(lower, upper)
    if lower is None:
        return fn.support if upper is None else constraints.less_than(upper)
    return (
        constraints.greater_than_eq(lower) if upper is None else constraints.interval(lower, upper)
    )


def _image_by_entry(step: Any, sign: Tensor, lower: Any, upper: Any) -> tuple[Tensor, Tensor]:
    """Of ends that may be infinite, under a map whose direction may differ from entry to entry."""
    floor, ceiling = (
        tensor_of(side * math.inf if limit is None else limit).to(sign)
        for limit, side in zip(_ends(step.codomain), (-1, 1), strict=True)
    )
    images = []
    for end, side in ((lower, -1), (upper, 1)):
        end = tensor_of(side * math.inf if end is None else end).to(sign)
        limit = torch.where(side * sign > 0, ceiling, floor)
        images.append(step(end.where(end.isfinite(), 1.0)).where(end.isfinite(), limit))
    return images[0].where(sign > 0, images[1]), images[1].where(sign > 0, images[0])


def _dtype(end: Any) -> torch.dtype:
    return end.dtype if isinstance(end, Tensor) else torch.get_default_dtype()


def _ends(constraint: Any) -> tuple[Any, Any]:
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return getattr(constraint, "lower_bound", None), getattr(constraint, "upper_bound", None)


def _sign(step: Any) -> int | Tensor | None:
    """+1 or −1 for a map that is elementwise and monotone; a tensor if it is not plainly either."""
    if step.domain.event_dim and not isinstance(step, AffineTransform):
        return None
    try:
        sign = step.sign
    except NotImplementedError:
        return None
    if isinstance(sign, Tensor) and not is_known(sign):
        return sign
    sign = tensor_of(sign)
    return 1 if (sign > 0).all() else -1 if (sign < 0).all() else sign


def has_own_bounds(fn: Any) -> bool:
    """Whether the support is bounded, and is not the same for every distribution of the class."""
    base = base_distribution(fn)
    shared = getattr(type(base), "support", None)
    if isinstance(shared, constraints.Constraint) and not constraints.is_dependent(shared):
        return False
    support = latent_support(base)
    return bool(support.bounds) or isinstance(support, Between)
