"""A field's sparse Hessian, by coloured finite differences, and its LDLᵀ factor, by QDLDL."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import qdldl
import torch
from scipy import sparse
from torch import Tensor

from ..density.target import Target, by_chunks
from ..family.links import Links, gathered
from ..memory import CHUNK_ELEMENTS
from .sparsity import colour
from .structure import Structure

# Differences over this many standard deviations balance rounding against a changing curvature.
_STEP = 1e-5
# Where the curvature never changes, only rounding counts.
_GAUSSIAN_STEP = 0.1
# Shares of the diagonal that are added in turn, until a precision is positive definite.
_DAMPING = (0.0, 1e-9, 1e-4, 1e-2, 0.1, 0.4, 1.5, 6.0, 30.0, 1e3, 1e6)
# Without its pool a field may be improper. This much of a ridge changes no other direction.
_POOL_RIDGE = 0.05
# In the logarithm of a width, how much deeper a funnel must be to be worth another order.
_DEEPER = 1.5


class Factors(NamedTuple):
    """Gaussians y = By + s·w in the order of drawing, each then shrunk along its pools.

    Shapes: (n, links), (n, size), (n, pools, size), (n, pools), (n, pools) and (n,).
    """

    values: Tensor
    scale: Tensor
    directions: Tensor
    pool_variance: Tensor
    shrinkage: Tensor
    damping: Tensor

    @property
    def log_determinant(self) -> Tensor:
        return self.scale.log().sum(1) + self.shrinkage.log().sum(1)

    def covariance_times(self, links: Links, vectors: Tensor) -> Tensor:
        white = links.substitute(self.values, vectors, transposed=True)
        product = links.substitute(self.values, white * self.scale.square())
        lost = self.pool_variance * (1 - self.shrinkage.square())
        along = (self.directions @ vectors[..., None]).mT * lost[:, None]
        return product - (along @ self.directions)[:, 0]


class Curvature:
    """`structure` is the given one with its field in the order of drawing, as `links` needs it."""

    def __init__(self, target: Target, structure: Structure) -> None:
        self.target, pattern, device = target, structure.pattern, structure.field.device
        self.pattern = pattern
        size, self.matrix = pattern.shape[0], sparse.triu(pattern, format="csc").astype(float)
        rows, columns = self.matrix.indices, np.arange(size).repeat(np.diff(self.matrix.indptr))
        self.diagonal = np.flatnonzero(rows == columns)
        self.matrix.data[self.diagonal] = 2.0 * size
        self.solver = qdldl.Solver(self.matrix, upper=True)
        lower, _, eliminated = self.solver.factors()
        # Elimination multiplies the entries of each column in pairs, in compiled code.
        self.factor_work = 2 * lower.nnz + (np.diff(lower.indptr).astype(float) ** 2).sum() / 10
        order = torch.as_tensor(eliminated[::-1].astype(np.int64), device="cpu")
        children = np.arange(size).repeat(np.diff(lower.indptr))
        ends = (
            torch.as_tensor(size - 1 - a[::-1].astype(np.int64), device="cpu")
            for a in (children, lower.indices)
        )
        self.links = Links(size, *(end.to(device) for end in ends))
        self.structure = Structure(
            structure.hyper,
            structure.field[order],
            structure.walks,
            structure.pools[:, order],
            pattern[order.numpy()][:, order.numpy()],
        )
        colours, ranks = colour(pattern)
        first = torch.as_tensor(rows, device="cpu").long()
        second = torch.as_tensor(columns, device="cpu")
        places = order.argsort()
        is_moved = ranks[first] < ranks[second]
        self.moved = places[torch.where(is_moved, first, second)].to(device)
        self.read = places[torch.where(is_moved, second, first)].to(device)
        self.colours, self.order = colours[order].to(device), order.to(device)
        self.groups = int(colours.max()) + 1
        self.witnesses = [self._witness(pool) for pool in self.structure.pools]

    def with_necks_last(self, narrowing: Tensor) -> Structure | None:
        """The structure with twins reordered, if one that narrows far more (size,) came earlier.

        Twins have the same neighbours, so any order of them is as sparse. A link to a coordinate in
        a funnel's neck grows without bound, which no interpolation can follow.
        """
        drawn, depths = self.structure, narrowing.cpu().numpy()
        marks = drawn.pattern.astype(np.int64) @ torch.randint(2**40, (len(depths),)).cpu().numpy()
        now, wanted = np.argsort(marks, kind="stable"), np.lexsort((depths, marks))
        if not (depths[now] - depths[wanted] > _DEEPER).any():
            return None
        order = torch.as_tensor(wanted[now.argsort()]).to(self.order)[self.order.argsort()]
        return replace(
            drawn, field=drawn.field[order], pools=drawn.pools[:, order], pattern=self.pattern
        )

    def _witness(self, pool: Tensor) -> tuple[int, int]:
        """Two coordinates that only this pool ties together."""
        moved = int(pool.abs().argmax())
        others = pool.abs().index_fill(
            0, torch.as_tensor(self.structure.pattern[moved].indices).to(self.order), 0.0
        )
        return moved, int(others.argmax())

    def at(
        self, hyper: Tensor, field: Tensor, width: Tensor, is_gaussian: bool = False
    ) -> tuple[Tensor, ...]:
        """Log densities, gradients, entries of the sparse precision, and the pools' stiffness."""
        chunk = max(1, CHUNK_ELEMENTS // ((self.groups + 1) * field.shape[1]))
        step = (_GAUSSIAN_STEP if is_gaussian else _STEP) * (width + 1e-3 * field.abs())
        return tuple(by_chunks(self._differences, chunk, hyper, field, step))

    def _differences(self, hyper: Tensor, field: Tensor, step: Tensor) -> tuple[Tensor, ...]:
        count, pools, size = len(field), self.structure.pools, field.shape[1]
        moved = field + step
        steps = moved - field  # as rounded, which the neck of a funnel needs
        members = (
            self.colours == torch.arange(self.groups + len(pools) + 1).to(self.colours)[:, None]
        )
        for index, (own, _) in enumerate(self.witnesses):
            members[self.groups + index, own] = True
        points = torch.where(members, moved[:, None], field[:, None])
        values, gradients = self.structure.evaluate(
            self.target, hyper.repeat_interleave(len(members), 0), points.flatten(0, 1)
        )
        gradients = gradients.view(count, -1, size)
        changes = gradients[:, -1:] - gradients[:, :-1]
        stiffness = field.new_zeros(count, len(pools))
        for index, ((own, other), pool) in enumerate(zip(self.witnesses, pools, strict=True)):
            change = changes[:, self.groups + index, other]
            stiffness[:, index] = change / (steps[:, own] * pool[own] * pool[other])
            changes -= ((steps * pool * stiffness[:, index, None]) @ members[:-1].T.to(pool))[
                ..., None
            ] * pool
        entries = gathered(changes.flatten(1), self.colours[self.moved] * size + self.read)
        entries = entries / gathered(steps, self.moved)
        return values.view(count, -1)[:, -1], gradients[:, -1], entries, stiffness.clamp(min=0)

    def widths(self, entries: Tensor) -> Tensor:
        """Each coordinate's standard deviation given all the others."""
        return entries[:, self.diagonal][:, self.order].abs().rsqrt()

    def entry_units(self, entries: Tensor) -> Tensor:
        """What makes each entry a partial correlation."""
        widths = self.widths(entries)
        return gathered(widths, self.moved) * gathered(widths, self.read)

    def factor(self, entries: Tensor, stiffness: Tensor, widest: Tensor) -> Factors:
        """Damped where need be. Along a flat direction, only `widest` (size,) gives a range."""
        self.target.budget.spend(len(entries) * self.factor_work)
        precisions, pools = entries.nan_to_num(0.0, 0.0, 0.0).cpu().numpy(), self.structure.pools
        back = self.order.argsort()
        floor = (widest[back] ** -2).cpu().numpy()
        in_pools = pools[:, back].square().sum(0).cpu().numpy()
        each = [self._factor_one(precision, floor, in_pools) for precision in precisions]
        found = map(np.stack, zip(*each, strict=True))
        lower, pivots, damping = (torch.as_tensor(part).to(entries) for part in found)
        none = entries.new_zeros(len(entries), 0)
        directions = entries.new_zeros(len(entries), 0, pools.shape[1])
        factors = Factors(-lower.flip(1), pivots.flip(1).rsqrt(), directions, none, none, damping)
        for pool, own in zip(pools, stiffness.T, strict=True):
            direction = factors.covariance_times(self.links, pool.expand(len(entries), -1))
            variance = (direction @ pool)[:, None]
            more = (direction / variance)[:, None], variance, (1 + own[:, None] * variance).rsqrt()
            joined = (torch.cat(pair, 1) for pair in zip(factors[2:5], more, strict=True))
            factors = Factors(*factors[:2], *joined, damping)  # type: ignore[call-arg]
        return factors

    def _factor_one(
        self, precision: np.ndarray, floor: np.ndarray, in_pools: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        self.matrix.data[:] = precision
        diagonal = precision[self.diagonal] * (1 + _POOL_RIDGE * in_pools)
        for damping in _DAMPING:
            self.matrix.data[self.diagonal] = diagonal + damping * np.maximum(abs(diagonal), floor)
            self.solver.update(self.matrix, upper=True)
            lower, pivots, _ = self.solver.factors()
            if pivots.min() > 0:
                return lower.data, pivots, damping
        return np.zeros_like(lower.data), floor, np.inf
