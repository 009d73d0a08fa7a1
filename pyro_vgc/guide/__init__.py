"""The autoguide: it joins a model's sites to the family, and holds no maths."""

from .autoguide import AutoGaussianCopulaBP, approximation_of, check_guide, guide_for

__all__ = ["AutoGaussianCopulaBP", "approximation_of", "check_guide", "guide_for"]
