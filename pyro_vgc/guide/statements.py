"""The distributions behind the guide's sample statements.

Each reports log q twice. `log_prob` carries the total derivative, which `RenyiELBO` and other
importance-weighted losses need. The entropy term of `score_parts`, which `Trace_ELBO` uses,
carries the paper's low-variance gradient. So every loss gets a gradient that is right for it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from pyro.distributions.score_parts import ScoreParts
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.distributions import constraints

from ..model.layout import sum_rightmost
from ..model.program import Visit

_NO_SCORE_TERM: Any = 0  # Pyro looks for the plain number
# The weight of the latest step in a baseline.
_BASELINE_RATE = 0.05


class Sampled(NamedTuple):
    value: Tensor
    log_prob: Tensor
    entropy_term: Tensor
    # The log probability of a mixture's choice, which no reparameterisation can reach.
    score_term: Tensor | None = None


class Baseline:
    """An identity whose gradient is centred on its own running mean.

    A loss multiplies a score term by the whole ELBO, whose level would otherwise be all noise.
    """

    def __init__(self) -> None:
        self.level: Tensor | None = None

    def __call__(self, score_term: Tensor) -> Tensor:
        if score_term.requires_grad:
            score_term.register_hook(self._centred)
        return score_term

    def _centred(self, gradient: Tensor) -> Tensor:
        if not (mean := gradient.mean()).isfinite():
            return torch.zeros_like(gradient)
        level = mean if self.level is None else self.level.to(mean)
        self.level = torch.lerp(level, mean, _BASELINE_RATE)
        return gradient - level


class _Statement(dist.TorchDistribution):
    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    has_rsample = True
    sampled: Sampled | None = None

    @property
    def support(self) -> Any:
        return constraints.independent(constraints.real, len(self.event_shape))

    def _log_prob_elsewhere(self, value: Tensor) -> Tensor:
        raise NotImplementedError

    def log_prob(self, value: Tensor) -> Tensor:
        if self.sampled is not None and value is self.sampled.value:
            return self.sampled.log_prob
        return self._log_prob_elsewhere(value)

    def score_parts(self, value: Tensor) -> ScoreParts:
        if self.sampled is not None and value is self.sampled.value:
            _, log_prob, entropy_term, score = self.sampled
            return ScoreParts(log_prob, _NO_SCORE_TERM if score is None else score, entropy_term)
        log_prob = self._log_prob_elsewhere(value)
        return ScoreParts(log_prob, _NO_SCORE_TERM, log_prob)


class SharedDraw(_Statement):
    """All coordinates under the copula. Outer plates expand it to one draw per particle."""

    def __init__(
        self,
        size: int,
        draw: Callable[[int], Sampled],
        density: Callable[[Tensor], Tensor],
        batch_shape: Any = (),
    ) -> None:
        self.draw, self.density = draw, density
        super().__init__(torch.Size(batch_shape), torch.Size([size]), validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "SharedDraw":
        return SharedDraw(self.event_shape[0], self.draw, self.density, batch_shape)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        shape = torch.Size(sample_shape) + self.batch_shape
        value, total, path, score = self.draw(shape.numel())
        log_prob, entropy_term = (
            t.sum(-1).reshape(shape) if shape else t.sum() for t in (total, path)
        )
        value = value.reshape(shape + self.event_shape)
        score = score if score is None else score.view(shape)
        self.sampled = Sampled(value, log_prob, entropy_term, score)
        return self.sampled.value

    def _log_prob_elsewhere(self, value: Tensor) -> Tensor:
        return self.density(value)


class PointMass(_Statement):
    """A site's value, with its share of log q.

    Not a `Delta`, because `TraceMeanField_ELBO` ignores a Delta's log density.
    """

    sampled: Sampled

    def __init__(self, sampled: Sampled, event_dim: int) -> None:
        self.sampled = sampled
        shape = sampled.value.shape
        split = len(shape) - event_dim
        super().__init__(shape[:split], shape[split:], validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "PointMass":
        batch_shape = torch.Size(batch_shape)
        if batch_shape == self.batch_shape:
            return self
        value, log_prob, entropy_term, _ = self.sampled
        value = value.expand(batch_shape + self.event_shape)
        sampled = Sampled(value, log_prob.expand(batch_shape), entropy_term.expand(batch_shape))
        return PointMass(sampled, len(self.event_shape))

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        value = self.sampled.value
        return value.expand(torch.Size(sample_shape) + value.shape) if sample_shape else value

    def _log_prob_elsewhere(self, value: Tensor) -> Tensor:
        log_equal = (value == self.sampled.value).to(self.sampled.value.dtype).log()
        return sum_rightmost(log_equal, len(self.event_shape)) + self.sampled.log_prob


class InPlatesOf(Messenger):
    """Places a statement in the plates of a site of the model, sequential ones included."""

    def __init__(self, visit: Visit) -> None:
        super().__init__()
        self.visit = visit

    def _pyro_sample(self, msg: Any) -> None:
        msg["cond_indep_stack"] = self.visit.message["cond_indep_stack"] + msg["cond_indep_stack"]
        msg["scale"] = msg["scale"] * self.visit.plate_scale
