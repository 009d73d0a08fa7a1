"""Variational Gaussian Copula inference for Pyro."""

from . import moved  # noqa: F401
from .guide import AutoGaussianCopulaBP
from .guide.distributed import DistributedSVI
from .guide.neutra import NeuTraReparam
from .inference.check import check
from .inference.cross_validation import scores as _scores  # noqa: F401
from .inference.fit import fit
from .paper import Algorithm1, IndependenceMH, kl_decomposition
from .report.comparison import compare_with_nuts
from .report.nuts import PoorReferenceWarning, run_nuts
from .report.plot_correlation import plot_correlation
from .report.plot_elbo import plot_elbo
from .report.plots import plot_margins, plot_pairs
from .results.diagnostics import Diagnostics, UnreliableFitWarning
from .results.result import FitResult, load, to_arviz

__version__ = "0.3.0"

__all__ = [
    "Algorithm1",
    "AutoGaussianCopulaBP",
    "Diagnostics",
    "DistributedSVI",
    "FitResult",
    "IndependenceMH",
    "NeuTraReparam",
    "PoorReferenceWarning",
    "UnreliableFitWarning",
    "check",
    "compare_with_nuts",
    "fit",
    "kl_decomposition",
    "load",
    "plot_correlation",
    "plot_elbo",
    "plot_margins",
    "plot_pairs",
    "run_nuts",
    "to_arviz",
]
