"""A limit on work. It is counted and not timed, so that a seed gives one result on any machine."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Work is in numbers touched. Calling one operation on tensors costs as much as this many.
OPERATION = 2000


class Spent(Exception):
    """Raised between evaluations of the model, once they have used up their budget."""


class Budget:
    def __init__(self, total: float, on_spend: Callable[[], None] = lambda: None) -> None:
        self.total, self.on_spend = total, on_spend
        self.spent, self.limit = 0.0, total

    @property
    def left(self) -> float:
        return self.limit - self.spent

    def require(self, work: float) -> None:
        """Give way now, if this much work is still to come and cannot be afforded."""
        if work > self.left:
            raise Spent

    def spend(self, work: float) -> None:
        """Called before the work is done, so that one piece cannot overrun."""
        self.on_spend()
        self.require(work)
        self.spent += work

    @contextmanager
    def share(self, share: float) -> Iterator[None]:
        """Within, no more than this share of the total is spent."""
        before = self.limit
        try:
            self.limit = min(before, self.spent + share * self.total)
            yield
        finally:
            self.limit = before
