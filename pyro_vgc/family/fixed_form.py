"""Margins and references made from a user's distribution, through its inverse CDF."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from scipy import special
from torch import Tensor, nn
from torch.distributions import Distribution, Exponential, Normal, biject_to, transform_to

from . import normal
from .margins import Margins, take
from .references import ExponentialReference, NormalReference, Quantile, Reference, Rescaled
from .warp import MarginMap, Warp

# An inverse CDF cannot be trusted as u nears 1. Beyond this normal score (a mass of 3e-7) the
# map continues along its tangent, which keeps it a smooth bijection with a known density.
_LAST_SCORE = 5.0
_MATCHING_STEPS = 60

# Inverse CDFs that torch lacks. They have no gradient, so they serve references only.
# They go by class name, since Pyro's InverseGamma is no subclass of torch's.
_SCIPY_QUANTILES: dict[str, Callable[[Any, Any], Any]] = {
    "Beta": lambda d, u: special.betaincinv(float(d.concentration1), float(d.concentration0), u),
    "Gamma": lambda d, u: special.gammaincinv(float(d.concentration), u) / float(d.rate),
    "InverseGamma": lambda d, u: float(d.rate) / special.gammainccinv(float(d.concentration), u),
    "StudentT": lambda d, u: float(d.loc) + float(d.scale) * special.stdtrit(float(d.df), u),
}


def parameters_of(distribution: Distribution) -> dict[str, Tensor]:
    """The parameters in the order of the constructor's arguments."""
    order = list(inspect.signature(type(distribution)).parameters)
    names = sorted(distribution.arg_constraints, key=lambda n: [*order, n].index(n))
    return {name: getattr(distribution, name) for name in names}


def rebuilt(distribution: Any, values: Mapping[str, Tensor]) -> Any:
    return type(distribution)(**values, validate_args=False)


def example_of(family: type[Any]) -> Distribution | None:
    """A member of the family, or None unless its inverse CDF can be differentiated."""
    try:
        with torch.enable_grad():
            free = torch.ones(
                len(family.arg_constraints), dtype=torch.float64, device="cpu", requires_grad=True
            )
            pairs = zip(family.arg_constraints.items(), free, strict=True)
            example = family(**{n: transform_to(c)(x) for (n, c), x in pairs}, validate_args=False)
            torch.autograd.grad(example.icdf(free.new_tensor(0.3)), free)
    except (NotImplementedError, TypeError, ValueError, RuntimeError, IndexError):
        return None
    return example


def reference_for(distribution: Distribution) -> Reference:
    """Ψ for a user's distribution: in closed form where it is a rescaled default."""
    if isinstance(distribution, Normal):
        loc, scale = float(distribution.loc), float(distribution.scale)
        return Rescaled(NormalReference(), loc, scale, describe(distribution))
    if isinstance(distribution, Exponential):
        loc = -math.log(float(distribution.rate))
        return Rescaled(ExponentialReference(), loc, 1.0, describe(distribution))
    return QuantileReference(distribution)


def describe(distribution: Distribution) -> str:
    values = [v.reshape(-1) for v in parameters_of(distribution).values()]
    shown = ", ".join(f"{float(v):g}" if len(v) == 1 else "..." for v in values)
    return f"{type(distribution).__name__}({shown})"


def quantile_warp(
    distribution: Distribution, icdf: Callable[[Tensor], Tensor], scores: Tensor
) -> Warp:
    """y = T⁻¹(F⁻¹(Φ(e))), where T maps the line onto the distribution's support."""
    to_support = biject_to(distribution.support)

    def log_pdf(y: Tensor) -> Tensor:
        x = to_support(y)
        return distribution.log_prob(x) + to_support.log_abs_det_jacobian(y, x)

    inner = scores.clamp(-_LAST_SCORE, _LAST_SCORE)
    y = to_support.inv(icdf(normal.cdf(inner)))
    log_slope = normal.log_pdf(inner) - log_pdf(y)
    slope = log_slope.exp()
    with torch.enable_grad():
        point = y.detach().requires_grad_()
        (score,) = torch.autograd.grad(log_pdf(point).sum(), point, retain_graph=True)
    convexity = torch.where(inner == scores, -inner - score * slope, 0.0).detach()
    return Warp(y + slope * (scores - inner), log_slope, convexity)


class QuantileReference(Reference):
    """Any scalar distribution with an inverse CDF, as Ψ."""

    def __init__(self, distribution: Distribution) -> None:
        values = parameters_of(distribution)
        wide = {name: v.detach().to("cpu", torch.float64) for name, v in values.items()}
        try:
            self.distribution = rebuilt(distribution, wide)
        except (TypeError, ValueError):  # not made from its parameters, as when transformed
            self.distribution = distribution

    def _icdf(self, level: Tensor) -> Tensor:
        for family in type(self.distribution).__mro__:
            if icdf := _SCIPY_QUANTILES.get(family.__name__):
                return torch.as_tensor(icdf(self.distribution, level.numpy()))
        return self.distribution.icdf(level)

    def quantile(self, log_tail: Tensor, is_lower: Tensor) -> Quantile:
        below = normal.quantile_of_log(log_tail)
        e = torch.where(is_lower, below, -below)
        warp = quantile_warp(self.distribution, self._icdf, e.to("cpu", torch.float64))
        y, log_slope, convexity = (field.to(e) for field in warp)
        return Quantile(y, normal.log_pdf(e) - log_slope, -(e + convexity) / log_slope.exp())

    def __str__(self) -> str:
        return describe(self.distribution)


@dataclass
class QuantileMap(MarginMap):
    distribution: Distribution
    sign: int

    def __call__(self, scores: Tensor) -> Warp:
        wide = self.sign * scores.to(normal.widest_dtype(scores.device))
        value, log_slope, convexity = quantile_warp(self.distribution, self.distribution.icdf, wide)
        return Warp(
            *(t.to(scores.dtype) for t in (self.sign * value, log_slope, self.sign * convexity))
        )

    def select(self, columns: Tensor) -> MarginMap:
        values = {name: value[columns] for name, value in parameters_of(self.distribution).items()}
        return QuantileMap(rebuilt(self.distribution, values), self.sign)


class FixedFormMargins(Margins):
    """Margins from one parametric family, each coordinate with its own parameters.

    `initial` gives the starting parameters; without it they are matched to the start.
    `sign` is −1 for a site with an upper bound, where the family describes the distance to it.
    """

    origin: Tensor
    gain: Tensor

    def __init__(
        self, size: int, family: type[Any], initial: Mapping[str, Tensor] | None, sign: int
    ) -> None:
        super().__init__(size)
        self.family, self.sign, self.is_matched = family, sign, initial is None
        self.transforms = {name: transform_to(c) for name, c in family.arg_constraints.items()}
        origin = torch.zeros(len(self.transforms), size)
        for row, (name, transform) in zip(origin, self.transforms.items(), strict=True):
            if initial is not None:
                row.copy_(transform.inv(initial[name].detach()).reshape(-1))
        self.register_buffer("origin", origin)
        self.register_buffer("gain", torch.ones_like(origin))
        self.form = nn.Parameter(torch.zeros_like(origin))

    def _map(self, free: Tensor) -> QuantileMap:
        rows = zip(self.transforms.items(), free.to(normal.widest_dtype(free.device)), strict=True)
        values = {name: transform(row) for (name, transform), row in rows}
        return QuantileMap(self.family(**values, validate_args=False), self.sign)

    def forward(self, loc: Tensor, scale: Tensor, columns: Tensor | None = None) -> MarginMap:
        origin, gain, form = (take(t, columns) for t in (self.origin, self.gain, self.form))
        # Multiplying by zero, rather than ignoring them, gives loc and scale a gradient.
        return self._map(origin + gain * form.sinh() + 0 * (loc + scale))

    def _linearise(self, free: Tensor, scores: Tensor) -> tuple[Tensor, Tensor]:
        """The quantiles (n, p) at `scores`, and their Jacobian (p, n, parameters)."""
        with torch.enable_grad():
            copies = free[:, None].repeat(1, len(scores), 1).requires_grad_()
            value = self._map(copies)(scores).value
            (jacobian,) = torch.autograd.grad(value.sum(), copies)
        return value.detach(), jacobian.permute(2, 1, 0)

    def start(self, loc: Tensor, scale: Tensor, freedom: Tensor) -> None:
        self._match(loc, scale, _MATCHING_STEPS if self.is_matched else 0)

    def move_to(self, median: Tensor, scale: Tensor) -> None:
        self._match(median, scale, _MATCHING_STEPS)

    def _match(self, loc: Tensor, scale: Tensor, steps: int) -> None:
        """Bring three quantiles near those of Normal(loc, scale), and measure steps from there."""
        scores = loc.new_tensor([[-1.0], [0.0], [1.0]]).expand(3, self.size)
        free, goal = self.origin.clone(), loc + scale * scores
        misfit = partial(self._misfit, scores=scores, goal=goal)
        for _ in range(steps):  # Gauss-Newton with a backtracking search
            value, jacobian = self._linearise(free, scores)
            unit = jacobian.norm(dim=1, keepdim=True).clamp(min=1e-30)
            step = torch.linalg.pinv(jacobian / unit) @ (goal - value).T[..., None]
            direction = (step / unit.mT)[..., 0].T
            trials = torch.stack([free + t * direction for t in (0, 1, 0.25, 0.03, 1e-3)])
            best = torch.stack([misfit(trial) for trial in trials]).argmin(0)
            free = trials.gather(0, best.expand(1, *free.shape))[0]
            if not best.any():
                break
        value, jacobian = self._linearise(free, scores)
        self.origin.copy_(free)
        self.gain.copy_((value[2] - value[0]) / 2 / jacobian.abs().amax(1).T.clamp(min=1e-30))
        self.form.data.zero_()

    def _misfit(self, free: Tensor, scores: Tensor, goal: Tensor) -> Tensor:
        return (self._map(free)(scores).value - goal).norm(dim=0).nan_to_num(nan=torch.inf)
