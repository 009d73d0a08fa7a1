"""The clock that every method is timed by, and what a method hands back."""

import time
from dataclasses import dataclass, field
from typing import Any

NUM_DRAWS = 4000


class Stopwatch:
    """Wall and CPU seconds since it was made. Wall well above CPU betrays a shared core."""

    def __init__(self) -> None:
        self.wall, self.cpu = time.perf_counter(), time.process_time()

    def read(self) -> dict[str, float]:
        return {"wall": time.perf_counter() - self.wall, "cpu": time.process_time() - self.cpu}


@dataclass
class Outcome:
    """Draws by site (empty if there are none), the time to get them, and facts for the record."""

    draws: dict[str, Any]
    seconds: dict[str, float]
    facts: dict[str, Any] = field(default_factory=dict)
