"""What watches the stages: the progress bar, the time budget and what they have reached."""

import math
import time
from collections.abc import Iterable
from typing import Any, TypeVar

from tqdm.auto import tqdm

T = TypeVar("T")


class OutOfTime(Exception):
    """Raised between evaluations of the model once the budget is spent."""


class Monitor:
    def __init__(self, progress: bool, max_seconds: float | None) -> None:
        self.deadline = time.monotonic() + (math.inf if max_seconds is None else max_seconds)
        self.elbo_trace: list[float] = []
        self._latest: dict[type, Any] = {}
        style = "{desc}: {n_fmt} model calls [{elapsed}{postfix}]"
        self.bar: Any = tqdm(desc="Reading the model", bar_format=style) if progress else None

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
        if self.bar is not None:
            self.bar.set_postfix_str("", refresh=False)
            self.bar.set_description_str(name)

    def conclude(self, is_reliable: bool) -> None:
        self.stage("Reliable" if is_reliable else "Not reliable")

    def note(self, text: str) -> None:
        if self.bar is not None:
            self.bar.set_postfix_str(text, refresh=False)

    def say(self, text: str) -> None:
        if self.bar is not None:
            self.bar.write(text, file=self.bar.fp)

    def tick(self) -> None:
        if self.bar is not None:
            self.bar.update()
        if time.monotonic() > self.deadline:
            raise OutOfTime

    def record(self, elbo: float) -> None:
        if math.isfinite(elbo):
            self.elbo_trace.append(elbo)
            self.note(f"ELBO {elbo:.6g}")

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
