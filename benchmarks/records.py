"""The results file: one JSON record a line, where a run's latest record replaces earlier ones."""

import json
from pathlib import Path
from typing import Any

Record = dict[str, Any]

DEFAULT_PATH = Path(__file__).with_name("results.jsonl")
KEY = ("method", "problem", "seed", "dtype")


def append(path: Path, record: Record) -> None:
    """Add a record. Appending, not rewriting, lets several runners share the file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a") as file:
        file.write(json.dumps(record, default=lambda scalar: scalar.item()) + "\n")


def read(path: Path) -> list[Record]:
    """The latest record of each run."""
    records = map(json.loads, path.read_text().splitlines())
    return list({tuple(record[name] for name in KEY): record for record in records}.values())
