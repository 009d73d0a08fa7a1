"""A model's own `pyro.param` sites, learnt without touching the user's store or modules."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pyro
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor


class Capture(Messenger):
    """The learnable tensors behind the `pyro.param` sites of a run."""

    def __init__(self) -> None:
        super().__init__()
        self.leaves: dict[str, Tensor] = {}

    def _pyro_post_param(self, msg: Any) -> None:
        if (leaf := _leaf(msg["value"])).requires_grad:
            self.leaves[msg["name"]] = leaf


def _leaf(value: Any) -> Tensor:
    """The unconstrained tensor behind a parameter's value, which a plate may have subsampled."""
    leaf = getattr(value, "_pyro_unconstrained_param", None)
    if leaf is None:
        leaf = value.unconstrained() if hasattr(value, "unconstrained") else value
    return leaf


class ModelParameters:
    """Inside `active()` the model sees the learnt values; outside, nothing has changed.

    Modules hold their parameters by identity, so the same tensors serve with their data swapped.
    """

    def __init__(self) -> None:
        self.state = pyro.get_param_store().get_state()
        self.leaves: dict[str, Tensor] = {}
        self._other: dict[Tensor, tuple[Tensor, Tensor | None]] = {}

    @property
    def tensors(self) -> list[Tensor]:
        return list(self._other)

    @contextmanager
    def active(self) -> Iterator[None]:
        with pyro.get_param_store().scope(self.state):
            self._swap()
            try:
                yield
            finally:
                self._swap()

    def _swap(self) -> None:
        for leaf, (data, gradient) in self._other.items():
            self._other[leaf] = leaf.data, leaf.grad
            leaf.data, leaf.grad = data, gradient

    def find(self, run: Callable[[Messenger], Any]) -> None:
        """Take charge of the parameters that a run of the model uses. Call while active."""
        capture = Capture()
        run(capture)
        self.leaves = capture.leaves
        for leaf in dict.fromkeys(self.leaves.values()):
            self._other[leaf] = leaf.data, leaf.grad
            leaf.data, leaf.grad = leaf.data.clone(), None

    def unconstrained(self) -> dict[str, Tensor]:
        with self.active():
            return {name: leaf.detach().clone() for name, leaf in self.leaves.items()}

    def assign(self, unconstrained: Mapping[str, Tensor]) -> None:
        """Call while active."""
        for name, leaf in self.leaves.items():
            leaf.data.copy_(unconstrained[name])

    @torch.no_grad()
    def constrained(self) -> dict[str, Tensor]:
        with self.active():
            store = pyro.get_param_store()
            stored = {name: store[name] for name in self.leaves if name in store}
            return {name: value.clone() for name, value in (self.leaves | stored).items()}
