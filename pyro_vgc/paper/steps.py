"""Gradient steps in the paper's own μ, C and ω, taken through the guide's whitened parameters.

Each function reads the gradient of the loss from a module, and returns the parameters' new
values. A `Move` turns a gradient of the ELBO, with one row for each thing that is clipped by
itself, into the change to make.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..family.bernstein import weight_floor
from ..family.gaussians import DiagonalGaussian, FullGaussian, Gaussian
from .simplex import project

Move = Callable[[Tensor], Tensor]


def ascent(parameter: Tensor) -> Tensor:
    """The gradient of the ELBO."""
    return torch.zeros_like(parameter) if parameter.grad is None else -parameter.grad


def step_loc(gaussian: Gaussian, move: Move) -> Tensor:
    """μ = origin + basis · sinh(loc)."""
    loc, basis = gaussian.loc, gaussian.basis
    gradient = _solve_transposed(basis, (ascent(loc) / loc.cosh())[:, None])
    return (loc.sinh() + _solve(basis, move(gradient.T).T)[:, 0]).asinh()


def step_full_scale(gaussian: FullGaussian, move: Move) -> Tensor:
    """C = basis · A. Both are lower triangular, so tril(∇C) = tril(basis⁻ᵀ ∇A)."""
    tril, basis, gain = gaussian.tril, gaussian.basis, gaussian.gain
    below, diagonal = (gain * tril).tril(-1), tril.diagonal().exp().diag()
    slope = (gain * below.cosh()).tril(-1) + diagonal + torch.ones_like(tril).triu(1)
    gradient = _solve_transposed(basis, ascent(tril) / slope).tril()
    change = move(gradient.reshape(1, -1)).view_as(tril)
    relative = below.sinh() + diagonal + _solve(basis, change)
    # A step may take a diagonal entry through zero. Negating its column leaves CCᵀ as it is.
    relative = torch.where(relative.diagonal() < 0, -relative, relative)
    return relative.tril(-1).asinh() / gain + _log(relative.diagonal()).diag()


def step_diagonal_scale(gaussian: DiagonalGaussian, move: Move) -> Tensor:
    """C = diag(basis · exp(log_scale))."""
    scale = gaussian.basis * gaussian.log_scale.exp()
    scale = scale + move((ascent(gaussian.log_scale) / scale)[None])[0]
    return _log(scale.abs() / gaussian.basis)


def step_weights(log_weights: Tensor, move: Move) -> Tensor:
    """ω = softmax(log_weights), so ∇ω = ∇log_weights / ω plus a constant that 𝒫 ignores."""
    weights = log_weights.softmax(0)
    gradient = torch.where(weights > 0, ascent(log_weights) / weights, 0.0)
    gradient = gradient - gradient.mean(0)  # or the constant would count towards a clip
    return _log(project(weights + move(gradient.T).T))


def narrowest_variance(gaussian: Gaussian) -> float:
    """The least eigenvalue of the start's covariance, which bounds the stable step sizes."""
    basis = gaussian.basis
    return float((torch.linalg.svdvals(basis) if basis.dim() == 2 else basis).min()) ** 2


def _log(value: Tensor) -> Tensor:
    """Zero is stored as a floor, where it still has a gradient and so can grow again."""
    return value.clamp(min=weight_floor(value.dtype)).log()


def _solve(basis: Tensor, columns: Tensor) -> Tensor:
    if basis.dim() == 1:
        return columns / basis[:, None]
    return torch.linalg.solve_triangular(basis, columns, upper=False)


def _solve_transposed(basis: Tensor, columns: Tensor) -> Tensor:
    if basis.dim() == 1:
        return columns / basis[:, None]
    return torch.linalg.solve_triangular(basis.T, columns, upper=True)
