"""The options that several commands share. A wrong one is refused before anything runs."""

import argparse
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from . import references, sets
from .problem import Problem, Published
from .sources import CACHE, JAGS, Sources


def count(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1; got {text}")
    return int(text)


def add_names(parser: argparse.ArgumentParser, default: Sequence[str] = ()) -> None:
    parser.add_argument(
        "names",
        nargs="*" if default else "+",
        default=default,
        metavar="SET_OR_NAME",
        help=f"a set ({', '.join(sets.GROUPS)}), a problem, or a pattern such as '*funnel*'",
    )


def chosen_names(parser: argparse.ArgumentParser, options: argparse.Namespace) -> list[str]:
    for word in options.names:
        if not sets.select(word):
            parser.error(f"no set or problem matches {word!r}; `python -m benchmarks.sets` has all")
    return list(dict.fromkeys(name for word in options.names for name in sets.select(word)))


def add_sources(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--posteriordb",
        type=Path,
        default=Path("posteriordb"),
        help="the folder that holds data/ and reference_posteriors/",
    )
    parser.add_argument(
        "--rain-forest-draws", type=Path, help=f"default: {JAGS} beside the posteriordb folder"
    )
    parser.add_argument(
        "--references", type=Path, default=CACHE, help="the long runs; missing ones are made here"
    )


def checked_sources(
    parser: argparse.ArgumentParser, options: argparse.Namespace, names: Sequence[str]
) -> Sources:
    """A wrong path would otherwise be recorded as a failure of every method."""
    database = options.posteriordb.resolve()
    jags = options.rain_forest_draws or database.parent / JAGS
    sources = Sources(database, jags, options.references)
    for name in names:
        if not isinstance(problem := sets.PROBLEMS[name], Problem):
            continue
        paths = [sources.data_path(problem.file)] if problem.file else []
        if isinstance(problem.reference, Published):
            paths.append(sources.draws_path(problem.reference.name))
        for path in paths:
            if not path.is_file():
                option = "--rain-forest-draws" if path == jags else "--posteriordb"
                parser.error(f"{name} needs {path}, which is not there; give {option}")
        if references.is_missing(name, sources) and not find_spec("numpyro"):
            parser.error(f"the long run for {name} needs numpyro, which is not installed")
    return sources
