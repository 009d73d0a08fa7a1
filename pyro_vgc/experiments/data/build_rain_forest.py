"""Build rain_forest.csv from R's spatstat.data. Needs the `rdata` package, and no R.

The commands are in the README beside this file.
"""

import argparse
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import rdata

ROWS, COLUMNS = 10, 20
CELL_METRES, CELL_PIXELS = 50, 10
FIRST_EDGE = 2.5  # where the image begins once its first row and column of 5 m pixels are gone


def read_dataset(package: Path, name: str) -> Any:
    """One object of an installed R package's lazy-load database."""
    offset, length = rdata.read_rds(package / "data/Rdata.rdx")["variables"][name]
    entry = (package / "data/Rdata.rdb").read_bytes()[offset : offset + length]
    serialised = zlib.decompress(entry[4:])  # the first four bytes hold the unpacked size
    with warnings.catch_warnings():
        # spatstat's classes are lists underneath, and the lists are all we need.
        warnings.filterwarnings("ignore", "Missing constructor for R class")
        return rdata.conversion.convert(rdata.parser.parse_data(serialised, extension=".rds"))


def count_trees(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Trees per cell, south row first. Cells are closed on the west and north, as the authors'."""
    column = np.floor((x - FIRST_EDGE) / CELL_METRES).astype(int)
    row = np.ceil((y - FIRST_EDGE) / CELL_METRES).astype(int) - 1
    inside = (column >= 0) & (column < COLUMNS) & (row >= 0) & (row < ROWS)
    counts = np.zeros((ROWS, COLUMNS), dtype=int)
    np.add.at(counts, (row[inside], column[inside]), 1)
    return counts


def standardised_elevation(image: np.ndarray) -> np.ndarray:
    """Mean elevation per cell, south row first, in standard deviations from the plot's mean."""
    cells = image[1:, 1:].reshape(ROWS, CELL_PIXELS, COLUMNS, CELL_PIXELS).mean(axis=(1, 3))
    return (cells - cells.mean()) / cells.std(ddof=1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("package", type=Path, help="the folder of the R package spatstat.data")
    parser.add_argument("--output", type=Path, default=Path(__file__).with_name("rain_forest.csv"))
    options = parser.parse_args()

    points = read_dataset(options.package, "bei")
    image = read_dataset(options.package, "bei.extra")["elev"]["v"]
    columns = count_trees(points["x"], points["y"]), standardised_elevation(np.asarray(image))
    table = np.column_stack([grid[::-1].ravel() for grid in columns])  # north row first
    np.savetxt(options.output, table, fmt="%d,%.10f", header="trees,elevation", comments="")


if __name__ == "__main__":
    main()
