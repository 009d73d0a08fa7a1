"""Variational Gaussian Copula inference for Pyro."""

from .guide import AutoGaussianCopulaBP
from .inference.diagnostics import Diagnostics, UnreliableFitWarning
from .inference.fit import fit
from .inference.result import FitResult
from .inference.storage import load
from .report.comparison import compare_with_nuts
from .report.export import to_arviz
from .report.nuts import PoorReferenceWarning, run_nuts
from .report.plot_correlation import plot_correlation
from .report.plot_elbo import plot_elbo
from .report.plots import plot_margins, plot_pairs

__all__ = [
    "AutoGaussianCopulaBP",
    "Diagnostics",
    "FitResult",
    "PoorReferenceWarning",
    "UnreliableFitWarning",
    "compare_with_nuts",
    "fit",
    "load",
    "plot_correlation",
    "plot_elbo",
    "plot_margins",
    "plot_pairs",
    "run_nuts",
    "to_arviz",
]
