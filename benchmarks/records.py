"""The results file: one JSON record a line, where a run's latest record replaces earlier ones."""

import json
from pathlib import Path
from typing import Any

Record = dict[str, Any]

DEFAULT_PATH = Path(__file__).with_name("results.jsonl")
KEY = ("method", "problem", "seed", "dtype")

OUR_METHODS = ["fit", "refit", "guide"]
PYRO_PEERS = ["AutoNormal", "AutoMultivariateNormal", "AutoIAFNormal", "pyro_nuts"]
# These need CmdStan, and run only if asked for.
STAN_PEERS = ["stan_nuts", "stan_pathfinder"]
# The options of `fit` that leave out its later ingredients.
ABLATIONS: dict[str, dict[str, Any]] = {
    "gaussian": {"margins": "gaussian", "copula": "full", "correction": None},
    "bernstein": {"copula": "full", "correction": None},
    "conditional": {"copula": "conditional", "correction": None},
}
DEFAULT_METHODS = [*OUR_METHODS, *PYRO_PEERS, "numpyro_nuts"]
METHODS = [*DEFAULT_METHODS, *STAN_PEERS, *ABLATIONS]


def append(path: Path, record: Record) -> None:
    """Add a record. Appending, not rewriting, lets several runners share the file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a") as file:
        file.write(json.dumps(record) + "\n")


def read(path: Path) -> list[Record]:
    """The latest record of each run."""
    records = map(json.loads, path.read_text().splitlines())
    return list({tuple(record[name] for name in KEY): record for record in records}.values())
