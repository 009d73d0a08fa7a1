"""A module with one buffer that a saved state may lack."""

from typing import Any

import torch
from torch import Tensor, nn


class OptionalBuffer(nn.Module):
    """The buffer is zero until it is used, and is saved only after that."""

    def __init__(self, name: str, zeros: Tensor) -> None:
        super().__init__()
        self.register_buffer(name, zeros)
        self._name = name

    def forget(self) -> None:
        """Called when the buffer is loaded or moved."""

    def _save_to_state_dict(self, *args: Any, **kwargs: Any) -> None:
        if torch.jit.is_tracing() or self.get_buffer(self._name).any():
            super()._save_to_state_dict(*args, **kwargs)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        state, prefix = args[:2]
        state.setdefault(prefix + self._name, torch.zeros_like(self.get_buffer(self._name)))
        self.forget()
        super()._load_from_state_dict(*args, **kwargs)

    def _apply(self, fn: Any, recurse: bool = True) -> "OptionalBuffer":
        self.forget()
        super()._apply(fn, recurse)
        return self
