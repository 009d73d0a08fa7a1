"""What watches a fit: its progress line, its count of work, and `max_seconds`."""

import math
import time

from ..density.budget import Budget
from ..progress import Progress


class OutOfTime(Exception):
    """Raised between evaluations of the model, once `max_seconds` have passed."""


class Monitor:
    def __init__(self, progress: bool, max_seconds: float | None) -> None:
        self.deadline = time.monotonic() + (math.inf if max_seconds is None else max_seconds)
        self.budget = Budget(math.inf, self.tick)
        self.elbo_trace: list[float] = []
        # It stands before the name of each stage.
        self.heading = ""
        self.was_interrupted = False
        style = "{desc}: {n_fmt} model calls [{elapsed}{postfix}]"
        self.progress = Progress(progress, "Reading the model", bar_format=style)

    def stage(self, name: str) -> None:
        self.progress.stage(self.heading + name)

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
