"""The paper's four one-dimensional targets. Each is its own exact answer."""

import math
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints

from ..family import normal


class SkewNormal(dist.TorchDistribution):
    """The density 2 φ(x) Φ(αx), for α = `skewness`."""

    arg_constraints = {"skewness": constraints.real}  # noqa: RUF012
    support = constraints.real
    has_rsample = True

    def __init__(self, skewness: Tensor | float, validate_args: bool | None = None) -> None:
        (self.skewness,) = torch.distributions.utils.broadcast_all(skewness)
        super().__init__(self.skewness.shape, validate_args=validate_args)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        folded, plain = self.skewness.new_empty(2, *self._extended_shape(sample_shape)).normal_()
        draw: Tensor = (self.skewness * folded.abs() + plain) / (1 + self.skewness**2).sqrt()
        return draw

    def log_prob(self, value: Tensor) -> Tensor:
        tilt: Tensor = torch.special.log_ndtr(self.skewness * value)
        return math.log(2) + normal.log_pdf(value) + tilt


def targets() -> dict[str, Any]:
    """The four distributions by name, in the default dtype."""
    return {
        "SkewNormal(5)": SkewNormal(5.0),
        "StudentT(1)": dist.StudentT(1.0),
        "Gamma(5, 2)": dist.Gamma(5.0, 2.0),
        "Beta(0.5, 0.5)": dist.Beta(0.5, 0.5),
    }


def model(target: Any) -> None:
    """One latent site `x` and no data, so the posterior is `target` and the log evidence is 0."""
    pyro.sample("x", target)
