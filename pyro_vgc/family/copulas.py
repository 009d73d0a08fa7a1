"""Gaussian copulas: densities of normal scores with unit variances. They hold no parameters."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from . import normal


class Scores(NamedTuple):
    """Normal scores (n, p), terms (n, p) that sum to their log density, and its derivative."""

    value: Tensor
    log_terms: Tensor
    pull: Tensor


class Copula(ABC):
    size: int
    noise_size: int

    @abstractmethod
    def draw(self, noise: Tensor) -> Scores:
        """Correlate standard normal noise of shape (n, noise_size)."""

    @abstractmethod
    def evaluate(self, scores: Tensor) -> Scores:
        """The density at any scores of shape (n, size)."""

    @abstractmethod
    def correlation(self, columns: Tensor) -> Tensor:
        """The block of Υ among the given coordinates."""


class IndependenceCopula(Copula):
    def __init__(self, like: Tensor) -> None:
        self.like = like
        self.size = self.noise_size = like.shape[-1]

    def draw(self, noise: Tensor) -> Scores:
        return self.evaluate(noise)

    def evaluate(self, scores: Tensor) -> Scores:
        return Scores(scores, normal.log_pdf(scores), -scores.detach())

    def correlation(self, columns: Tensor) -> Tensor:
        return (columns[:, None] == columns).to(self.like)


class FullCopula(Copula):
    """Υ = RRᵀ for a lower triangular R with rows of unit length."""

    def __init__(self, tril: Tensor) -> None:
        self.tril = tril
        self.size = self.noise_size = tril.shape[-1]

    def _scores(self, scores: Tensor, noise: Tensor) -> Scores:
        tril = self.tril.detach()
        pull = torch.linalg.solve_triangular(tril, -noise.detach(), upper=False, left=False)
        level = -normal.LOG_SQRT_2PI - self.tril.diagonal().log()
        return Scores(scores, torch.addcmul(level, noise, noise, value=-0.5), pull)

    def draw(self, noise: Tensor) -> Scores:
        return self._scores(torch.nn.functional.linear(noise, self.tril), noise)

    def evaluate(self, scores: Tensor) -> Scores:
        noise = torch.linalg.solve_triangular(self.tril.T, scores, upper=True, left=False)
        return self._scores(scores, noise)

    def correlation(self, columns: Tensor) -> Tensor:
        return self.tril[columns] @ self.tril[columns].T


class FactorCopula(Copula):
    """Υ is I + WᵀW scaled to a unit diagonal, for W of shape (rank, p): linear in p."""

    def __init__(self, factor: Tensor) -> None:
        self.factor = factor
        self.norm = (1 + factor.square().sum(0)).sqrt()
        self.size, self.noise_size = factor.shape[1], sum(factor.shape)

    def draw(self, noise: Tensor) -> Scores:
        own, shared = noise.split([self.size, len(self.factor)], -1)
        return self.evaluate(torch.addmm(own, shared, self.factor) / self.norm)

    def evaluate(self, scores: Tensor) -> Scores:
        factor, spread = self.factor, scores * self.norm
        identity = torch.eye(len(factor), dtype=factor.dtype, device=factor.device)
        capacitance = torch.linalg.cholesky(torch.addmm(identity, factor, factor.T))
        shared = torch.cholesky_solve(factor @ spread.T, capacitance).T
        own = torch.addmm(spread, shared, factor, alpha=-1)
        # Woodbury's quadratic form as a sum of squares, which cannot cancel.
        common = 0.5 * shared.square().sum(-1, keepdim=True) + capacitance.diagonal().log().sum()
        log_terms = normal.log_pdf(own) + self.norm.log() - common / self.size
        return Scores(scores, log_terms, -own.detach() * self.norm.detach())

    def correlation(self, columns: Tensor) -> Tensor:
        factor, norm = self.factor[:, columns], self.norm[columns]
        return (factor.T @ factor + (columns[:, None] == columns)) / norm / norm[:, None]


class BlockCopula(Copula):
    """Independent copulas side by side."""

    def __init__(self, blocks: Sequence[Copula]) -> None:
        self.blocks = blocks
        self.size = sum(block.size for block in blocks)
        self.noise_size = sum(block.noise_size for block in blocks)

    def draw(self, noise: Tensor) -> Scores:
        pieces = noise.split([block.noise_size for block in self.blocks], -1)
        return _joined([b.draw(piece) for b, piece in zip(self.blocks, pieces, strict=True)])

    def evaluate(self, scores: Tensor) -> Scores:
        pieces = scores.split([block.size for block in self.blocks], -1)
        return _joined([b.evaluate(piece) for b, piece in zip(self.blocks, pieces, strict=True)])

    def correlation(self, columns: Tensor) -> Tensor:
        matrix = self.blocks[0].correlation(columns[:0]).new_zeros(len(columns), len(columns))
        offset = 0
        for block in self.blocks:
            (inside,) = ((offset <= columns) & (columns < offset + block.size)).nonzero().T
            matrix[inside[:, None], inside] = block.correlation(columns[inside] - offset)
            offset += block.size
        return matrix


def _joined(parts: Sequence[Scores]) -> Scores:
    return Scores(*(torch.cat(field, -1) for field in zip(*parts, strict=True)))
