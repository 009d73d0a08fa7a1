"""Checks of the arguments that users pass, with errors that name them."""

import inspect
import math
import warnings
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any


def check_choice(where: str, value: Any, choices: tuple[Any, ...], more: str = "") -> None:
    if not any(
        value is choice or (isinstance(value, str) and value == choice) for choice in choices
    ):
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{where} must be one of {listed}{more}; got {value!r}.")


def check_count(where: str, value: Any, *, least: int = 1, most: float = math.inf) -> None:
    is_integer = isinstance(value, Integral) and not isinstance(value, bool)
    if not (is_integer and least <= value <= most):
        limits = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ValueError(f"{where} must be an integer {limits}; got {value!r}.")


def check_positive(where: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{where} must be a positive number; got {value!r}.")


def check_function(where: str, value: Any) -> None:
    if not callable(value):
        raise ValueError(f"{where} must be a function; got {value!r}.")


def checked_seed(seed: Any) -> int:
    check_count("seed", seed, least=0, most=2**63 - 1)
    return int(seed)


def checked_kwargs(model_kwargs: Any) -> dict[str, Any]:
    if model_kwargs is not None and not isinstance(model_kwargs, Mapping):
        raise ValueError(f"model_kwargs must be a dict; got {model_kwargs!r}.")
    return dict(model_kwargs or {})


def warn_caller(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points at the user's own line, however deep in the package it is raised."""
    frame, level = inspect.currentframe(), 1
    own = "pyro_vgc.", "contextlib"
    while frame is not None and str(frame.f_globals.get("__name__")).startswith(own):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
