"""From single runs to medians over seeds, counts of verdicts and ratios of times."""

from collections import defaultdict
from dataclasses import dataclass
from statistics import median
from typing import Any, NamedTuple

from .methods import METHODS
from .records import Record
from .sets import SET_OF


@dataclass
class Entry:
    """The runs of one method on one problem, read by one clock: "wall" or "cpu"."""

    runs: list[Record]
    clock: str

    def values(self, field: str) -> list[Any]:
        return [run[field] for run in self.runs if run.get(field) is not None]

    def has(self, flag: str) -> bool:
        return any(self.values(flag))

    def middle(self, field: str) -> float | None:
        found = [v[self.clock] if isinstance(v, dict) else v for v in self.values(field)]
        return median(found) if found else None

    def seconds(self) -> float | None:
        """Without a peer's compilation."""
        return self.middle("compiled_seconds") or self.middle("seconds")


Entries = dict[str, Entry]  # by problem
Summary = dict[str, Entries]  # by method, with the dtype if that is not the set's


def summarise(runs: list[Record], clock: str) -> Summary:
    summary: Summary = defaultdict(dict)
    for run in sorted(runs, key=lambda run: METHODS.index(run["method"])):
        is_usual = run["dtype"] == SET_OF[run["problem"]].dtype
        entries = summary[run["method"] + ("" if is_usual else f" ({run['dtype']})")]
        entries.setdefault(run["problem"], Entry([], clock)).runs.append(run)
    return dict(summary)


class Verdicts(NamedTuple):
    right_and_reliable: str  # of the runs on proper posteriors, failed ones included
    wrong_but_reliable: str  # of the wrong answers
    false_alarms: str  # of the right answers
    error: float | None  # the largest marked reliable, as is the gap
    evidence_gap: float | None


def count_verdicts(runs: list[Record], tolerance: float) -> Verdicts:
    answers = [run for run in runs if "error" in run]
    right = [run["reliable"] for run in answers if run["error"] <= tolerance]
    wrong = [run["reliable"] for run in answers if run["error"] > tolerance]
    vouched = [run for run in answers if run["reliable"]]
    return Verdicts(
        f"{sum(right)} of {sum(not run.get('improper') for run in runs)}",
        f"{sum(wrong)} of {len(wrong)}",
        f"{len(right) - sum(right)} of {len(right)}",
        max((run["error"] for run in vouched), default=None),
        max((run["evidence_gap"] for run in vouched if "evidence_gap" in run), default=None),
    )


def time_ratios(ours: Entries, peers: Entries, field: str) -> dict[str, float]:
    """The peer's time over ours, by problem. Only whole first calls in a new process count."""
    return {
        name: theirs / mine
        for name, entry in ours.items()
        if name in peers
        and not (entry.has("one_process") or entry.has("max_seconds"))
        and not peers[name].has("one_process")
        and (mine := entry.middle("seconds"))
        and (theirs := peers[name].middle(field))
    }
