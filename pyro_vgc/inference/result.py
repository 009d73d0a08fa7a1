"""What `fit` returns."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from os import PathLike
from typing import Any

import torch
from pyro.infer import Predictive
from torch import Tensor

from ..guide import AutoGaussianCopulaBP
from ..guide.fitted import Fitted, even_sample
from ..guide.options import check_count
from ..model.parameters import ModelParameters
from ..numerics.random import seeded
from .diagnostics import Diagnostics
from .draws import Draws
from .summary import Summary, summarise

# Variational draws beyond this many numbers are made again from the seed whenever needed.
_MAX_STORED_ELEMENTS = 2**25


class FitResult:
    """Draws from the posterior, the verdict on them, and the guide that they came from.

    :ivar guide: the fitted `AutoGaussianCopulaBP`. Training it further leaves the draws alone.
    :ivar diagnostics: the `Diagnostics`.
    :ivar elbo_trace: the ELBO at each evaluation of the optimisers.
    """

    def __init__(
        self,
        *,
        guide: AutoGaussianCopulaBP,
        diagnostics: Diagnostics,
        elbo_trace: tuple[float, ...],
        call: tuple[Sequence[Any], Mapping[str, Any]],
        parameters: ModelParameters,
        draws: Draws | None,
        num_samples: int,
        seed: int,
    ) -> None:
        self.guide, self.diagnostics, self.elbo_trace = guide, diagnostics, elbo_trace
        self._as_fitted = copy.deepcopy(guide)
        self._call, self._parameters = call, parameters
        self._draws, self._num_samples, self._seed = draws, num_samples, seed
        if draws is None and num_samples * guide._layout.size <= _MAX_STORED_ELEMENTS:
            with seeded(seed), torch.no_grad():
                self._draws = Draws(even_sample(guide.get_posterior(), num_samples), 1, {})

    @property
    def params(self) -> dict[str, Tensor]:
        """The learnt values of the model's own `pyro.param` sites, which the draws rest on."""
        return self._parameters.constrained()

    @contextmanager
    def _bound(self) -> Iterator[Fitted]:
        """The guide as fitted, joined to the model with its learnt parameters."""
        with self._parameters.active(), seeded(self._seed):
            yield self._as_fitted._fitted(*self._call)

    def get_samples(
        self,
        num_samples: int | None = None,
        *,
        group_by_chain: bool = False,
        deterministic: bool = True,
    ) -> dict[str, Tensor]:
        """Draws by site, deterministic sites included: all of them, or `num_samples` of them.

        `group_by_chain` adds a leading dimension of chains, of size 1 unless MCMC was used.
        `Predictive` holds every given site fixed, so for new inputs pass `deterministic=False`.
        """
        count = self._num_samples if num_samples is None else num_samples
        check_count("num_samples", count, most=self._num_samples)
        if group_by_chain and num_samples is not None:
            raise ValueError("group_by_chain gives whole chains. Drop num_samples.")
        draws = self._draws
        with self._bound() as fitted:
            if draws is None:
                values = fitted.sample(count)
            elif group_by_chain:
                values = fitted.readout.values(draws.points)
            else:  # spread over all chains
                kept = torch.arange(count) * len(draws.points) // count
                values = fitted.readout.values(draws.points[kept])
        if not deterministic:
            values = {name: v for name, v in values.items() if name in self.guide._layout.sites}
        if group_by_chain:
            chains = draws.chains if draws else 1
            return {name: v.unflatten(0, (chains, -1)).clone() for name, v in values.items()}
        return values

    def predict(
        self,
        *args: Any,
        model_kwargs: Mapping[str, Any] | None = None,
        num_samples: int | None = None,
    ) -> dict[str, Tensor]:
        """Pyro's `Predictive` at these arguments, with the draws and the learnt `params`."""
        latents = self.get_samples(num_samples, deterministic=False)
        with self._parameters.active(), seeded(self._seed):
            return dict(Predictive(self.guide.model, latents)(*args, **(model_kwargs or {})))

    def summary(self, prob: float = 0.9) -> Summary:
        """A table of the latent sites and the verdict, as text; its `table` is a DataFrame."""
        if not 0 < prob < 1:
            raise ValueError(f"prob must lie between 0 and 1; got {prob!r}.")
        with self._bound() as fitted:
            count = min(self._num_samples, 256)
            points = fitted.draw(count) if self._draws is None else self._draws.points
            values = fitted.readout.values(points, deterministic=False)
        return summarise(values, prob, self.diagnostics.verdict)

    def to_arviz(self, **options: Any) -> Any:
        """The draws for ArviZ; takes the options of `pyro_vgc.to_arviz`."""
        from ..report.export import to_arviz

        return to_arviz(self, **options)

    def save(self, path: str | PathLike[str], *, include_args: bool = True) -> None:
        """Write the result for `pyro_vgc.load`, with the model's arguments unless told not to."""
        from .storage import save

        save(self, path, include_args=include_args)

    def __repr__(self) -> str:
        return f"FitResult({self._num_samples} draws. {self.diagnostics.verdict})"
