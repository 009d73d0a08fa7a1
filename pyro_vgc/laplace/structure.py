"""The structure of a field given its hyperparameters, found from the gradient of the density."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ..density.target import Target
from ..family.links import gathered
from .sparsity import find_pattern
from .walks import Walk, Walks

# A product hides a link at zero and a `where` may hide one anywhere, so look at this many points.
_POINTS = 2
# A change of a gradient by less than this share of its size is rounding.
_ROUNDING = 1e-11
# Up to this length a dense block costs less than the search for a basis that makes it sparse.
_SHORT_BLOCK = 24
# A block whose coordinates reach no more of it than this is sparse as it is.
_NARROW = 9
# Columns that stand for their block, and the share of it that a sparse one may reach.
_SAMPLED, _SPARSE_SHARE = 5, 0.25
# Numbers that probes may touch: at no noticeable cost, and at most (about ten seconds' worth).
_FREE_ELEMENTS, _MAX_ELEMENTS = 2**20, 2**31
# Sites this small are usually coefficients that reach every row.
_HUB_SITE, _MOST_HUBS = 32, 128


@dataclass(frozen=True)
class Structure:
    """The field's Hessian is `pattern` plus a multiple of uuᵀ for each row u of `pools`.

    That holds for coordinates y, where the density's own are x = y + Δy and `walks` has Δ.
    """

    hyper: Tensor
    field: Tensor
    walks: Walks
    pools: Tensor
    pattern: sparse.csr_matrix

    @cached_property
    def _places(self) -> Tensor:
        return torch.cat([self.hyper, self.field]).argsort()

    def joined(self, hyper: Tensor, field: Tensor) -> Tensor:
        points = gathered(torch.cat([hyper, field], 1), self._places)
        links = self.walks.links
        return points + links.times(self.walks.values(hyper), points) if links.count else points

    def field_of(self, points: Tensor) -> Tensor:
        values = self.walks.values(points[:, self.hyper])
        return gathered(self.walks.links.solve(-values, points), self.field)

    def evaluate(self, target: Target, hyper: Tensor, field: Tensor) -> tuple[Tensor, Tensor]:
        """The log density, and its gradient in the field's coordinates y."""
        found, gradient = target.value_and_gradient(self.joined(hyper, field))
        if (links := self.walks.links).count:
            gradient = gradient + links.transposed_times(self.walks.values(hyper), gradient)
        return found, gathered(gradient, self.field)


def find_structure(
    target: Target, point: Tensor, scale: Tensor, hyper: Tensor, blocks: Sequence[Tensor]
) -> Structure | None:
    """None if the field is too dense, or the density fails near `point`.

    `blocks` has the columns of each part of the field, in that part's shape.
    """
    field = torch.cat([block.reshape(-1) for block in blocks])
    size, nothing = len(field), sparse.csr_matrix((len(point), len(point)))
    structure = Structure(
        hyper, field, Walks(target, point, hyper), point.new_zeros(0, size), nothing
    )
    prober = _Prober.near(target, structure, point, scale)
    if prober is None:
        return None
    sizes = [block.numel() for block in blocks]
    places = torch.arange(size, device=point.device).split(sizes)
    for block, place in zip(blocks, places, strict=True):
        if len(place) > _SHORT_BLOCK:
            prober = _thinned(prober, place.view_as(block))
    small = [place for place in sorted(places, key=len) if len(place) <= _HUB_SITE]
    hubs = torch.cat([field[:0], *small])[:_MOST_HUBS].cpu().numpy()
    free, most = (n // target.elements for n in (_FREE_ELEMENTS, _MAX_ELEMENTS))
    most = int(min(most, target.budget.left / (_POINTS * target.elements)))
    pattern = find_pattern(
        prober.responds, size, hubs, free, min(most, _MAX_ELEMENTS // 32 // size)
    )
    return None if pattern is None else replace(prober.structure, pattern=pattern)


@dataclass(frozen=True)
class _Prober:
    """Moves the field from a few points. `stiffness` (points, pools) is what each pool adds."""

    target: Target
    structure: Structure
    points: Tensor
    moves: Tensor
    stiffness: Tensor

    @classmethod
    def near(
        cls, target: Target, structure: Structure, point: Tensor, scale: Tensor
    ) -> "_Prober | None":
        for reach in (0.3, 0.01, 1e-4):  # a model may work only close to the given point
            width = reach * scale.clamp(max=1.0)
            points = point + width * torch.randn(_POINTS, len(point)).to(point)
            # Far both ways, since a correlation near zero hides all but the nearest links.
            far = 2 * reach * scale.clamp(max=2.0) * (0.8 + 0.4 * torch.rand_like(point))
            points[:, structure.hyper] = torch.stack([point + far, point - far])[:, structure.hyper]
            if target(points).isfinite().all():
                moves = (
                    0.1 * width[structure.field] * (1 + torch.rand(len(structure.field))).to(point)
                )
                return cls(target, structure, points, moves, point.new_zeros(_POINTS, 0))
        return None

    def changes(self, buckets: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Of the gradient (points, count, size) less the pools' part, and what is rounding."""
        structure, pools = self.structure, self.structure.pools
        offsets = self.moves * (buckets == torch.arange(count + 1).to(buckets)[:, None])
        field = (structure.field_of(self.points)[:, None] + offsets).flatten(0, 1)
        hyper = self.points[:, structure.hyper].repeat_interleave(count + 1, 0)
        values, gradients = structure.evaluate(self.target, hyper, field)
        gradients = gradients.view(_POINTS, count + 1, -1)
        sizes = gradients.abs().amax(1, keepdim=True)
        if structure.walks.links.count:  # differences keep the rounding of the larger gradients
            sizes = sizes + sizes.amax(2, keepdim=True)
        changes = gradients[:, :-1] - gradients[:, -1:]
        if len(pools):
            changes = changes + (offsets[:-1] @ pools.T * self.stiffness[:, None]) @ pools
        failed = ~values.view(_POINTS, -1)[:, :-1, None].isfinite()
        return changes.masked_fill_(failed, 0.0), _ROUNDING * sizes

    def responds(self, buckets: np.ndarray, count: int) -> np.ndarray:
        own, found = torch.as_tensor(buckets, device=self.points.device), []
        chunk = max(8, 4 * _FREE_ELEMENTS // len(buckets))
        for first in range(0, count, chunk):
            last = min(first + chunk, count)
            changes, rounding = self.changes(torch.where(own < last, own - first, -1), last - first)
            found.append((changes.abs_() > rounding).any(0).cpu().numpy())
        return np.concatenate(found)

    def columns(self, block: Tensor) -> tuple[Tensor, Tensor, int]:
        """A few of a block's places, their columns of the precision in it, and their reach."""
        flat = block.reshape(-1)
        places = torch.linspace(0.1 * len(flat), 0.9 * len(flat), _SAMPLED, device="cpu")
        chosen = flat[places.long()]
        buckets = torch.full_like(self.structure.field, -1)
        buckets[chosen] = torch.arange(_SAMPLED).to(buckets)
        changes, rounding = self.changes(buckets, _SAMPLED)
        reach = (changes.abs() > rounding).any(0)[:, flat].sum(1).median()
        return chosen, -changes[..., flat] / self.moves[chosen, None], int(reach)


def _thinned(prober: _Prober, block: Tensor) -> _Prober:
    """With a pool or as a walk, if either makes a block much sparser."""
    chosen, columns, reach = prober.columns(block)
    if reach <= _NARROW:
        return prober
    most = min(2 * _SHORT_BLOCK, reach // 2, max(5, _SPARSE_SHARE * max(block.shape)))
    for trial in (_pooled(prober, block.reshape(-1), chosen, columns), *_walking(prober, block)):
        if trial is not None and trial.columns(block)[2] <= most:
            return trial
    return prober


def _pooled(prober: _Prober, flat: Tensor, chosen: Tensor, columns: Tensor) -> _Prober | None:
    """Medians find the part of rank one, since each column's sparse part spoils few rows."""
    ratios = (columns[0] / columns[0, :1]).nanmedian(1).values
    pool = prober.moves.new_zeros(len(prober.moves))
    pool[flat] = (columns[0] / ratios[:, None]).median(0).values
    pool = pool / pool.norm()
    stiffness = (columns / pool[flat] / pool[chosen, None]).flatten(1).nanmedian(1).values
    if not pool.isfinite().all() or not (stiffness > 0).all():
        return None
    structure = replace(prober.structure, pools=torch.cat([prober.structure.pools, pool[None]]))
    both = torch.cat([prober.stiffness, stiffness[:, None]], 1)
    return replace(prober, structure=structure, stiffness=both)


def _walking(prober: _Prober, block: Tensor) -> Iterator[_Prober]:
    """The block as the steps of a running sum or an autoregression, along each of its axes."""
    structure = prober.structure
    for order, fixed in ((1, (1.0,)), (2, (2.0, -1.0)), (1, None), (2, None)):
        for axis, length in enumerate(block.shape):
            if length > _NARROW:
                columns = structure.field[block.movedim(axis, -1).reshape(-1, length)]
                walk = Walk(columns, order, fixed)
                if structure.walks.is_steady(walk, prober.points[:, structure.hyper]):
                    walks = structure.walks.with_walk(walk)
                    yield replace(prober, structure=replace(structure, walks=walks))
