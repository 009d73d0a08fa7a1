"""Room for many draws of a long field's white noise."""

import torch
from torch import Tensor

# With torch itself and the work in hand, this keeps a fit under 2 GiB.
_MAX_BYTES = 2**30
# A fit usually needs fewer draws than this many times those that it returns.
_USUAL_SURPLUS = 4


class DrawBuffer:
    """Rows (n, size), allocated at once: memory that is never written costs nothing.

    The rows are nearly standard normal, so even float16 moves a draw by under 0.001 deviations.
    """

    def __init__(self, size: int, wanted: float, most: int, like: Tensor) -> None:
        is_short = 4 * size * _USUAL_SURPLUS * wanted <= _MAX_BYTES
        dtype = torch.float32 if is_short else torch.float16
        self.capacity = min(most, _MAX_BYTES // max(1, size * dtype.itemsize))
        self._rows, self.count = like.new_empty(self.capacity, size, dtype=dtype), 0

    @staticmethod
    def room(size: int) -> int:
        """The most rows of this length."""
        return _MAX_BYTES // max(1, 2 * size)

    @property
    def rows(self) -> Tensor:
        return self._rows[: self.count]

    def put(self, rows: Tensor) -> Tensor:
        """Their places."""
        start, self.count = self.count, self.count + len(rows)
        self._rows[start : self.count] = rows
        return torch.arange(start, self.count, device=rows.device)
