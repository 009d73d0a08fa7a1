"""The names that a user gave to sites' dimensions and to their levels."""

import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np


@dataclass(frozen=True)
class Labels:
    """`coords` and `dims` are as given. `axes` has every dimension's name, by site."""

    coords: Mapping[str, np.ndarray] = field(default_factory=dict)
    dims: Mapping[str, Sequence[str | None]] = field(default_factory=dict)
    axes: Mapping[str, Sequence[str]] = field(default_factory=dict)

    def levels(self, site: str, shape: Sequence[int]) -> list[Sequence[str]]:
        """Along each dimension: its labels, or else its positions."""
        names = self.axes.get(site, ())
        known = [self.coords.get(name) for name in names] if len(names) == len(shape) else []
        return [
            _as_text(own) if own is not None and len(own) == size else [*map(str, range(size))]
            for own, size in itertools.zip_longest(known, shape)
        ]

    def of_entries(self, site: str, shape: Sequence[int]) -> list[str]:
        """`effect[north]`, `effect[south]`, ... in row-major order."""
        indices = itertools.product(*self.levels(site, shape))
        return [f"{site}[{', '.join(index)}]" if index else site for index in indices]

    def only_of(self, sites: Iterable[str], changed: Collection[str] = ()) -> "Labels":
        """With the levels of these sites alone: other data have other rows, however many."""
        kept, lost = ({d for s in own for d in self.axes.get(s, ())} for own in (sites, changed))
        return replace(self, coords={d: v for d, v in self.coords.items() if d in kept - lost})


def _as_text(labels: np.ndarray) -> list[str]:
    if labels.dtype.kind == "M":
        return [*map(str, np.datetime_as_string(labels, "auto"))]
    return [*map(str, labels.tolist())]
