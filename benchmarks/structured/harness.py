"""What the commands share: the sets of problems, their options, new processes and tables."""

import argparse
import multiprocessing
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torch

import pyro_vgc

from . import dynamics, exact, held_out, multilevel, shapes

SETS = {
    "exact": exact.PROBLEMS,
    "real": multilevel.PROBLEMS,
    "held-out": held_out.PROBLEMS,
    "shapes": shapes.PROBLEMS,
    "dynamics": dynamics.PROBLEMS,
}
PROBLEMS = {name: problem for problems in SETS.values() for name, problem in problems.items()}
CACHE = Path(__file__).with_name("cache")


def count(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1; got {text}")
    return int(text)


def parse(parser: argparse.ArgumentParser, default: Sequence[str]) -> argparse.Namespace:
    """Add the choice of problems and folders, and refuse a wrong one before anything runs."""
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"default: {' '.join(default)}")
    parser.add_argument("--set", action="append", choices=SETS, default=[], help="may be repeated")
    parser.add_argument("--posteriordb", type=Path, help="the folder that holds data/")
    parser.add_argument("--references", type=Path, default=CACHE, help="missing ones are made here")
    options = parser.parse_args()
    chosen = [*options.names, *(name for each in options.set for name in SETS[each])]
    options.names = list(dict.fromkeys(chosen or default))
    for name in options.names:
        if name not in PROBLEMS:
            parser.error(f"no problem is called {name}; choose from {', '.join(PROBLEMS)}")
        if PROBLEMS[name].file is None:
            continue
        if options.posteriordb is None:
            parser.error(f"{name} needs --posteriordb")
        if not (path := PROBLEMS[name].path(options.posteriordb)).is_file():
            parser.error(f"the data of {name} are not at {path}")
    return options


def prepare() -> None:
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore", pyro_vgc.UnreliableFitWarning)  # the tables give the verdict


def in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    """So that a call is the first of its kind, and the peak of memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), prepare) as pool:
        return pool.submit(function, *args).result()


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(*cells: str) -> None:
    print()
    row(*cells)
    print("|---" * len(cells) + "|")
