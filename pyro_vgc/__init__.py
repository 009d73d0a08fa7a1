"""Variational Gaussian Copula inference for Pyro."""

from .guide import AutoGaussianCopulaBP
from .inference.fit import fit

__all__ = ["AutoGaussianCopulaBP", "fit"]
