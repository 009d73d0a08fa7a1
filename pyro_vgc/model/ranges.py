"""Whether a run keeps every parameter within its range, and all data within their support.

Outside them torch's formulas can be finite and wrong. Its own validation cannot be batched.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.distributions.utils import lazy_property

from .constraints import true_constraint
from .density import unmasked
from .leniency import is_exempt
from .program import Visit, base_distribution
from .supports import compact, is_batched

_DATA = "value"
# Fewer entries are as soon checked one by one.
_MANY = 32


class Range(NamedTuple):
    """A bounded parameter, or the data, of the distribution that `path` leads to from a site's."""

    site: str
    path: tuple[str | int, ...]
    name: str

    def _owner(self, visit: Visit) -> Any:
        fn = base_distribution(visit.fn)
        for step in self.path:
            fn = visit.sources[step] if isinstance(step, int) else getattr(fn, step)
        return fn

    def read(self, visit: Visit) -> "Bounded":
        fn = self._owner(visit)
        if self.name == _DATA:
            return Bounded(fn, visit.value, _innermost(true_constraint(fn)))
        constraint = _innermost(_declared(fn)[self.name])
        return Bounded(fn, compact(getattr(fn, self.name)), constraint)

    def describe(self, visit: Visit) -> str:
        family = type(self._owner(visit)).__name__
        return f"the {self.name} of the {family} distribution at site {self.site!r}"


class Bounded(NamedTuple):
    fn: Any
    value: Tensor
    constraint: Any

    @property
    def tensors(self) -> list[Tensor]:
        return [x for x in (self.value, *_bounds(self.constraint)) if isinstance(x, Tensor)]

    def _extremes(self) -> Tensor:
        """The entries that decide whether all are within bounds. One pass finds each."""
        value, constraint = self.value, self.constraint
        is_plain = _bounds(constraint) and len(self.tensors) == 1 and is_batched(value)
        if not is_plain or value.numel() < _MANY:
            return value
        ends = {"lower_bound": value.amin, "upper_bound": value.amax}
        return torch.stack([find() for end, find in ends.items() if hasattr(constraint, end)])

    def holds(self, visit: Visit) -> Tensor:
        """NaN passes: it is a failure of the model, which is counted apart from a constraint."""
        if not isinstance(unmasked(visit), Tensor):
            return _inside(self._extremes(), self.constraint).all()
        return self.inside(visit).all()

    def inside(self, visit: Visit) -> Tensor:
        """Entry by entry. Those that are masked pass."""
        inside = _inside(self.value, self.constraint)
        if not isinstance(shown := unmasked(visit), Tensor):
            return inside
        batch_shape = base_distribution(visit.fn).batch_shape
        own = max(0, len(self.fn.batch_shape) - len(batch_shape))
        for _ in range(own + max(0, inside.dim() - len(self.fn.batch_shape))):
            inside = inside.all(-1)
        with suppress(RuntimeError):  # a part of the distribution may have another shape
            inside = inside | ~shown
        return inside


def ranges_of(visit: Visit) -> Iterator[Range]:
    """Those of the site's distribution, of its parts, and of what a factor was made from."""
    if visit.role == "deterministic" or unmasked(visit) is False:
        return
    base = base_distribution(visit.fn)
    yield from _within(visit.name, base, ())
    for index, source in enumerate(visit.sources):
        yield from _within(visit.name, source, (index,))
    if (data := _data_range(visit)) and not _moves_with_states(visit, data):
        yield data


def possible_states(visit: Visit) -> Tensor | None:
    """For each batch element under enumeration, whether the data lie in that state's support."""
    if not (data := _data_range(visit)) or not _moves_with_states(visit, data):
        return None
    inside = data.read(visit).inside(visit)
    events = len(visit.fn.event_shape)
    return inside.flatten(-events).all(-1) if events else inside


def _data_range(visit: Visit) -> Range | None:
    base = base_distribution(visit.fn)
    with suppress(NotImplementedError):
        if visit.role == "observed" and not is_exempt(base):
            return (
                Range(visit.name, (), _DATA) if _bounds(_innermost(true_constraint(base))) else None
            )
    return None


def _moves_with_states(visit: Visit, data: Range) -> bool:
    dims = [dim - len(visit.fn.event_shape) for dim in visit.message["infer"].get("_dim_to_id", ())]
    bounds = [compact(bound) for bound in data.read(visit).tensors[1:]] if dims else []
    return any(own.dim() >= -dim and own.shape[dim] > 1 for own in bounds for dim in dims)


def _within(site: str, fn: Any, path: tuple[str | int, ...]) -> Iterator[Range]:
    if is_exempt(fn) and not path:
        return
    for name, constraint in _declared(fn).items():
        is_derived = name not in vars(fn) and _is_lazy(fn, name)
        is_bounded = _bounds(inner := _innermost(constraint)) or type(inner) in _SHAPED
        if is_bounded and not is_derived and isinstance(getattr(fn, name, None), Tensor):
            yield Range(site, path, name)
    for name, part in list(vars(fn).items()):
        # What a distribution has cached for its sampler need not be valid.
        if isinstance(part, Distribution) and not _is_lazy(fn, name):
            yield from _within(site, part, (*path, name))


def _is_lazy(fn: Any, name: str) -> bool:
    return isinstance(getattr(type(fn), name, None), lazy_property)


def _declared(fn: Any) -> dict[str, Any]:
    """With the temperature, whose range the relaxed distributions leave unsaid."""
    try:
        declared = dict(fn.arg_constraints)
    except (NotImplementedError, AttributeError):
        return {}
    return {"temperature": constraints.positive, **declared}


def _innermost(constraint: Any) -> Any:
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return constraint


def _bounds(constraint: Any) -> list[Any]:
    ends = ("lower_bound", "upper_bound")
    return [getattr(constraint, end) for end in ends if hasattr(constraint, end)]


def _diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


# Where each fails. Sums and symmetry are subject to rounding, and a factorisation fails by itself.
_SHAPED: dict[type, Any] = {
    type(constraints.simplex): lambda value: value < 0,
    type(constraints.lower_cholesky): lambda value: _diagonal(value) <= 0,
    type(constraints.corr_cholesky): lambda value: _diagonal(value) <= 0,
}


def _inside(value: Tensor, constraint: Any) -> Tensor:
    if type(constraint) in _SHAPED:
        return ~_SHAPED[type(constraint)](value)
    if constraint.is_discrete:  # a count that is a continuous latent is the user's choice
        lower, upper = (getattr(constraint, e, None) for e in ("lower_bound", "upper_bound"))
        lower, upper = -torch.inf if lower is None else lower, torch.inf if upper is None else upper
        constraint = constraints.interval(lower, upper)
    inside: Tensor = constraint.check(value) | value.isnan()
    return inside
