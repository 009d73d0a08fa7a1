"""A posterior to infer: its model, its data and what the answer is checked against."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from .backend import Backend, Data
from .score import Draws, View
from .sources import Sources

Exact = Callable[[Data], Draws]


@dataclass(frozen=True)
class Published:
    """Other people's draws: a posterior of posteriordb, or `sources.JAGS`."""

    name: str


@dataclass(frozen=True)
class LongRun:
    """The settings of a long run of NumPyro's NUTS, which is made once and stored."""

    centred: bool = False
    dense_mass: bool = False
    acceptance: float = 0.95
    unscored: tuple[str, ...] = ()  # sites whose tails are too heavy for a standard deviation


@dataclass(frozen=True)
class Problem:
    model: Callable[[Backend, Data], None]
    data: Callable[..., Data]
    reference: Exact | Published | LongRun | None  # None if improper, where any answer is wrong
    file: str | None = None  # a data set of posteriordb, which `data` then takes
    log_evidence: float | None = None
    views: Mapping[str, View] = field(default_factory=dict)  # applied to a site before scoring

    def load(self, sources: Sources, select: Callable[[Data], Data] = dict) -> Data:
        """`select` picks from a file's rows before anything is derived from them."""
        if self.file is None:
            return select(self.data())
        return self.data(select(sources.data(self.file)))
