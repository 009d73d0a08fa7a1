"""Reference distributions Ψ, seen on the unconstrained line y = T⁻¹(x)."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

from . import normal
from .arrays import Array, namespace


class Quantile(NamedTuple):
    """A point y, the reference's log density there, and that log density's derivative."""

    value: Array
    log_pdf: Array
    score: Array


class Reference(ABC):
    @property
    def takes_numpy(self) -> bool:
        return type(self) in (NormalReference, ExponentialReference, BetaReference)

    @abstractmethod
    def quantile(self, log_tail: Array, is_lower: Array) -> Quantile:
        """The point that leaves mass exp(log_tail) ≤ ½ below it (`is_lower`) or above it."""


@dataclass(frozen=True)
class NormalReference(Reference):
    def quantile(self, log_tail: Array, is_lower: Array) -> Quantile:
        below = normal.quantile_of_log(log_tail)
        y = namespace(below).where(is_lower, below, -below)
        return Quantile(y, normal.log_pdf(y), -y)

    def __str__(self) -> str:
        return "Normal(0, 1)"


@dataclass(frozen=True)
class ExponentialReference(Reference):
    """Exp(1), with y = log x."""

    def quantile(self, log_tail: Array, is_lower: Array) -> Quantile:
        xp = namespace(log_tail)
        # x/p has reached its limit of 1 long before the clip, so the clip loses nothing.
        minus_p = -xp.exp(xp.clip(log_tail, min=-60.0))
        below = log_tail + xp.log(xp.log1p(minus_p) / minus_p)
        x = xp.exp(y := xp.where(is_lower, below, xp.log(-log_tail)))
        return Quantile(y, y - x, 1 - x)

    def __str__(self) -> str:
        return "Exp(1)"


@dataclass(frozen=True)
class BetaReference(Reference):
    """Beta(2, 2), with y = logit x."""

    def quantile(self, log_tail: Array, is_lower: Array) -> Quantile:
        xp = namespace(log_tail)
        # x/√p has reached its limit of 1/√3 long before the clip.
        root = xp.exp(xp.clip(0.5 * log_tail, min=-60.0))
        angle = (2 / 3) * xp.arcsin(root)
        x = xp.sin(angle / 2) ** 2 + math.sqrt(0.75) * xp.sin(angle)
        log_x, log_field = 0.5 * log_tail + xp.log(x / root), xp.log1p(-x)
        sign = 2.0 * xp.cast(is_lower, x.dtype) - 1
        log_pdf = math.log(6) + 2 * (log_x + log_field)
        return Quantile(sign * (log_x - log_field), log_pdf, sign * (2 - 4 * x))

    def __str__(self) -> str:
        return "Beta(2, 2)"


@dataclass(frozen=True)
class Mirrored(Reference):
    """The reference of −y, so that sites with an upper bound still rise with z."""

    base: Reference

    def quantile(self, log_tail: Array, is_lower: Array) -> Quantile:
        y, log_pdf, score = self.base.quantile(log_tail, ~is_lower)
        return Quantile(-y, log_pdf, -score)

    def __str__(self) -> str:
        return str(self.base)


@dataclass(frozen=True)
class Rescaled(Reference):
    """The reference of loc + scale·y."""

    base: Reference
    loc: float
    scale: float
    name: str

    def quantile(self, log_tail: Array, is_lower: Array) -> Quantile:
        y, log_pdf, score = self.base.quantile(log_tail, is_lower)
        return Quantile(
            self.loc + self.scale * y, log_pdf - math.log(self.scale), score / self.scale
        )

    def __str__(self) -> str:
        return self.name
