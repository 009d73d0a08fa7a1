"""The family as a bijection of white noise: one number of noise for each coordinate."""

import torch
from torch import Tensor

from .copulas import BlockCopula, Copula, FactorCopula, Scores
from .distribution import GaussianCopulaDistribution


class _RootedFactors(Copula):
    """A factor copula drawn through the symmetric root of I + WᵀW, in time linear in p."""

    def __init__(self, inner: FactorCopula) -> None:
        self.inner = inner
        self.size = self.noise_size = inner.size
        _, spreads, self.directions = torch.linalg.svd(inner.factor, full_matrices=False)
        self.gains = (1 + spreads.square()).sqrt() - 1

    def draw(self, noise: Tensor) -> Scores:
        spread = torch.addmm(noise, noise @ self.directions.T * self.gains, self.directions)
        return self.evaluate(spread / self.inner.norm)

    def evaluate(self, scores: Tensor) -> Scores:
        return self.inner.evaluate(scores)

    def correlation(self, columns: Tensor) -> Tensor:
        return self.inner.correlation(columns)


def _rooted(copula: Copula) -> Copula:
    if isinstance(copula, BlockCopula):
        return BlockCopula([_rooted(block) for block in copula.blocks])
    return _RootedFactors(copula) if isinstance(copula, FactorCopula) else copula


def as_bijection(distribution: GaussianCopulaDistribution) -> GaussianCopulaDistribution:
    """The same distribution, whose `transport` is one to one. It must not be a mixture."""
    if distribution.noise_size == distribution.size:
        return distribution
    copula = _rooted(distribution.copula)
    assert copula.noise_size == distribution.size
    return GaussianCopulaDistribution(copula, distribution.margins, distribution.like)
