"""The paper's Algorithm 1 as an optimiser for `SVI`."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from numbers import Real
from typing import Any

import pyro
import torch
from pyro.optim.optim import PyroOptim
from torch import Tensor

from ..arguments import check_positive
from ..family.fixed_form import FixedFormMargins
from ..family.gaussians import DiagonalGaussian, FactorGaussian, FullGaussian, Gaussian
from ..family.margins import PrintedMargins, WeightedMargins
from ..family.modules import Part
from ..guide import AutoGaussianCopulaBP, approximation_of, check_guide, hold_steps
from . import steps

StepSize = float | Callable[[int], float]

# A default step size is its entry here times a unit, and has halved after `_HALF_LIFE` steps.
_DEFAULTS = {"lr_loc": 0.02, "lr_scale": 0.02, "lr_weights": 0.002}
_HALF_LIFE = 300
# No default step moves further than this, in the start's narrowest standard deviation or in ω.
_REACH = {"lr_loc": 0.5, "lr_scale": 0.5, "lr_weights": 0.05}


class Algorithm1(PyroOptim):
    """Plain gradient steps for μ and C, and a projected one for each coordinate's weights ω.

        μ ← μ + λ ∇μ,    C ← C + η tril(∇C),    ω ← 𝒫(ω + ξ ∇ω)

    With `margins="literal"` and step sizes of your own, this is the paper's algorithm exactly.
    With other margins, μ and C are the location and scale on the unconstrained line. The default
    margins' window takes plain steps of size ξ, and a fixed form's parameters, in units of its
    starting spread, steps of size λ. Under `copula="independent"`, C is diagonal. A low-rank
    copula has no C, and is refused.

    >>> import pyro, pyro.distributions as dist
    >>> def model():
    ...     pyro.sample("rate", dist.Gamma(5.0, 2.0))
    >>> guide = AutoGaussianCopulaBP(model, margins="literal")
    >>> svi = pyro.infer.SVI(model, guide, Algorithm1(guide), pyro.infer.Trace_ELBO())
    >>> losses = [svi.step() for _ in range(10)]

    :param lr_loc: λ, as a number or a function of the iteration t = 1, 2, ...; 0 holds μ fixed.
        The default falls as 1/t, is in proportion to the narrowest variance of the guide's
        start so that it suits any scale, and is cut short on a draw with an extreme gradient.
    :param lr_scale: η, likewise.
    :param lr_weights: ξ, likewise.
    :param clip_norm: a limit on the norm of each of ∇μ, ∇C and every coordinate's ∇ω.
    :param others: an optimiser for parameters that are not the guide's, such as the model's.
    """

    def __init__(
        self,
        guide: AutoGaussianCopulaBP,
        *,
        lr_loc: StepSize | None = None,
        lr_scale: StepSize | None = None,
        lr_weights: StepSize | None = None,
        clip_norm: float | None = None,
        others: PyroOptim | None = None,
    ) -> None:
        check_guide(guide)
        self.rates = {"lr_loc": lr_loc, "lr_scale": lr_scale, "lr_weights": lr_weights}
        for name, rate in self.rates.items():
            if rate is not None and not callable(rate):
                _check_rate(name, rate)
        if clip_norm is not None:
            check_positive("clip_norm", clip_norm)
        if others is not None and not isinstance(others, PyroOptim):
            raise ValueError(f"others must be an optimiser from pyro.optim; got {others!r}.")
        super().__init__(torch.optim.SGD, {})  # never built: `__call__` takes the steps itself
        self.guide, self.clip_norm, self.others = guide, clip_norm, others
        self.iteration = 0
        hold_steps(guide)
        self._variances: dict[Gaussian, float] = {}

    def __call__(self, params: Iterable[Tensor], *args: Any, **kwargs: Any) -> None:
        family = approximation_of(self.guide).family
        own = set(family.parameters())
        foreign = [parameter for parameter in params if parameter not in own]
        if foreign and self.others is None:
            names = sorted(str(pyro.get_param_store().param_name(p)) for p in foreign)
            raise ValueError(
                f"parameter {names[0]!r} does not belong to the guide that Algorithm1 was given. "
                "Pass an optimiser for it, such as others=pyro.optim.Adam({'lr': 0.01})."
            )
        with torch.no_grad():
            updates = [update for part in family.parts for update in self._updates(part)]
            if not all(value.isfinite().all() for _, value in updates):
                raise FloatingPointError(
                    f"step {self.iteration + 1} of Algorithm1 is not finite, and was not taken. "
                    "Lower lr_loc, lr_scale and lr_weights, or set clip_norm."
                )
            for parameter, value in updates:
                parameter.copy_(value)
        self.iteration += 1
        if self.others is not None:
            self.others(foreign, *args, **kwargs)

    def get_state(self) -> dict[str, Any]:
        others = {} if self.others is None else self.others.get_state()
        return {"iteration": self.iteration, "others": others}

    def set_state(self, state_dict: dict[str, Any]) -> None:
        self.iteration = state_dict["iteration"]
        if self.others is not None:
            self.others.set_state(state_dict["others"])

    def _updates(self, part: Part) -> Iterator[tuple[Tensor, Tensor]]:
        gaussian = part.gaussian
        if isinstance(gaussian, FactorGaussian):
            raise ValueError(
                "Algorithm1 updates a Cholesky factor, and a low-rank copula has none. Choose "
                "copula from 'full' and 'independent', or use pyro.optim.ClippedAdam."
            )
        if gaussian not in self._variances:
            self._variances[gaussian] = steps.narrowest_variance(gaussian)
        variance = self._variances[gaussian]
        yield gaussian.loc, steps.step_loc(gaussian, partial(self._move, "lr_loc", variance))
        move = partial(self._move, "lr_scale", variance)
        if isinstance(gaussian, FullGaussian):
            yield gaussian.tril, steps.step_full_scale(gaussian, move)
        elif isinstance(gaussian, DiagonalGaussian):
            yield gaussian.log_scale, steps.step_diagonal_scale(gaussian, move)

        for block in part.blocks:
            # With nothing outside g to hold a margin in place, its weights move it as μ does.
            unit = min(variance, 1.0) if isinstance(block, PrintedMargins) else 1.0
            rate = "lr_loc" if isinstance(block, FixedFormMargins) else "lr_weights"
            move = partial(self._move, rate, unit)
            for parameter in block.parameters():
                if isinstance(block, WeightedMargins) and parameter is block.log_weights:
                    yield parameter, steps.step_weights(parameter, move)
                else:
                    yield parameter, parameter + move(steps.ascent(parameter).T).T

    def _move(self, name: str, unit: float, gradient: Tensor) -> Tensor:
        rate, t = self.rates[name], self.iteration + 1
        if self.clip_norm is not None:
            gradient = _clipped(gradient, self.clip_norm)
        if rate is None:
            size = _DEFAULTS[name] * unit / (1 + t / _HALF_LIFE)
            return _clipped(size * gradient, _REACH[name] * math.sqrt(unit))
        return (_check_rate(f"{name}({t})", rate(t)) if callable(rate) else rate) * gradient


def _clipped(rows: Tensor, limit: float) -> Tensor:
    return rows * (limit / rows.norm(dim=1, keepdim=True)).clamp(max=1.0)


def _check_rate(where: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"{where} must be a number of at least 0; got {value!r}.")
    return float(value)
