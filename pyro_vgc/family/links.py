"""Sparse strictly lower triangular matrices B that share a pattern, one for each draw."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular
from torch import Tensor
from torch.autograd.function import once_differentiable

# Entries that one call of the kernel takes: enough to hide the call, few enough for the cache.
_CHUNK_ENTRIES = 2**16
# Off the CPU, chains of up to this many links are solved by one pass over all links for each.
_SHALLOW = 16


def _sweep_in_place(by_rows: bool, indptr: Any, indices: Any, data: Any, vector: Any) -> None:
    """y += By, with y as both input and output, is a substitution: 40 times SciPy's own speed."""
    kernel = sparse._sparsetools.csr_matvec if by_rows else sparse._sparsetools.csc_matvec
    kernel(len(vector), len(vector), indptr, indices, data, vector, vector)


def _sweep_by_solver(by_rows: bool, indptr: Any, indices: Any, data: Any, vector: Any) -> None:
    kind, shape = sparse.csr_matrix if by_rows else sparse.csc_matrix, (len(vector),) * 2
    matrix = sparse.identity(len(vector)) - kind((data, indices[: len(data)], indptr), shape)
    vector[:] = spsolve_triangular(matrix.tocsr(), vector)


def _kernel_substitutes() -> bool:
    try:
        for by_rows, indptr, indices in (
            (True, [0, 0, 1, 2], [0, 1]),
            (False, [0, 1, 2, 2], [1, 2]),
        ):
            vector, places = np.ones(3), (np.array(a, np.int32) for a in (indptr, indices))
            _sweep_in_place(by_rows, *places, np.array([2.0, 3.0]), vector)  # type: ignore[call-arg]
            if vector.tolist() != [1, 3, 10]:
                return False
    except (AttributeError, TypeError, ValueError):
        return False
    return True


_sweep = _sweep_in_place if _kernel_substitutes() else _sweep_by_solver


def _substitute(
    values: Tensor, vectors: Tensor, indptr: Tensor, indices: Tensor, chunk: int, transposed: bool
) -> Tensor:
    # The kernel runs only forwards, and the transpose is lower triangular when reversed.
    solved = (vectors.flip(1) if transposed else vectors.clone()).contiguous()
    for own, piece in zip(values.split(chunk), solved.split(chunk), strict=True):
        data = (own.flip(1) if transposed else own).to(piece).contiguous().numpy().ravel()
        flat = piece.numpy().ravel()
        _sweep(not transposed, indptr.numpy()[: len(flat) + 1], indices.numpy(), data, flat)
    return solved.flip(1) if transposed else solved


# As an operation of torch's, so that a tape records it.
_LIBRARY = torch.library.Library("pyro_vgc", "FRAGMENT")
_LIBRARY.define("substitute(Tensor a, Tensor b, Tensor c, Tensor d, int e, bool f) -> Tensor")
_LIBRARY.impl("substitute", _substitute, "CompositeExplicitAutograd")


def gathered(vectors: Tensor, columns: Tensor) -> Tensor:
    """`vectors[:, columns]`, three times as fast."""
    return vectors.gather(1, columns.expand(vectors.shape[0], -1))


class Links:
    """The places of B's entries, in order of their rows. Values have shape (n, count) or (count,).

    >>> chain = Links(3, torch.tensor([1, 2]), torch.tensor([0, 1]))
    >>> chain.solve(torch.ones(2), torch.tensor([[1.0, 2.0, 3.0]]))
    tensor([[1., 3., 6.]])
    """

    def __init__(self, size: int, rows: Tensor, columns: Tensor) -> None:
        self.size, self.rows, self.columns, self.count = size, rows, columns, len(rows)
        self.chunk = max(1, _CHUNK_ENTRIES // (self.count + size))

    @property
    def leaves_device(self) -> bool:
        """Whether substitution must go by way of the CPU, since the chains of links are long."""
        return not self.rows.is_cpu and self._depth > _SHALLOW

    def times(self, values: Tensor, vectors: Tensor) -> Tensor:
        """Bx for each row x of vectors (n, size)."""
        terms = values * gathered(vectors, self.columns)
        return torch.zeros_like(vectors).index_add(1, self.rows, terms)

    def transposed_times(self, values: Tensor, vectors: Tensor) -> Tensor:
        terms = values * gathered(vectors, self.rows)
        return torch.zeros_like(vectors).index_add(1, self.columns, terms)

    def solve(self, values: Tensor, vectors: Tensor) -> Tensor:
        """(I − B)⁻¹x, differentiable once."""
        if not self.count:
            return vectors
        if torch.jit.is_tracing() and not torch.is_grad_enabled():  # TorchScript saves no Python
            return self._by_passes(self.times, values, vectors)
        found: Tensor = _Solve.apply(values.expand(len(vectors), -1), vectors, self)
        return found

    def substitute(self, values: Tensor, vectors: Tensor, transposed: bool = False) -> Tensor:
        """(I − B)⁻¹x or (I − B)⁻ᵀx, with no gradient."""
        if not self.rows.is_cpu and not self.leaves_device:
            times = self.transposed_times if transposed else self.times
            return self._by_passes(times, values.detach(), vectors.detach())
        places = self._backwards if transposed else self._forwards
        found: Tensor = torch.ops.pyro_vgc.substitute.default(
            values.detach().cpu(), vectors.detach().cpu(), *places, self.chunk, transposed
        )
        return found.to(vectors.device)

    def _by_passes(
        self, times: Callable[[Tensor, Tensor], Tensor], values: Tensor, vectors: Tensor
    ) -> Tensor:
        solved = vectors
        for _ in range(self._depth):
            solved = vectors + times(values, solved)
        return solved

    @cached_property
    def _forwards(self) -> tuple[Tensor, Tensor]:
        return self._tiled(self.rows, self.columns)

    @cached_property
    def _backwards(self) -> tuple[Tensor, Tensor]:
        return self._tiled(*(self.size - 1 - index.flip(0) for index in (self.rows, self.columns)))

    def _tiled(self, major: Tensor, minor: Tensor) -> tuple[Tensor, Tensor]:
        """The compressed pattern of `chunk` such matrices along a diagonal."""
        lengths = np.tile(np.bincount(major.cpu().numpy(), minlength=self.size), self.chunk)
        indices = minor.cpu().numpy() + self.size * np.arange(self.chunk)[:, None]
        indptr = np.append(0, lengths.cumsum())
        return torch.from_numpy(indptr).int(), torch.from_numpy(indices.ravel()).int()

    @cached_property
    def _depth(self) -> int:
        depths = [0] * self.size
        for row, column in zip(self.rows.tolist(), self.columns.tolist(), strict=True):
            depths[row] = max(depths[row], depths[column] + 1)
        return max(depths)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, vectors: Tensor, links: Links) -> Tensor:
        solved = links.substitute(values, vectors)
        ctx.save_for_backward(values, solved)
        ctx.links = links
        return solved

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, Tensor, None]:
        (values, solved), links = ctx.saved_tensors, ctx.links
        pulled = links.substitute(values, outer, transposed=True)
        if not ctx.needs_input_grad[0]:
            return None, pulled, None
        return gathered(pulled, links.rows).mul_(gathered(solved, links.columns)), pulled, None
