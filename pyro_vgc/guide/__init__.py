"""The autoguide: it joins a model's sites to the family, and holds no maths."""

from .autoguide import AutoGaussianCopulaBP

__all__ = ["AutoGaussianCopulaBP"]
