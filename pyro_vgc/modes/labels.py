"""Label switching: a density's exact symmetries, and draws with their labels made to agree.

Draws are relabelled towards a pivot, as by Stephens (2000). Whatever is found from those does not
depend on the labels that a chain happened to have.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..density.target import Target
from .search import are_exact, symmetry_candidates
from .settings import SEARCH
from .symmetries import Relabeller

# Refits of the pivot; and, in a group too large to list, the moves for each of its generators.
_ROUNDS, _MOVES_EACH = 3, 4
# Points at which a symmetry is tried.
_TRIED = 4
# In sds: chains may cross between labellings that are closer than this.
_CROSSED = 20.0


@dataclass(frozen=True)
class Labels:
    relabeller: Relabeller
    # The identity first. Of a large group, only those that are nearest to it.
    codes: Tensor
    # The codes in a row that reach any labelling.
    moves: int = 1
    # The mean and the weight of each feature.
    pivot: tuple[Tensor, Tensor] | None = None

    @property
    def is_whole(self) -> bool:
        return len(self.codes) <= SEARCH.most_modes

    @property
    def overlap(self) -> bool:
        """Whether chains may cross from one labelling to another."""
        assert self.pivot is not None
        (mean, weight), codes = self.pivot, self.codes[1:].to(self.pivot[0].device)
        gaps = mean[codes.abs() - 1] * codes.sign() - mean
        return bool((gaps.square() @ weight).max() < _CROSSED**2)

    def about(self, points: Tensor) -> "Labels":
        """With a pivot at the first of these points (n, p), refitted to them all."""
        features = self.relabeller.features(points).double()
        labels = replace(self, pivot=(features[0], torch.ones_like(features[0])))
        for _ in range(_ROUNDS):
            features = self.relabeller.features(labels.aligned(points)).double()
            # Features that trade places share a weight, so that only the means decide.
            spread = features.var(0)[self.codes.abs().to(points.device) - 1].mean(0)
            labels = replace(self, pivot=(features.mean(0), 1 / spread.clamp(min=1e-24)))
        return labels

    def aligned(self, points: Tensor) -> Tensor:
        """Each point's image that is nearest to the pivot."""
        for _ in range(self.moves):
            if not (best := self._nearest(points)).any():
                break
            moved = self.relabeller(self.codes[best], points)
            points = moved.where(best.to(points.device)[:, None] > 0, points)
        return points

    def placed(self, points: Tensor) -> Tensor:
        """Chains that may cross need a metric that suits every labelling. Others share one."""
        points = self.aligned(points)
        return self.shuffled(points)[0] if self.overlap else points

    def restricted(self, target: Target) -> Target:
        """A density with the same mass, all of it among the aligned points. The group is whole."""

        def log_density(points: Tensor) -> Tensor:
            is_aligned = self._nearest(points).to(points.device) == 0
            return (target(points) + math.log(len(self.codes))).where(is_aligned, -math.inf)

        return Target(log_density, target.elements, target.operations)

    def _nearest(self, points: Tensor) -> Tensor:
        """The index of the code that takes each point nearest to the pivot."""
        assert self.pivot is not None
        (mean, weight), back = self.pivot, self.relabeller.inverse(self.codes).to(points.device)
        pulls = (weight * mean)[back.abs() - 1] * back.sign()
        return (self.relabeller.features(points).to(pulls) @ pulls.T).argmax(1).cpu()

    def shuffled(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Draws of the whole posterior from aligned ones, and the index of each one's last code."""
        for _ in range(self.moves):
            chosen = torch.randperm(len(points), device="cpu") % len(self.codes)
            points = self.relabeller(self.codes[chosen], points)
        return points, chosen.to(points.device)


def find_labels(target: Target, relabeller: Relabeller, points: Tensor) -> Labels | None:
    """From points (n, p) in the mass. A symmetry of one site counts only if there is a dip."""
    tried, candidates = points[:_TRIED], symmetry_candidates(target, relabeller)
    if not len(candidates):
        return None
    near = (target(relabeller(candidates, tried[:1])) - target(tried[:1])).abs() < 1
    exact = candidates[near.cpu()][are_exact(target, relabeller, candidates[near.cpu()], tried)]
    moved = exact != relabeller.identity
    generators = []
    for code, own in zip(exact, moved, strict=True):
        is_least = not ((moved <= own).all(1) & (moved != own).any(1)).any()
        sites = sum(bool(part.any()) for part in own.split(relabeller.sizes))
        dip = target(tried) - target((tried + relabeller(code[None], tried)) / 2)
        if (sites > 1 and is_least) or (dip > 0).all():
            generators.append(code)
    if not generators:
        return None
    codes = _group(relabeller, generators)
    moves = 1 if len(codes) <= SEARCH.most_modes else _MOVES_EACH * len(generators)
    return Labels(relabeller, codes, moves).about(points)


def _group(relabeller: Relabeller, generators: list[Tensor]) -> Tensor:
    """Breadth first, until it is closed or too large."""
    codes, known = [relabeller.identity], {tuple(relabeller.identity.tolist())}
    for code in codes:
        for generator in generators if len(codes) <= SEARCH.most_modes else ():
            if (key := tuple((product := relabeller.then(code, generator)).tolist())) not in known:
                known.add(key)
                codes.append(product)
    return torch.stack(codes)


class Aligner:
    """It finds the labels afresh at each call, as warm-up's chains settle, and keeps the last."""

    def __init__(self, target: Target, relabeller: Relabeller) -> None:
        self.target, self.relabeller = target, relabeller
        self.labels: Labels | None = None

    def __call__(self, points: Tensor) -> Labels | None:
        self.labels = find_labels(self.target, self.relabeller, points)
        return self.labels
