"""A model's own `pyro.param` sites, learnt without touching the user's store or modules."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import pyro
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.distributions import constraints, transform_to


class Capture(Messenger):
    """The learnable tensors behind the `pyro.param` sites of a run that no block hides."""

    def __init__(self) -> None:
        super().__init__()
        self.leaves: dict[str, Tensor] = {}
        self.constraints: dict[str, Any] = {}

    def _pyro_post_param(self, msg: Any) -> None:
        if not msg["stop"] and (leaf := _leaf(msg["value"])).requires_grad:
            self.leaves[msg["name"]] = leaf
            self.constraints[msg["name"]] = msg["kwargs"].get("constraint", constraints.real)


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

    # Of parameters that `module_local_params` keeps out of the store. Pickles of 0.1.0 lack it.
    local_constraints: Mapping[str, Any] = {}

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
        self.leaves, self.local_constraints = capture.leaves, capture.constraints
        for leaf in self.leaves.values():
            if leaf not in self._other:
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
            known = {**self.local_constraints, **pyro.get_param_store()._constraints}
            return {
                name: transform_to(known.get(name, constraints.real))(leaf).clone()
                for name, leaf in self.leaves.items()
            }
