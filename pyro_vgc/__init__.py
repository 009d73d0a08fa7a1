"""Variational Gaussian Copula inference for Pyro."""

from .guide import AutoGaussianCopulaBP
from .inference.diagnostics import Diagnostics, UnreliableFitWarning
from .inference.distributed import DistributedSVI
from .inference.fit import fit
from .inference.result import FitResult
from .inference.storage import load
from .paper import Algorithm1, IndependenceMH, kl_decomposition
from .report.comparison import compare_with_nuts
from .report.export import to_arviz
from .report.nuts import PoorReferenceWarning, run_nuts
from .report.plot_correlation import plot_correlation
from .report.plot_elbo import plot_elbo
from .report.plots import plot_margins, plot_pairs

__all__ = [
    "Algorithm1",
    "AutoGaussianCopulaBP",
    "Diagnostics",
    "DistributedSVI",
    "FitResult",
    "IndependenceMH",
    "PoorReferenceWarning",
    "UnreliableFitWarning",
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
