"""The ways in which our runs of a model differ from Pyro's, and the order in which they go."""

import traceback
from pathlib import Path
from typing import Literal

Shortcut = Literal["densities", "tapes", "batching", "validation"]
Dropped = frozenset[Shortcut]

NONE: Dropped = frozenset()
# With all but the last dropped, a run is Pyro's own. With that too, it is validated.
PLAIN: Dropped = frozenset({"densities", "tapes", "batching"})
VALIDATED: Dropped = PLAIN | {"validation"}
# From the quickest to the slowest.
_LADDER: tuple[Dropped, ...] = (
    frozenset({"densities"}),
    frozenset({"tapes"}),
    frozenset({"densities", "tapes"}),
    PLAIN,
    VALIDATED,
)
AFTER_ERRORS = _LADDER[2:4]
_WORDS = {"densities": "our faster densities", "tapes": "a recording", "batching": "batches"}
# Where their code is, within the package.
_HOMES = ("density/tapes", "density/native", "model/batching", "model/density", "model/log_joint")
_PACKAGE = Path(__file__).parents[1].as_posix()

# What a shortcut raises when it is itself at fault, as after a change in torch.
FAULTS: tuple[type[Exception], ...] = (
    ArithmeticError,
    AssertionError,
    AttributeError,
    ImportError,
    LookupError,
    RuntimeError,
    TypeError,
)


def plainer_than(dropped: Dropped) -> list[Dropped]:
    return [each for each in _LADDER if each > dropped]


def is_in_shortcut(error: BaseException) -> bool:
    """Whether it was raised in one, or in a model that one ran."""
    homes = tuple(f"{_PACKAGE}/{home}" for home in _HOMES)
    frames = traceback.walk_tb(error.__traceback__)
    return any(Path(frame.f_code.co_filename).as_posix().startswith(homes) for frame, _ in frames)


def in_words(dropped: Dropped) -> str:
    return " or ".join(words for name, words in _WORDS.items() if name in dropped)
