"""A fitted guide as the proposal of an independence Metropolis-Hastings sampler."""

import math
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor

from ..arguments import check_count
from ..guide import AutoGaussianCopulaBP, check_guide
from ..guide.fitted import Fitted
from ..model.log_joint import LogJoint
from .exact import exact_view

_BATCH_ELEMENTS = 2**22
_START_TRIES = 1000


class _State(NamedTuple):
    values: dict[str, Tensor]
    log_weight: float


class IndependenceMH(MCMCKernel):
    """Propose x′ from the guide, and accept it with probability w(x′) / w(x), where w = p / q.

    The chain's limit is the exact posterior whatever the guide. It gets there quickly if the
    guide's tails are no lighter than the posterior's; otherwise it sticks at rare points, which
    shows as a long "longest stay" in `MCMC.diagnostics()`, beside the "acceptance rate".
    Samples and `initial_params` are on the model's own scale.

    >>> import pyro, pyro.distributions as dist
    >>> def model():
    ...     pyro.sample("rate", dist.Gamma(5.0, 2.0))
    >>> pyro.set_rng_seed(0)
    >>> guide = AutoGaussianCopulaBP(model)
    >>> _ = guide()
    >>> mcmc = pyro.infer.MCMC(IndependenceMH(guide), 4000, 100, disable_progbar=True)
    >>> mcmc.run()
    >>> round(float(mcmc.get_samples()["rate"].mean()), 1)
    2.5

    :param batch_size: how many proposals are drawn and evaluated at once.
    """

    def __init__(self, guide: AutoGaussianCopulaBP, *, batch_size: int = 1024) -> None:
        check_guide(guide)
        check_count("batch_size", batch_size)
        self.guide, self.batch_size = guide, batch_size
        # `MCMC` must not transform the samples: a support may move from one to the next.
        self.transforms: dict[str, Any] = {}
        self._given: Mapping[str, Tensor] | None = None
        self.cleanup()

    @property
    def model(self) -> Any:
        return self.guide.model

    def cleanup(self) -> None:
        self._view: tuple[Fitted, LogJoint] | None = None
        self._proposals: Iterator[tuple[_State, float]] = iter(())
        self._state = _State({}, -math.inf)
        self._warm_up = self._steps = self._accepted = self._stay = self._longest_stay = 0

    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        self.cleanup()
        self._warm_up = warmup_steps
        self._view = exact_view(self.guide, args, kwargs, "IndependenceMH")
        self._proposals = self._propose(*self._view)
        self._state = self._first_state() if self._given is None else self._state_at(self._given)

    @property
    def initial_params(self) -> Mapping[str, Tensor] | None:
        return self._state.values or self._given

    @initial_params.setter
    def initial_params(self, params: Mapping[str, Tensor] | None) -> None:
        self._given = params

    def sample(self, params: Mapping[str, Tensor]) -> dict[str, Tensor]:
        if params is not self._state.values:
            self._state = self._state_at(params)
        proposal, log_uniform = next(self._proposals)
        is_accepted = log_uniform < proposal.log_weight - self._state.log_weight
        if is_accepted:
            self._state = proposal
        if self._warm_up:
            self._warm_up -= 1
        else:
            self._steps += 1
            self._accepted += is_accepted
            self._stay = 1 if is_accepted else self._stay + 1
            self._longest_stay = max(self._longest_stay, self._stay)
        return self._state.values

    def logging(self) -> "OrderedDict[str, str]":
        return OrderedDict({"acc. rate": f"{self.diagnostics()['acceptance rate']:.3f}"})

    def diagnostics(self) -> dict[str, float]:
        """Both are counted after the warm-up."""
        rate = self._accepted / self._steps if self._steps else math.nan
        return {"acceptance rate": rate, "longest stay": self._longest_stay}

    def _propose(self, fitted: Fitted, log_joint: LogJoint) -> Iterator[tuple[_State, float]]:
        """Proposals without end, each with the log of a uniform draw to judge it by."""
        distribution = fitted.distribution
        count = max(1, min(self.batch_size, _BATCH_ELEMENTS // fitted.layout.size))
        while True:
            with torch.no_grad():
                # Plain noise, not Sobol points: the proposals must be independent.
                points, log_q = distribution.transport(distribution.noise(count))
                log_weights = (log_joint(points) - log_q).tolist()
                values = fitted.readout.values(points, deterministic=False)
            log_uniforms = torch.rand(count, dtype=torch.float64, device="cpu").log().tolist()
            for i, log_weight in enumerate(log_weights):
                # Where the model fails or overflows, the proposal is rejected.
                usable = log_weight if math.isfinite(log_weight) else -math.inf
                yield _State({n: v[i] for n, v in values.items()}, usable), log_uniforms[i]

    def _first_state(self) -> _State:
        for _ in range(_START_TRIES):
            state, _ = next(self._proposals)
            if state.log_weight > -math.inf:
                return state
        raise ValueError(
            f"the model's density is zero or NaN at all of {_START_TRIES} draws of the guide. "
            "Check the data, and train the guide on the arguments that MCMC.run is given."
        )

    @torch.no_grad()
    def _state_at(self, values: Mapping[str, Tensor]) -> _State:
        if self._view is None:
            raise RuntimeError("the kernel is not set up. Run it with MCMC(kernel, n).run(*args).")
        fitted, log_joint = self._view
        point = fitted.readout.unconstrain(values)[0].reshape(-1, fitted.layout.size)
        log_weight = math.nan
        if len(point) == 1 and point.isfinite().all():
            log_weight = float(log_joint(point) - fitted.distribution.log_prob(point))
        if not math.isfinite(log_weight):
            raise ValueError(
                "initial_params must be one point where the model's density is positive. Give "
                f"each of {list(fitted.layout.sites)} on the model's own scale, or drop it."
            )
        found = fitted.readout.values(point, deterministic=False)
        return _State({name: value[0] for name, value in found.items()}, log_weight)
