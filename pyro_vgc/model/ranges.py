"""Whether a run keeps every parameter within its range, and all data within their support.

Outside them torch's formulas can be finite and wrong. Its own validation cannot be batched.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from pyro.distributions import MaskedMixture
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
        value, parent = getattr(fn, self.name), self._replace(path=self.path[:-1])._owner(visit)
        if not (self.path and isinstance(parent, MaskedMixture)):
            return Bounded(fn, compact(value), constraint)
        # NaN passes, as must an entry that the other component serves.
        mask: Any = parent.mask
        is_used = mask if self.path[-1] == "component1" else ~mask
        is_used = is_used.reshape(is_used.shape + (1,) * (value.dim() - len(fn.batch_shape)))
        return Bounded(fn, value.where(is_used, torch.nan), constraint)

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
        if not isinstance(shown := unmasked(visit), Tensor):
            return _inside(self.value, self.constraint)
        inside = self.by_batch(visit)
        with suppress(RuntimeError):  # a part of the distribution may have another shape
            inside = inside | ~shown
        return inside

    def by_batch(self, visit: Visit) -> Tensor:
        """For each batch element of the site's innermost distribution."""
        inside = _inside(self.value, self.constraint)
        own = max(0, len(self.fn.batch_shape) - len(base_distribution(visit.fn).batch_shape))
        is_data = self.value is visit.message["value"]
        extra = len(self.fn.event_shape) if is_data else inside.dim() - len(self.fn.batch_shape)
        for _ in range(own + max(0, extra)):
            inside = inside.all(-1)
        return inside


def ranges_of(visit: Visit) -> Iterator[Range]:
    """Those of the site's distribution, of its parts, and of what a factor was made from.

    One that moves with an enumerated site rules out states, and not the whole point.
    """
    return (own for own in _all_ranges(visit) if not _moves_with_states(visit, own))


def possible_states(visit: Visit) -> Tensor | None:
    """For each batch element under enumeration, whether it is within that state's ranges."""
    if not visit.message["infer"].get("_dim_to_id"):
        return None
    return _possible(visit, (own for own in _all_ranges(visit) if _moves_with_states(visit, own)))


def with_walls(terms: Tensor, visit: Visit) -> Tensor:
    """Terms of a site, with −inf for data outside its support, where torch's can be finite."""
    inside = _possible(visit, (own for own in ranges_of(visit) if own.name == _DATA))
    return terms if inside is None else terms.where(inside, -torch.inf)


def _possible(visit: Visit, ranges: Iterable[Range]) -> Tensor | None:
    """None if all are, whatever the latents."""
    found, base = None, base_distribution(visit.fn)
    for own in ranges:
        inside = own.read(visit).by_batch(visit) | ~torch.as_tensor(unmasked(visit))
        if is_batched(inside) or not inside.all():
            for _ in range(min(inside.dim(), len(visit.fn.event_shape) - len(base.event_shape))):
                inside = inside.all(-1)
            found = inside if found is None else found & inside
    return found


def _all_ranges(visit: Visit) -> Iterator[Range]:
    if visit.role == "deterministic" or unmasked(visit) is False:
        return
    base = base_distribution(visit.fn)
    yield from _within(visit.name, base, ())
    for index, source in enumerate(visit.sources):
        yield from _within(visit.name, source, (index,))
    with suppress(NotImplementedError):
        if (
            visit.role == "observed"
            and not is_exempt(base)
            and _bounds(_innermost(true_constraint(base)))
        ):
            yield Range(visit.name, (), _DATA)


def _moves_with_states(visit: Visit, own: Range) -> bool:
    if not (dims := visit.message["infer"].get("_dim_to_id")):
        return False
    bounded, fn = own.read(visit), visit.fn
    events = len(fn.event_shape) - len(base_distribution(fn).event_shape)
    if own.name == _DATA:
        extra = events + len(bounded.fn.event_shape)
    else:
        extra = events + bounded.value.dim() - len(base_distribution(fn).batch_shape)
    shapes = [compact(tensor).shape for tensor in bounded.tensors]
    places = [dim - max(extra, 0) for dim in dims]
    return any(len(shape) >= -at and shape[at] > 1 for shape in shapes for at in places)


def _within(site: str, fn: Any, path: tuple[str | int, ...]) -> Iterator[Range]:
    # A masked mixture exempts its components itself.
    if is_exempt(fn) and path[-1:] not in [("component0",), ("component1",)]:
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
