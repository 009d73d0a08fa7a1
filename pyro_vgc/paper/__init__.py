"""The paper's tools beside the guide: its optimiser, its KL decomposition and its MCMC proposal."""

from .algorithm1 import Algorithm1
from .decomposition import kl_decomposition
from .metropolis import IndependenceMH

__all__ = ["Algorithm1", "IndependenceMH", "kl_decomposition"]
