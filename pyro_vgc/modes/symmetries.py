"""The symmetries that models commonly have: flipped signs and swapped labels.

Each is a signed permutation of features, which are the coordinates but for a simplex, whose
features are the logarithms of its entries. None changes volume. A code (f,) gives each feature's
source, counted from 1, with its sign.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..model.layout import Layout, Site
from ..model.supports import Simplex

# Longer dimensions run over data, and not over components or factors.
_MOST_LABELS = 10
# Every subset of this many sites is tried. Of more, those that are smallest or nearly whole.
_EVERY_SUBSET, _MOST_SUBSETS = 5, 80

# Features, and the codes that they take instead of their own.
_Move = tuple[np.ndarray, np.ndarray]


def _is_simplex(site: Site) -> bool:
    return site.label == Simplex.label and site.size > 0


class Relabeller:
    def __init__(self, layout: Layout) -> None:
        self.layout, sites = layout, layout.sites.values()
        self.shapes = [torch.Size(s.shape if _is_simplex(s) else s.free_shape) for s in sites]
        self.sizes = [shape.numel() for shape in self.shapes]
        self.identity = torch.arange(1, 1 + sum(self.sizes), device="cpu")

    def features(self, points: Tensor) -> Tensor:
        if len(self.identity) == self.layout.size:
            return points
        pairs = zip(self.layout.sites.values(), self.layout.split(points).values(), strict=True)
        by_mode = [Simplex.log_entries(y) if _is_simplex(site) else y for site, y in pairs]
        return torch.cat(
            [piece.flatten(1) if piece.dim() > 1 else piece[:, None] for piece in by_mode], 1
        )

    def _points(self, features: Tensor) -> Tensor:
        if len(self.identity) == self.layout.size:
            return features
        pairs = zip(self.layout.sites.values(), features.split(self.sizes, 1), strict=True)
        by_mode = [
            Simplex.from_logs(f.unflatten(1, site.shape)).flatten(1) if _is_simplex(site) else f
            for site, f in pairs
        ]
        return torch.cat(by_mode, 1)

    def __call__(self, codes: Tensor, points: Tensor) -> Tensor:
        """Points (n, p) under codes (n, f). Either may have one row for all."""
        codes, features = torch.broadcast_tensors(codes.to(points.device), self.features(points))
        return self._points(features.gather(1, codes.abs() - 1) * codes.sign())

    @staticmethod
    def then(first: Tensor, second: Tensor) -> Tensor:
        return first[second.abs() - 1] * second.sign()

    @staticmethod
    def inverse(codes: Tensor) -> Tensor:
        order = codes.abs().argsort(-1)
        return (order + 1) * codes.sign().gather(-1, order)

    def candidates(self, most: int) -> Tensor:
        """Up to `most` codes that may be symmetries, the likeliest first."""
        groups = [_subsets(moves) for moves in self._moves() if moves]
        turns = (s for turn in itertools.zip_longest(*groups) for s in turn if s is not None)
        subsets = list(itertools.islice(turns, most))
        codes = self.identity.repeat(len(subsets), 1)
        for code, subset in zip(codes.numpy(), subsets, strict=True):
            for features, sources in subset:
                code[features - 1] = code[abs(sources) - 1] * np.sign(sources)
        return codes

    def _blocks(self) -> Iterator[tuple[Site, np.ndarray]]:
        """Each site's features. Those with names such as mu1 and mu2, or mu_a and mu_b, stack."""
        series = defaultdict(list)
        by_mode = self.identity.split(self.sizes)
        for site, shape, own in zip(self.layout.sites.values(), self.shapes, by_mode, strict=True):
            if own.numel():
                stem = re.sub(r"\d+|(?<=.)_[a-zA-Z]+$|(?<=[a-z])[A-Z]$", "", site.name)
                series[stem, shape, site.kind].append((site, own.view(shape).numpy()))
        for members in series.values():
            if len(members) > 1:
                yield members[0][0], np.stack([own for _, own in members])
            if len(members) <= 3:
                yield from members

    def _moves(self) -> Iterator[list[_Move]]:
        """Groups of moves, of which some subset may be a symmetry."""
        blocks = list(self._blocks())
        signed = [(site, own) for site, own in blocks if site.kind in ("real", "interval")]
        yield [(own, -own) for _, own in signed]
        axes = defaultdict(list)
        for site, own in blocks:
            for axis in range(own.ndim - (site.kind == "other" and not _is_simplex(site))):
                if 1 < own.shape[axis] <= _MOST_LABELS:
                    axes[own.shape[axis]].append((site, np.moveaxis(own, axis, 0)))
        for count, members in axes.items():
            # Of two components, the second's weight is often what the first leaves.
            weights = [(own, -own) for _, own in signed if count == 2 and own.size == 1]
            for label in range(count):
                pair = [label, (label + 1) % count]
                if count > 2 or not label:
                    yield [(own[pair], own[pair[::-1]]) for _, own in members] + weights
                kinds = ("real", "interval")
                yield [(own[label], -own[label]) for site, own in members if site.kind in kinds]


def _subsets(moves: list[_Move]) -> Iterator[tuple[_Move, ...]]:
    count = len(moves)
    sizes = (
        range(count, 0, -1) if count <= _EVERY_SUBSET else (count, 1, count - 1, 2, 3, count - 2)
    )
    every = (subset for size in sizes for subset in itertools.combinations(moves, size))
    return itertools.islice(every, _MOST_SUBSETS)
