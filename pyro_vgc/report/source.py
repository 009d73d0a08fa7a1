"""One view of a guide or a result, for everything that reports on either."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..guide import AutoGaussianCopulaBP
from ..guide.fitted import Fitted
from ..guide.options import check_count
from ..inference.draws import Draws
from ..inference.result import FitResult
from ..numerics.random import even_normal, seeded

Source = AutoGaussianCopulaBP | FitResult

DEFAULT_DRAWS = 4000
_CHUNK_ELEMENTS = 2**23


@dataclass(frozen=True)
class Answer:
    """A fitted family with its model and, for a result, the draws that stand for the posterior."""

    fitted: Fitted
    result: FitResult | None

    @property
    def correction(self) -> str | None:
        return None if self.result is None else self.result.diagnostics.correction

    @property
    def draws(self) -> Draws | None:
        return None if self.result is None else self.result._draws

    @property
    def count(self) -> int:
        return DEFAULT_DRAWS if self.result is None else self.result._num_samples

    def batches(self, count: int, draws: Draws | None) -> Iterator[tuple[Tensor, Tensor | None]]:
        """The points of `draws`, or else `count` new ones with their log q, a chunk at a time."""
        distribution = self.fitted.distribution
        chunk = max(1, _CHUNK_ELEMENTS // self.fitted.layout.size)
        if draws is not None:
            yield from ((points, None) for points in draws.points.split(chunk))
            return
        for start in range(0, count, chunk):
            size = min(chunk, count - start)
            noise = even_normal(size, distribution.copula.noise_size, distribution.like)
            yield distribution.transport(noise[torch.randperm(size)])


def check_source(source: Any) -> None:
    if not isinstance(source, Source):
        raise TypeError(
            "the first argument must be an AutoGaussianCopulaBP or the result of fit; got "
            f"{type(source).__name__}."
        )


@contextmanager
def answer_of(
    source: Source,
    args: Sequence[Any],
    model_kwargs: Mapping[str, Any] | None,
    seed: int | None,
) -> Iterator[Answer]:
    """With no arguments, the model gets those that it was fitted with."""
    check_source(source)
    if model_kwargs is not None and not isinstance(model_kwargs, Mapping):
        raise ValueError(f"model_kwargs must be a dict; got {model_kwargs!r}.")
    if seed is not None:
        check_count("seed", seed, least=0, most=2**63 - 1)
        seed = int(seed)
    kwargs = dict(model_kwargs or {})
    if isinstance(source, FitResult):
        with source._bound() as fitted, seeded(seed), torch.no_grad():
            if args or kwargs:
                fitted = source._as_fitted._fitted(args, kwargs)
            yield Answer(fitted, source)
    else:
        with seeded(seed), torch.no_grad():
            yield Answer(source._fitted(args, kwargs), None)


def thinned(draws: Draws, count: int) -> Draws:
    """Evenly spaced draws of every chain, enough for `count` in all."""
    length = len(draws.points) // draws.chains
    wanted = math.ceil(count / draws.chains)
    if wanted >= length:
        return draws
    kept = torch.arange(wanted) * length // wanted + length * torch.arange(draws.chains)[:, None]
    statistics = {name: values[kept.flatten()] for name, values in draws.statistics.items()}
    return Draws(draws.points[kept.flatten()], draws.chains, statistics)
