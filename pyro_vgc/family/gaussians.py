"""The paper's μ and C, stored relative to a starting Gaussian so that steps have a known size.

A parameter of 1 means about one standard deviation of the start. Parameters pass through sinh:
linear near the start, yet able to travel a million standard deviations in a few units.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .copulas import Copula, FactorCopula, FullCopula, IndependenceCopula
from .margins import take

Preconditioner = dict[Tensor, Callable[[Tensor], Tensor]]


class Moments(NamedTuple):
    """A Gaussian's mean (p,), with a Cholesky factor (p, p) or standard deviations (p,)."""

    loc: Tensor
    root: Tensor

    @property
    def is_dense(self) -> bool:
        return self.root.dim() == 2

    @property
    def scale(self) -> Tensor:
        return self.root.norm(dim=1) if self.is_dense else self.root

    @property
    def conditional_scale(self) -> Tensor:
        """Each coordinate's standard deviation given all the others."""
        if not self.is_dense:
            return self.root
        return 1 / self.whiten(torch.eye(len(self.loc)).to(self.loc)).norm(dim=1)

    def colour(self, white: Tensor) -> Tensor:
        """Offsets from the mean, for standardised offsets of shape (n, p)."""
        return white @ self.root.T if self.is_dense else white * self.root

    def whiten(self, offsets: Tensor) -> Tensor:
        if self.is_dense:
            return torch.linalg.solve_triangular(self.root.T, offsets, upper=True, left=False)
        return offsets / self.root

    def log_determinant(self) -> Tensor:
        return (self.root.diagonal() if self.is_dense else self.root).log().sum()

    def select(self, columns: Tensor) -> "Moments":
        """The margin of the given coordinates."""
        if not self.is_dense:
            return Moments(self.loc[columns], self.root[columns])
        return Moments(self.loc[columns], lower_root(self.root[columns]))

    def rescaled(self, loc: Tensor, scale: Tensor) -> "Moments":
        """The same correlations, with another mean and other standard deviations."""
        return Moments(loc, self.root * (scale / self.scale)[:, None] if self.is_dense else scale)


def lower_root(factor: Tensor) -> Tensor:
    """The Cholesky factor of FFᵀ, without squaring the condition number."""
    lower = torch.linalg.qr(factor.T).R.T
    return lower * lower.diagonal().sign()


class Gaussian(nn.Module, ABC):
    origin: Tensor
    basis: Tensor

    def __init__(self, size: int, basis: Tensor) -> None:
        super().__init__()
        self.register_buffer("origin", torch.zeros(size))
        self.register_buffer("basis", basis)
        self.loc, self.noise_size = nn.Parameter(torch.zeros(size)), size
        # A line search can take long steps by itself, and sinh only gets in its way.
        self.is_linear = False

    def _offset(self, columns: Tensor | None = None) -> Tensor:
        loc = take(self.loc, columns)
        return loc if self.is_linear else loc.sinh()

    @abstractmethod
    def forward(self, columns: Tensor | None = None) -> tuple[Tensor, Tensor, Copula]:
        """The mean, the standard deviations and the copula."""

    @abstractmethod
    def start(self, moments: Moments) -> None:
        """Become the member nearest to `moments`, and measure steps relative to it."""

    @abstractmethod
    def preconditioner(self) -> Preconditioner:
        """The inverse Fisher information at the start, where it is not the identity."""

    @abstractmethod
    def rebase(self) -> Tensor:
        """Stay the same Gaussian, but measure steps against it: each unit over its last (p,)."""

    @property
    def unit(self) -> Tensor:
        """How far a step of 1 in each entry of `loc` moves its own coordinate."""
        return self.basis.diagonal() if self.basis.dim() == 2 else self.basis

    def shift(self, offset: Tensor) -> None:
        """Move the mean by this many units, and leave the parameters alone."""
        if self.basis.dim() == 2:
            self.origin.data.addmv_(self.basis, offset)
        else:
            self.origin.data.addcmul_(self.basis, offset)

    def _recentre(self) -> None:
        self.shift(self._offset().detach())
        self.loc.data.zero_()

    def moments(self) -> Moments:
        loc, scale, _ = self()
        return Moments(loc, scale)

    def move_to(self, loc: Tensor, scale: Tensor | None = None) -> None:
        """Take this mean and, if given, these independent scales. Step sizes stay as they are."""
        offset = Moments(self.origin, self.basis).whiten((loc - self.origin)[None])[0]
        self.loc.data.copy_(offset.asinh())


class DiagonalGaussian(Gaussian):
    def __init__(self, size: int) -> None:
        super().__init__(size, torch.ones(size))
        self.log_scale = nn.Parameter(torch.zeros(size))

    def _loc_and_scale(self, columns: Tensor | None = None) -> tuple[Tensor, Tensor]:
        basis = take(self.basis, columns)
        loc = torch.addcmul(take(self.origin, columns), basis, self._offset(columns))
        return loc, basis * take(self.log_scale, columns).exp()

    def forward(self, columns: Tensor | None = None) -> tuple[Tensor, Tensor, Copula]:
        loc, scale = self._loc_and_scale(columns)
        return loc, scale, IndependenceCopula(loc)

    def start(self, moments: Moments) -> None:
        self.origin.copy_(moments.loc)
        self.basis.copy_(moments.conditional_scale)  # where a mean-field fit ends up
        self.loc.data.zero_()
        self.log_scale.data.zero_()

    def rebase(self) -> Tensor:
        self._recentre()
        self.basis.data.mul_(growth := self.log_scale.data.exp())
        self.log_scale.data.zero_()
        return growth

    def preconditioner(self) -> Preconditioner:
        return {self.log_scale: lambda gradient: gradient / 2}

    def move_to(self, loc: Tensor, scale: Tensor | None = None) -> None:
        super().move_to(loc)
        if scale is not None:
            self.log_scale.data.copy_((scale / self.basis).log())


class FactorGaussian(DiagonalGaussian):
    """Covariance D(I + WᵀW)D, with D diagonal and W of shape (rank, p)."""

    def __init__(self, size: int, rank: int) -> None:
        super().__init__(size)
        self.factor = nn.Parameter(torch.zeros(rank, size))
        self.gain, self.noise_size = step_gain(rank), size + rank

    def forward(self, columns: Tensor | None = None) -> tuple[Tensor, Tensor, Copula]:
        loc, scale = self._loc_and_scale()
        copula = FactorCopula((self.gain * self.factor).sinh())
        return loc, scale * copula.norm, copula

    def start(self, moments: Moments) -> None:
        super().start(moments)
        rank, size = self.factor.shape
        # W = 0 is a saddle point. Sines of unrelated frequencies leave it without using the RNG.
        factor = torch.arange(rank * size, dtype=torch.float64, device="cpu").square().sin()
        factor = (0.1 / size**0.5 * factor).view(rank, size).to(self.basis.dtype).to(self.basis)
        if moments.is_dense:
            directions, spreads, _ = torch.linalg.svd(moments.root / self.basis[:, None])
            excess = (spreads[:rank].square() - 1).clamp(min=0).sqrt()
            factor[: len(excess)] += excess[:, None] * directions[:, :rank].T
        self.factor.data.copy_(factor.asinh() / self.gain)

    def move_to(self, loc: Tensor, scale: Tensor | None = None) -> None:
        super().move_to(loc, scale)
        if scale is not None:
            self.factor.data.mul_(1e-3)


class FullGaussian(Gaussian):
    """C = basis · A, where A is lower triangular with a positive diagonal."""

    below: Tensor

    def __init__(self, size: int) -> None:
        super().__init__(size, torch.eye(size))
        self.tril = nn.Parameter(torch.zeros(size, size))
        self.gain = step_gain(size)
        self.register_buffer("below", torch.full((size, size), self.gain).tril(-1), False)

    def moments(self) -> Moments:
        below, stretch = (self.tril * self.below).sinh(), self.tril.diagonal().exp()
        root = torch.addmm(self.basis * stretch, self.basis, below)
        return Moments(torch.addmv(self.origin, self.basis, self._offset()), root)

    def forward(self, columns: Tensor | None = None) -> tuple[Tensor, Tensor, Copula]:
        loc, root = self.moments()
        scale = torch.linalg.vector_norm(root, dim=1)
        return loc, scale, FullCopula(root / scale[:, None])

    def start(self, moments: Moments) -> None:
        self.origin.copy_(moments.loc)
        self.basis.copy_(moments.root if moments.is_dense else moments.root.diag())
        self.loc.data.zero_()
        self.tril.data.zero_()

    def rebase(self) -> Tensor:
        self._recentre()
        growth = self.tril.data.diagonal().exp()
        self.basis.data.copy_(self.moments().root)
        self.tril.data.zero_()
        return growth

    def preconditioner(self) -> Preconditioner:
        inverse = torch.full_like(self.below, self.gain**-2).fill_diagonal_(0.5)
        return {self.tril: lambda gradient: gradient * inverse}

    def move_to(self, loc: Tensor, scale: Tensor | None = None) -> None:
        super().move_to(loc)
        if scale is not None:
            relative = torch.linalg.solve_triangular(self.basis, scale.diag(), upper=False)
            below = relative.tril(-1).asinh() / self.gain
            self.tril.data.copy_(below + relative.diagonal().log().diag())


def step_gain(terms: int) -> float:
    """Adam moves every entry by about the learning rate; keep a sum of `terms` of them small."""
    return min(1.0, (4 / max(terms, 1)) ** 0.5)
