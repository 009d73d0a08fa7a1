"""A smooth partition of unity, which splits a density into a target for each mode."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ..density.target import Target
from ..family import normal
from ..family.gaussians import Moments

# Modes that are fewer standard deviations than this from the plane between them overlap.
_OVERLAP = 3.0
# With more modes, the corners where three cells meet are not shared out: that costs their square.
_MAX_SHARED = 24


class Partition:
    """Smooth weights that sum to 1, from draws (n, p) about each mode.

    A plane parts two modes, so that each keeps its own tails. Two that overlap share space as
    their Gaussians would. Maps that only permute and negate `features` permute the cells.
    """

    def __init__(
        self, features: Callable[[Tensor], Tensor], draws: Sequence[Tensor], is_dense: bool
    ) -> None:
        self.features, found = features, torch.stack([features(each) for each in draws])
        found = found.to(normal.widest_dtype(found.device))
        means, count = found.mean(1), found.shape[1]
        offsets, gaps = found - means[:, None], means[:, None] - means
        variances, self.gaussians = offsets.square().mean(1), []
        if is_dense:
            covariances = offsets.mT @ offsets / count + (1e-4 * variances).diag_embed()
            normals = torch.linalg.solve(covariances[:, None] + covariances, gaps[..., None])[
                ..., 0
            ]
            self.gaussians = list(map(Moments, means, torch.linalg.cholesky(covariances)))
        else:  # with no correlations to go by, only the plainest gaps are safe
            normals = gaps / (variances[:, None] + variances)
            clarity = normals * gaps
            normals = normals * (clarity / clarity.amax(2, keepdim=True)).nan_to_num(0.0) ** 2
        own = (normals @ offsets.mT).square().mean(2).sqrt()
        distance = ((normals * gaps).sum(2) / (own + own.T)).nan_to_num(0.0)
        steepness = (2 * distance / (own * own.T).sqrt()).nan_to_num(0.0)
        self.normals = normals * steepness[..., None]
        self.levels = (self.normals * means[:, None]).sum(2) - steepness * distance * own
        self.overlaps = (distance < _OVERLAP).fill_diagonal_(False) & is_dense
        self.is_valid = len(draws) <= _MAX_SHARED or not self.overlaps.any()

    def log_weight(self, index: int, points: Tensor) -> Tensor:
        features = self.features(points).to(self.normals)
        if len(self.normals) > _MAX_SHARED:
            logits = features @ self.normals[index].T - self.levels[index]
            return logsigmoid(logits).sum(1) - logsigmoid(logits[:, index])
        logits = (features @ self.normals.flatten(0, 1).T).unflatten(1, self.levels.shape)
        logits = logits - self.levels
        if self.overlaps.any():
            own = [
                -g.whiten(features - g.loc).square().sum(1) / 2 - g.log_determinant()
                for g in self.gaussians
            ]
            heights = torch.stack(own, 1)
            logits = torch.where(self.overlaps, heights[..., None] - heights[:, None], logits)
        return logsigmoid(logits).sum(2).log_softmax(1)[:, index]


class ModeTarget(Target):
    """A density times the weight of one of its cells."""

    def __init__(self, whole: Target, partition: Partition, index: int) -> None:
        super().__init__(self._at, whole.elements, whole.operations)
        self.whole = whole
        self.partition = partition
        self.index = index
        self.budget = whole.budget

    @property
    def why_slow(self) -> str | None:
        return self.whole.why_slow

    def _at(self, points: Tensor) -> Tensor:
        return self.whole.linearised(points) + self.log_weight(points)

    def log_weight(self, points: Tensor) -> Tensor:
        return self.partition.log_weight(self.index, points)

    def for_mode_of(self, whole: Target) -> Target:
        return ModeTarget(whole, self.partition, self.index)

    def record(self, example: Tensor) -> None:
        self.whole.record(example)
        if self.whole.tape is not None:
            super().record(example)
