"""Data and draws from outside the repository.

Most are stan-dev/posteriordb's, in its own layout. The rain forest's draws are the JAGS run of
shaobohan/VariationalGaussianCopula, as a CSV file with the columns beta0, beta1, beta2 and tau.
"""

import json
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .backend import Data
from .score import Draws

JAGS = "rain_forest_jags.csv"
CACHE = Path(__file__).with_name("cache")


def read_zipped_json(path: Path) -> Any:
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read(archive.namelist()[0]))


@dataclass(frozen=True)
class Sources:
    posteriordb: Path
    rain_forest_draws: Path
    long_runs: Path

    def data_path(self, name: str) -> Path:
        return self.posteriordb / "data/data" / f"{name}.json.zip"

    def draws_path(self, name: str) -> Path:
        if name == JAGS:
            return self.rain_forest_draws
        return self.posteriordb / "reference_posteriors/draws/draws" / f"{name}.json.zip"

    def data(self, name: str) -> Data:
        raw = read_zipped_json(self.data_path(name))
        return {k: np.array(v) if isinstance(v, list) else v for k, v in raw.items()}

    def draws(self, name: str) -> Draws:
        """All chains joined."""
        if name == JAGS:
            table = np.genfromtxt(self.draws_path(name), delimiter=",", names=True)
            return {"beta": np.stack([table[f"beta{j}"] for j in range(3)], 1), "tau": table["tau"]}
        chains = read_zipped_json(self.draws_path(name))
        sites: dict[str, list[np.ndarray]] = {}
        for label in chains[0]:
            column = np.concatenate([chain[label] for chain in chains])
            sites.setdefault(label.partition("[")[0], []).append(column)
        return {site: np.stack(parts, 1) for site, parts in sites.items()}
