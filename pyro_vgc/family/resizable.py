"""A module with one buffer, whose size is known only once it is used."""

from typing import Any

from torch import Tensor, nn


class Resizable(nn.Module):
    """The buffer loads at any size. It is empty at first, and after a state that lacks it."""

    def __init__(self, name: str, like: Tensor) -> None:
        super().__init__()
        self.register_buffer(name, like.new_empty(0))

    def forget(self) -> None:
        """Called when the buffer is replaced."""

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        (state, prefix), ((name, buffer),) = args[:2], self.named_buffers(recurse=False)
        buffer.data = buffer.new_empty(state.setdefault(prefix + name, buffer.new_empty(0)).shape)
        self.forget()
        super()._load_from_state_dict(*args, **kwargs)

    def _apply(self, fn: Any, recurse: bool = True) -> "Resizable":
        self.forget()
        super()._apply(fn, recurse)
        return self
