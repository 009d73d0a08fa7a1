"""The named sets of problems, and the settings under which each is measured."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase

from ..problem import Problem
from . import (
    applied,
    blind,
    case_studies,
    counts,
    dynamics,
    exact,
    held_out,
    real,
    shapes,
    small,
    verdicts,
)

# A function stands for a problem whose data and answer are worked out together, on demand.
Listed = Problem | Callable[[], Problem]


@dataclass(frozen=True)
class ProblemSet:
    problems: Mapping[str, Listed]
    tolerance: float = 0.10  # an answer with a larger error is wrong
    dtype: str = "float64"
    max_seconds: float | None = None
    dense_mass: bool = False  # for NumPyro's NUTS as the peer
    times_draws: bool = False  # whether our time includes `get_samples()`
    has_rows: bool = False  # whether the last rows can be left out, for `refit`
    on_scores: bool = False  # whether errors are on the reference's normal scores
    is_stretched: bool = False  # whether a peer's time is stretched to the ESS that `fit` needs
    pyro_only: bool = False  # whether the models call Pyro directly


SETS = {
    "small": ProblemSet(small.PROBLEMS, dense_mass=True, times_draws=True, has_rows=True),
    "exact": ProblemSet(exact.PROBLEMS, tolerance=0.08),
    "real": ProblemSet(real.PROBLEMS),
    "held-out": ProblemSet(held_out.PROBLEMS),
    "applied": ProblemSet(applied.PROBLEMS, tolerance=0.15, on_scores=True, is_stretched=True),
    "case-studies": ProblemSet(
        case_studies.PROBLEMS, tolerance=0.15, on_scores=True, is_stretched=True
    ),
    "counts": ProblemSet(counts.PROBLEMS),
    "shapes": ProblemSet(shapes.PROBLEMS, tolerance=0.08),
    "dynamics": ProblemSet(dynamics.PROBLEMS),
    "easy": ProblemSet(verdicts.EASY, dtype="float32", pyro_only=True),
    "hard": ProblemSet(verdicts.HARD, dtype="float32", pyro_only=True),
    "blind": ProblemSet(blind.PROBLEMS, max_seconds=60, pyro_only=True),
}
GROUPS = {title: list(each.problems) for title, each in SETS.items()}
GROUPS["verdicts"] = GROUPS["easy"] + GROUPS["hard"]
SET_OF = {name: each for each in SETS.values() for name in each.problems}
PROBLEMS = {name: each.problems[name] for name, each in SET_OF.items()}
assert len(PROBLEMS) == sum(len(each.problems) for each in SETS.values()), "a name is used twice"


def select(word: str) -> list[str]:
    return GROUPS.get(word) or [name for name in PROBLEMS if fnmatchcase(name, word)]


def build(name: str) -> Problem:
    """Set the seed and the dtype first: the data of `easy` and `hard` follow them."""
    listed = PROBLEMS[name]
    return listed if isinstance(listed, Problem) else listed()
