"""From single runs to one entry per method and problem, with medians over seeds."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from statistics import median

from benchmarks.records import Record
from benchmarks.timing import NUM_DRAWS


@dataclass
class Entry:
    """The runs of one method on one problem, read by one clock: "wall" or "cpu"."""

    runs: list[Record]
    clock: str

    @property
    def finished(self) -> list[Record]:
        return [run for run in self.runs if "failure" not in run]

    @property
    def capped(self) -> bool:
        return any(run.get("capped") for run in self.runs)

    @property
    def cut_before_draws(self) -> bool:
        return any("error" not in run for run in self.finished)

    def middle(self, value: Callable[[Record], float | None]) -> float | None:
        values = [found for run in self.finished if (found := value(run)) is not None]
        return median(values) if values else None

    def error(self) -> float | None:
        return self.middle(lambda run: run.get("error"))

    def seconds(self, field: str = "seconds") -> float | None:
        return self.middle(lambda run: run[field][self.clock])

    def seconds_per_effective_draw(self) -> float | None:
        """The time of NUM_DRAWS draws over their ESS; a lower bound if `cut_before_draws`."""
        return self.middle(self._per_effective_draw)

    def _per_effective_draw(self, run: Record) -> float | None:
        seconds = run["seconds"][self.clock]
        if "error" not in run:  # credit the cut chain with a full run of independent draws
            return seconds / NUM_DRAWS
        if not (ess := run.get("ess")):
            return None
        if "warmup_seconds" in run:
            # Scale a short chain up, so that it does not pay for its warm-up several times over.
            warmup, factor = run["warmup_seconds"][self.clock], NUM_DRAWS / run["num_draws"]
            seconds, ess = warmup + (seconds - warmup) * factor, ess * factor
        # fit may weigh more proposals than it returns, and only the returned draws count.
        return seconds / (min(ess, NUM_DRAWS) if run["method"] == "fit" else ess)


Summary = dict[str, dict[str, Entry]]  # by method, then by problem


def summarise(records: list[Record], clock: str) -> Summary:
    summary: Summary = defaultdict(dict)
    for record in sorted(records, key=lambda record: record["seed"]):
        suffix = "" if record["dtype"] == "float64" else f" ({record['dtype']})"
        entries = summary[record["method"] + suffix]
        entries.setdefault(record["problem"], Entry([], clock)).runs.append(record)
    return dict(summary)
