"""What watches the stages: the progress bar, the time budget and what they have reached."""

import math
import time
from collections.abc import Iterable
from typing import Any, TypeVar

from ..progress import Progress

T = TypeVar("T")


class OutOfTime(Exception):
    """Raised between evaluations of the model once the budget is spent."""


class Monitor:
    def __init__(self, progress: bool, max_seconds: float | None) -> None:
        self.deadline = time.monotonic() + (math.inf if max_seconds is None else max_seconds)
        self.elbo_trace: list[float] = []
        self._latest: dict[type, Any] = {}
        style = "{desc}: {n_fmt} model calls [{elapsed}{postfix}]"
        self.progress = Progress(progress, "Reading the model", bar_format=style)

    def last(self, records: Iterable[T]) -> T:
        """The last of a stage's ever better records. Each is kept, in case the fit is stopped."""
        for record in records:
            self.keep(record)
        return record

    def keep(self, *records: Any) -> Any:
        """Returns the last. A record outdates those of later stages, which rested on another."""
        for record in records:
            kinds = list(self._latest)
            for later in kinds[kinds.index(type(record)) :] if type(record) in kinds else ():
                del self._latest[later]
            self._latest[type(record)] = record
        return record

    def forget(self) -> None:
        self._latest.clear()

    def latest(self, kind: type[T]) -> T | None:
        return self._latest.get(kind)

    def stage(self, name: str) -> None:
        self.progress.stage(name)

    def conclude(self, is_reliable: bool) -> None:
        self.stage("Reliable" if is_reliable else "Not reliable")

    def tick(self) -> None:
        self.progress.tick()
        if time.monotonic() > self.deadline:
            raise OutOfTime

    def record(self, elbo: float) -> None:
        if math.isfinite(elbo):
            self.elbo_trace.append(elbo)
            self.progress.note(f"ELBO {elbo:.6g}")

    def close(self) -> None:
        self.progress.close()
