"""The paper's sandwich g = T⁻¹ ∘ Ψ⁻¹ ∘ B ∘ Φ, in closed form with analytic derivatives.

With u = Φ(z) and β_r the Bernstein basis of degree k − 1, three sums give everything:

    B(u) = u Σ_r β_r (k / r) Σ_{i ≤ r} ω_i
    1 − B(u) = (1 − u) Σ_r β_r (k / (k − r + 1)) Σ_{i ≥ r} ω_i
    b(u) = k Σ_r β_r ω_r

The factors u and 1 − u are kept as logarithms and the sums have no negative terms, so each
tail is exact however far out z lies.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from . import normal
from .arrays import Array, as_array, namespace
from .references import Quantile, Reference
from .warp import Warp

# Each reference, with the number of consecutive coordinates that use it.
References = Sequence[tuple[Reference, int]]


def weight_floor(dtype: torch.dtype) -> float:
    """Added to every weight, so that one of exactly zero leaves g a finite bijection."""
    return math.sqrt(torch.finfo(dtype).tiny)


@lru_cache(maxsize=64)
def _tables(degree: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
    """Powers (k, 2) and log binomials (k, 1) of the basis, and weights -> coefficients (4k, k)."""
    with torch.inference_mode(False):
        r = torch.arange(degree, dtype=torch.float64, device="cpu")
        powers = torch.stack([r, r.flip(0)], dim=1)
        log_binomials = math.lgamma(degree) - (powers + 1).lgamma().sum(1, keepdim=True)
        ones = r.new_ones(degree, degree)
        below, above = ones.tril() / (powers[:, :1] + 1), ones.triu() / (powers[:, 1:] + 1)
        mixing = degree * torch.cat([below, above, ones[0].diag(), r.diag()])
        return tuple(t.to(device, dtype) for t in (powers, log_binomials, mixing))


def select_references(references: References, columns: Tensor) -> References:
    ends = columns.new_tensor([size for _, size in references]).cumsum(0)
    owners, sizes = torch.bucketize(columns, ends, right=True).unique_consecutive(
        return_counts=True
    )
    return [(references[i][0], n) for i, n in zip(owners.tolist(), sizes.tolist(), strict=True)]


@lru_cache(maxsize=64)
def _numpy_tables(degree: int) -> tuple[Array, ...]:
    return tuple(map(as_array, _tables(degree, torch.float64, torch.device("cpu"))))


def _quantiles(references: References, log_tail: Array, is_lower: Array) -> Quantile:
    if len(references) == 1:
        return references[0][0].quantile(log_tail, is_lower)
    parts, end = [], 0
    for reference, size in references:
        own = slice(end, end := end + size)
        parts.append(reference.quantile(log_tail[:, own], is_lower[:, own]))
    join = namespace(log_tail).concatenate
    return Quantile(*(join(field, -1) for field in zip(*parts, strict=True)))


def _dot(stack: Array, basis: Array, dim: int) -> Array:
    """Each of a few tensors times the basis, summed over `dim`."""
    if not isinstance(basis, Tensor) or basis.numel() < 2**15:
        return (stack * basis).sum(dim)
    # One large product would be slower to allocate than to compute.
    product = torch.empty_like(basis)
    return torch.stack([torch.mul(factor, basis, out=product).sum(dim) for factor in stack])


def evaluate(z: Array, weights: Array, references: References) -> tuple[Any, Any]:
    """g, log g′ and g″/g′; and what `pull_back` needs."""
    xp, degree, dtype = namespace(z), len(weights), z.dtype
    if isinstance(z, Tensor):
        powers, log_binomials, mixing = _tables(int(degree), dtype, z.device)
        # log φ(z) − log ψ(y) cancels two terms of size z², so scalars per draw use float64.
        z, floor = z.to(normal.widest_dtype(z.device)), weight_floor(dtype)
    else:
        (powers, log_binomials, mixing), floor = _numpy_tables(degree), weight_floor(torch.float64)
    log_u = normal.log_cdf_pair(z)
    basis = xp.addmm(log_binomials, powers, xp.cast(log_u, dtype).reshape(2, -1))
    basis = (basis.exp_() if isinstance(z, Tensor) else xp.exp(basis)).reshape(degree, *z.shape)
    coefficients = (mixing @ (weights + floor)).reshape(4, degree, 1, -1)
    sums = xp.cast(_dot(coefficients, basis, -3), z.dtype)
    log_sums = xp.log(sums[:3])

    log_below, log_above = log_u + log_sums[:2]
    is_lower = log_below < log_above
    y, log_psi, score = _quantiles(references, xp.minimum(log_below, log_above), is_lower)
    log_phi = normal.log_pdf(z)
    log_slope = log_sums[2] + log_phi - log_psi
    slope = xp.exp(log_slope)
    hazard_below, hazard_above = xp.exp(log_phi - log_u)
    power = sums[3] / sums[2]
    convexity = power * hazard_below + (power - (degree - 1)) * hazard_above - z - score * slope

    outputs = xp.cast(y, dtype), xp.cast(log_slope, dtype), xp.cast(convexity, dtype)
    return outputs, (basis, mixing, log_u, log_psi, is_lower, score, slope, convexity, sums)


def pull_back(saved: Any, d_y: Array | None, d_log_slope: Array | None) -> tuple[Array, Array]:
    """The gradients of z and of the weights, as in the paper's section 5."""
    basis, mixing, log_u, log_psi, is_lower, score, slope, convexity, sums = saved
    xp = namespace(basis)
    d_y = xp.zeros_like(slope) if d_y is None else d_y
    d_z = d_y * slope
    if d_log_slope is not None:
        d_z = d_z + d_log_slope * convexity
        d_y = d_y - d_log_slope * score
    d_tail = d_y * xp.exp(xp.where(is_lower, *log_u) - log_psi)
    d_sums = [d_below := d_tail * is_lower, d_below - d_tail]
    if d_log_slope is not None:
        d_sums.append(d_log_slope / sums[2])
    stacked = xp.cast(xp.stack(d_sums), basis.dtype)
    d_coefficients = _dot(stacked[:, None], basis, -2).reshape(-1, basis.shape[-1])
    return xp.cast(d_z, basis.dtype), mixing[: len(d_coefficients)].T @ d_coefficients


class _Sandwich(torch.autograd.Function):
    """One autograd node in place of sixty."""

    @staticmethod
    def forward(ctx: Any, z: Tensor, weights: Tensor, references: References) -> tuple[Tensor, ...]:
        outputs, for_backward = evaluate(z, weights, references)
        ctx.save_for_backward(*for_backward)
        ctx.mark_non_differentiable(outputs[2])
        ctx.set_materialize_grads(False)
        return tuple(outputs)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_value: Tensor | None, d_log_slope: Tensor | None, _: None) -> Any:
        return *pull_back(ctx.saved_tensors, d_value, d_log_slope), None


def sandwich(z: Tensor, weights: Tensor, references: References) -> Warp:
    """g(z), log g′(z) and g″(z) / g′(z). The first two are differentiable once.

    Shapes: z (n, p), weights (k, p) with columns on the simplex -> three of (n, p).

    >>> from pyro_vgc.family.references import NormalReference
    >>> z, uniform = torch.tensor([[-50.0], [0.5]]), torch.full((10, 1), 0.1)
    >>> torch.allclose(sandwich(z, uniform, [(NormalReference(), 1)]).value, z)
    True
    """
    if not torch.is_grad_enabled():  # plain operations, which TorchScript can also save
        return Warp(*evaluate(z, weights, references)[0])
    return Warp(*_Sandwich.apply(z, weights, references))
