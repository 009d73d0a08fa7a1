"""A limit on work. It is counted and not timed, so that a seed gives one result on any machine."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from ..interrupts import safe_point

# Work is in numbers touched. Calling one operation on tensors costs as much as this many.
OPERATION = 2000


class GiveWay(Exception):
    """A method gives up, for the reason in its message, so that another can be tried."""


class Spent(GiveWay):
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
        safe_point()
        self.on_spend()
        self.require(work)
        self.spent += work

    @contextmanager
    def allowing(self, work: float) -> Iterator[None]:
        """Within, no more than this is spent, and shares are shares of it."""
        before = self.total, self.limit
        try:
            self.total, self.limit = work, min(self.limit, self.spent + work)
            yield
        finally:
            self.total, self.limit = before

    @contextmanager
    def assuring(self, work: float) -> Iterator[None]:
        """Within, at least this much is left."""
        before = self.limit
        try:
            self.limit = max(before, self.spent + work)
            yield
        finally:
            self.limit = before

    def share(self, share: float) -> AbstractContextManager[None]:
        return self.allowing(share * self.total)
