"""The autoguide: it joins a model's sites to the family, and holds no maths."""

from .autoguide import (
    AutoGaussianCopulaBP,
    approximation_of,
    as_learnt,
    check_guide,
    guide_for,
    hold_steps,
    rest_on,
)

__all__ = [
    "AutoGaussianCopulaBP",
    "approximation_of",
    "as_learnt",
    "check_guide",
    "guide_for",
    "hold_steps",
    "rest_on",
]
