"""A model with all that its author would pass to `SVI` and to an autoguide."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pyro
import torch
from pyro.infer import Trace_ELBO

PARALLEL = {"enumerate": "parallel"}


@dataclass(frozen=True)
class Program:
    model: Callable[..., Any]
    # The model's arguments on all rows, and a function that gives those of one step.
    everything: tuple[Any, ...] = ()
    batch: Callable[[], tuple[Any, ...]] | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    loss: Callable[[], Any] = Trace_ELBO
    # `AutoNormal` needs the enumerated sites blocked.
    hidden: Callable[[Any], bool] | None = None

    def arguments(self) -> tuple[Any, ...]:
        return self.batch() if self.batch else self.everything


def vector(name: str, prior: Any, *shape: int) -> torch.Tensor:
    return pyro.sample(name, prior.expand(shape).to_event(len(shape)))


def batches_of(size: int, *columns: torch.Tensor) -> Callable[[], tuple[Any, ...]]:
    """As a data loader would give them."""

    def batch() -> tuple[Any, ...]:
        index = torch.randint(len(columns[0]), (size,))
        return tuple(column[index] for column in columns)

    return batch
