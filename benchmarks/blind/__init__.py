"""Forty posteriors with exact reference draws, written without sight of the library."""

from collections.abc import Callable
from functools import partial

from . import hierarchical, labels, margins, ordinary, periodic, signs, supports, unequal
from .exact import Case, Solved, to_case

__all__ = ["CASES", "Case"]

SOLVERS: dict[str, Callable[[], Solved]] = {
    solve.__name__: solve
    for theme in (signs, labels, unequal, periodic, hierarchical, margins, supports, ordinary)
    for solve in theme.SOLVERS
}
CASES: dict[str, Callable[[], Case]] = {
    name: partial(to_case, solve) for name, solve in SOLVERS.items()
}
