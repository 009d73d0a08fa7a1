"""Supports, each with its bijection T from unconstrained values."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from pyro.distributions import constraints
from torch import Tensor
from torch.distributions import Transform, biject_to
from torch.nn.functional import logsigmoid, pad

Bound = Tensor | float


class Support(ABC):
    """T acts on the last `event_dim` dimensions; where that is 0, it is increasing."""

    kind: ClassVar[str] = "other"
    event_dim: int = 0

    @abstractmethod
    def constrain(self, free: Tensor) -> tuple[Tensor, Tensor]:
        """x = T(y) and log |det T′(y)|."""

    @abstractmethod
    def unconstrain(self, value: Tensor) -> Tensor:
        """T⁻¹(x); not finite outside the support."""

    def free_shape(self, shape: torch.Size) -> torch.Size:
        return shape

    @property
    def bounds(self) -> tuple[Bound, ...]:
        return ()

    @property
    def is_elementwise(self) -> bool:
        return self.kind != "other"

    @property
    def is_increasing(self) -> bool:
        return self.is_elementwise

    @property
    def label(self) -> str:
        return self.kind


class Real(Support):
    kind = "real"

    def constrain(self, free: Tensor) -> tuple[Tensor, Tensor]:
        return free, torch.zeros_like(free)

    def unconstrain(self, value: Tensor) -> Tensor:
        return value


@dataclass
class Above(Support):
    lower: Bound
    kind = "above"

    def constrain(self, free: Tensor) -> tuple[Tensor, Tensor]:
        return _inside(_plus(self.lower, free.exp()), self.lower, 1), free

    def unconstrain(self, value: Tensor) -> Tensor:
        return (value - self.lower).log()

    @property
    def bounds(self) -> tuple[Bound, ...]:
        return (self.lower,)

    @property
    def label(self) -> str:
        return f"({_shown(self.lower, 'low')}, inf)"


@dataclass
class Below(Support):
    upper: Bound
    kind = "below"

    def constrain(self, free: Tensor) -> tuple[Tensor, Tensor]:
        return _inside(self.upper - (-free).exp(), self.upper, -1), -free

    def unconstrain(self, value: Tensor) -> Tensor:
        return -(self.upper - value).log()

    @property
    def bounds(self) -> tuple[Bound, ...]:
        return (self.upper,)

    @property
    def label(self) -> str:
        return f"(-inf, {_shown(self.upper, 'high')})"


@dataclass
class Interval(Support):
    lower: Bound
    upper: Bound
    kind = "interval"

    def constrain(self, free: Tensor) -> tuple[Tensor, Tensor]:
        width = self.upper - self.lower
        value = _plus(self.lower, width * free.sigmoid())
        log_width = width.log() if isinstance(width, Tensor) else math.log(width)
        log_jacobian = _plus(log_width, 2 * logsigmoid(free) - free)
        return _inside(_inside(value, self.lower, 1), self.upper, -1), log_jacobian

    def unconstrain(self, value: Tensor) -> Tensor:
        return (value - self.lower).log() - (self.upper - value).log()

    @property
    def bounds(self) -> tuple[Bound, ...]:
        return (self.lower, self.upper)

    @property
    def label(self) -> str:
        return f"({_shown(self.lower, 'low')}, {_shown(self.upper, 'high')})"


@dataclass
class Circle(Interval):
    """One turn, whose two ends meet. The coordinate runs from a cut that is `turn` further on."""

    turn: Tensor | None = None

    def constrain(self, free: Tensor) -> tuple[Tensor, Tensor]:
        value, log_jacobian = super().constrain(free)
        return self._turned(value, 1), log_jacobian

    def unconstrain(self, value: Tensor) -> Tensor:
        inside = (self.lower < value) & (value < self.upper)
        return super().unconstrain(torch.where(inside, self._turned(value, -1), value))

    def _turned(self, value: Tensor, sign: int) -> Tensor:
        if self.turn is None:
            return value
        value = self.lower + (value - self.lower + sign * self.turn.to(value)) % math.tau
        return _inside(_inside(value, self.lower, 1), self.upper, -1)

    @property
    def is_increasing(self) -> bool:
        return self.turn is None


@dataclass
class Between(Support):
    """Each entry is real, on a half line or in an interval, as its own bounds are finite or not."""

    lower: Tensor
    upper: Tensor
    label = "bounded entry by entry"

    def _cases(self) -> tuple[Tensor, Tensor, Interval, Above, Below]:
        has_lower, has_upper = self.lower.isfinite(), self.upper.isfinite()
        lower, upper = self.lower.where(has_lower, 0.0), self.upper.where(has_upper, 0.0)
        both = Interval(lower, upper.where(has_lower & has_upper, lower + lower.abs() + 1))
        return has_lower, has_upper, both, Above(lower), Below(upper)

    def constrain(self, free: Tensor) -> tuple[Tensor, Tensor]:
        has_lower, has_upper, both, above, below = self._cases()
        found = Real().constrain(free)
        for case, applies in (
            (above, has_lower),
            (below, has_upper),
            (both, has_lower & has_upper),
        ):
            value, log_jacobian = case.constrain(free.where(applies, 0.0))
            found = value.where(applies, found[0]), log_jacobian.where(applies, found[1])
        return found

    def unconstrain(self, value: Tensor) -> Tensor:
        has_lower, has_upper, both, above, below = self._cases()
        free = value
        for case, applies in (
            (above, has_lower),
            (below, has_upper),
            (both, has_lower & has_upper),
        ):
            free = case.unconstrain(value).where(applies, free)
        return free


class Bijected(Support):
    """Any support that Pyro can biject."""

    def __init__(self, transform: Transform, name: str) -> None:
        self.transform, self.name = transform, name
        self.event_dim = transform.codomain.event_dim

    def constrain(self, free: Tensor) -> tuple[Tensor, Tensor]:
        value = self.transform(free)
        return value, self.transform.log_abs_det_jacobian(free, value)

    def unconstrain(self, value: Tensor) -> Tensor:
        return self.transform.inv(value)

    def free_shape(self, shape: torch.Size) -> torch.Size:
        return torch.Size(self.transform.inverse_shape(shape))

    @property
    def label(self) -> str:
        return self.name


class Simplex(Support):
    """Pyro's stick breaking, in logarithms: sparse Dirichlets need entries far below epsilon."""

    event_dim = 1
    label = "simplex"

    def constrain(self, free: Tensor) -> tuple[Tensor, Tensor]:
        log_value = self.log_entries(free)
        return log_value.exp().clamp(min=torch.finfo(free.dtype).tiny), log_value.sum(-1)

    def unconstrain(self, value: Tensor) -> Tensor:
        rest = value.flip(-1).cumsum(-1).flip(-1)[..., 1:]
        return value[..., :-1].log() - rest.log() + self._log_remaining(rest)

    @classmethod
    def log_entries(cls, free: Tensor) -> Tensor:
        logits = free - cls._log_remaining(free)
        return pad(logsigmoid(logits), (0, 1)) + pad(logsigmoid(-logits).cumsum(-1), (1, 0))

    @classmethod
    def from_logs(cls, logs: Tensor) -> Tensor:
        rest = logs.flip(-1).logcumsumexp(-1).flip(-1)[..., 1:]
        return logs[..., :-1] - rest + cls._log_remaining(rest)

    @staticmethod
    def _log_remaining(free: Tensor) -> Tensor:
        return torch.arange(free.shape[-1], 0, -1, dtype=free.dtype, device=free.device).log()

    def free_shape(self, shape: torch.Size) -> torch.Size:
        return torch.Size([*shape[:-1], shape[-1] - 1])


@dataclass
class Triangular(Support):
    """Cholesky factors L or, if `squared`, positive definite matrices LLᵀ.

    Row i of L is exp(y_ii) times (y_i1, ..., 1), so that only the diagonal carries units.
    """

    squared: bool
    event_dim = 2

    def constrain(self, free: Tensor) -> tuple[Tensor, Tensor]:
        size = math.isqrt(2 * int(free.shape[-1]))
        log_diagonal, below = free.split([size, free.shape[-1] - size], -1)
        row = torch.arange(size, device=free.device)
        # Entry 0 of the padded vector is a zero, for everything on or above the diagonal.
        position = ((row * (row - 1) // 2)[:, None] + row + 1).tril(-1)
        unit = pad(below, (1, 0))[..., position] + (row[:, None] == row)
        factor = log_diagonal.exp()[..., None] * unit
        if not self.squared:
            return factor, (log_diagonal * (row + 1)).sum(-1)
        return factor @ factor.mT, (size + 1) * log_diagonal.sum(-1) + size * math.log(2)

    def unconstrain(self, value: Tensor) -> Tensor:
        if self.squared:
            value, failed = torch.linalg.cholesky_ex(value)
            value = torch.where(failed[..., None, None] > 0, torch.nan, value)
        diagonal = value.diagonal(dim1=-2, dim2=-1)
        rows, columns = torch.tril_indices(
            value.shape[-1], value.shape[-1], -1, device=value.device
        )
        return torch.cat([diagonal.log(), (value / diagonal[..., None])[..., rows, columns]], -1)

    def free_shape(self, shape: torch.Size) -> torch.Size:
        return torch.Size([*shape[:-2], shape[-1] * (shape[-1] + 1) // 2])

    @property
    def label(self) -> str:
        return "positive_definite" if self.squared else "lower_cholesky"


_NAMED = (
    "simplex",
    "positive_definite",
    "lower_cholesky",
    "corr_cholesky",
    "corr_matrix",
    "ordered_vector",
    "positive_ordered_vector",
)
_NAME_OF = {type(getattr(constraints, name)): name for name in _NAMED}
_BOUNDED: dict[str, Any] = {"real": Real, "above": Above, "below": Below, "interval": Interval}


class Shifting(torch.distributions.constraints.interval):
    """An interval of which the latents decide which ends are infinite."""


def support_of(constraint: Any, kind: str | None = None) -> Support:
    """The support for a constraint. Raises NotImplementedError if it has no bijection.

    Bounds off the CPU are not read if the `kind` that they had before says which are finite.
    """
    if isinstance(constraint, Support):
        return constraint
    mixed = []  # the dimensions that run over a mixture's components
    while hasattr(constraint, "base_constraint"):
        if not isinstance(constraint, constraints.independent):
            mixed.append(-1 - constraint.event_dim)
        constraint = constraint.base_constraint
    if isinstance(constraint, type(constraints.real)):
        return Real()
    lower, upper = (getattr(constraint, end, None) for end in ("lower_bound", "upper_bound"))
    if lower is None and upper is None:
        name = _NAME_OF.get(type(constraint))
        if name in ("positive_definite", "lower_cholesky"):
            return Triangular(squared=name == "positive_definite")
        if name == "simplex":
            return Simplex()
        return Bijected(biject_to(constraint), name or type(constraint).__name__.strip("_"))
    for dim in mixed:
        lower, upper = _hull(lower, dim, torch.amin), _hull(upper, dim, torch.amax)
    bounds: list[Any] = [compact(b) if isinstance(b, Tensor) else b for b in (lower, upper)]
    if kind in _BOUNDED and any(isinstance(b, Tensor) and not b.is_cpu for b in bounds):
        has_lower: bool | None = lower is not None and kind in ("above", "interval")
        has_upper: bool | None = upper is not None and kind in ("below", "interval")
    else:
        has_lower, has_upper = map(_is_finite, bounds)
    if has_lower is None or has_upper is None or isinstance(constraint, Shifting):
        like = next(bound for bound in bounds if isinstance(bound, Tensor))
        ends = zip(bounds, (-math.inf, math.inf), strict=True)
        return Between(*(torch.as_tensor(e if b is None else b).to(like) for b, e in ends))
    if has_lower:
        return Interval(*bounds) if has_upper else Above(bounds[0])
    return Below(bounds[1]) if has_upper else Real()


def restore_support(kind: str, label: str, bounds: list[Bound]) -> Support | None:
    """The support with this description, or None for one that only its model can give."""
    if kind in _BOUNDED:
        support: Support = _BOUNDED[kind](*bounds)
        return support
    return support_of(getattr(constraints, label)) if label in _NAMED else None


def compact(tensor: Tensor) -> Tensor:
    """Undo `expand`: dimensions that only repeat get size 1."""
    for dim, (size, stride) in enumerate(zip(tensor.shape, tensor.stride(), strict=True)):
        if stride == 0 and size > 1:
            tensor = tensor.narrow(dim, 0, 1)
    return tensor


def _hull(bound: Any, dim: int, extreme: Any) -> Any:
    return extreme(bound, dim) if isinstance(bound, Tensor) and bound.dim() >= -dim else bound


def is_batched(value: Any) -> bool:
    """Under `vmap`, whether it depends on the draw in any way, be it only through a comparison."""
    if not isinstance(value, Tensor):
        return False
    try:
        return bool(torch._C._functorch.is_batchedtensor(value))
    except AttributeError:  # it is private, and may be renamed
        return repr(value).startswith("BatchedTensor")


def is_known(tensor: Tensor) -> bool:
    """False for a tensor that comes from a latent, whose value `vmap` would forbid a look at."""
    return not (is_batched(tensor) or tensor.requires_grad)


def _is_finite(bound: Bound | None) -> bool | None:
    """None if only some entries are."""
    if not isinstance(bound, Tensor):
        return bound is not None and math.isfinite(bound)
    if is_batched(bound):
        return True
    infinite = bound.isinf()
    if infinite.any() and not infinite.all():
        return None
    return not infinite.any() or not infinite.numel()


def _plus(offset: Bound, value: Tensor) -> Tensor:
    return value if not isinstance(offset, Tensor) and offset == 0 else offset + value


def _inside(value: Tensor, bound: Bound, side: int) -> Tensor:
    """Keep rounding from putting a value on its bound, where densities are often infinite."""
    info = torch.finfo(value.dtype)
    size = bound.detach().abs() if isinstance(bound, Tensor) else abs(bound)
    edge: Any = bound + side * (size * info.eps + info.tiny)
    return value.clamp(min=edge) if side > 0 else value.clamp(max=edge)


def _shown(bound: Bound, otherwise: str) -> str:
    values = torch.as_tensor(bound).detach().unique()
    return f"{float(values):g}" if len(values) == 1 else otherwise
