"""Variational Gaussian Copula inference for Pyro."""

from .guide import AutoGaussianCopulaBP
from .inference.diagnostics import Diagnostics, UnreliableFitWarning
from .inference.fit import fit
from .inference.result import FitResult
from .inference.storage import load

__all__ = [
    "AutoGaussianCopulaBP",
    "Diagnostics",
    "FitResult",
    "UnreliableFitWarning",
    "fit",
    "load",
]
