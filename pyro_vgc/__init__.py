"""Variational Gaussian Copula inference for Pyro."""

from .guide import AutoGaussianCopulaBP

__all__ = ["AutoGaussianCopulaBP"]
