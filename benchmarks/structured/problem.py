"""A model with its data, and how draws from it are scored."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import posteriors

from .backend import Backend, Data

Draws = dict[str, np.ndarray]
SCORED = 30  # elements of a long site. The worst of many more would be mostly noise.


@dataclass(frozen=True)
class Problem:
    """The reference is `exact` if there is one, or else a long run set up by the last fields."""

    model: Callable[[Backend, Data], None]
    data: Callable[..., Data]
    file: str | None = None  # a data set of posteriordb, which `data` then takes
    exact: Callable[[Data], Draws] | None = None
    centred: bool = False
    dense_mass: bool = False
    acceptance: float = 0.95
    unscored: tuple[str, ...] = ()  # sites whose tails are too heavy for a standard deviation

    def path(self, posteriordb: Path) -> Path:
        return posteriordb / "data/data" / f"{self.file}.json.zip"

    def load(self, posteriordb: Path | None = None) -> Data:
        if self.file is None:
            return self.data()
        if posteriordb is None:
            raise ValueError(f"{self.file} is read from posteriordb, whose folder was not given")
        raw = posteriors.read_zipped_json(self.path(posteriordb))
        return self.data({k: np.array(v) if isinstance(v, list) else v for k, v in raw.items()})


def scored(size: int) -> np.ndarray:
    return np.unique(np.linspace(0, size - 1, SCORED).round().astype(int))


def scored_part(draws: Mapping[str, Any], sites: Iterable[str]) -> Draws:
    """The scored elements of these sites, as {site: array[draw, element]}."""
    flat = {site: np.asarray(draws[site]).reshape(len(draws[site]), -1) for site in sites}
    return {site: value[:, scored(value.shape[1])] for site, value in flat.items()}


def error(draws: Mapping[str, Any], reference: Draws) -> float:
    return posteriors.error(scored_part(draws, reference), reference)
