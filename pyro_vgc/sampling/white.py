"""A conditional fit's own coordinates: its head, and the white noise that makes the rest.

There the posterior's rest is nearly standard normal, whatever funnels the model has.
"""

import math

import torch
from torch import Tensor

from ..family import normal
from ..family.gaussians import Moments
from ..family.maps import Conditional, Fit
from ..numerics.tapes.recording import Function
from ..numerics.tapes.tape import taped
from ..numerics.target import Target
from .hmc import Sampler

# Iterations between looks at the chains, and the most looks.
_WINDOW, _MAX_WINDOWS = 7, 10
# Acceptance to aim at, and the cost of a divergence.
_GOAL = (0.8, 10.0)
# With one step to a trajectory, chains would stick wherever the weights are high.
_LONGEST_STEP = 0.9
# Nats for each coordinate of the head that a new mean and covariance must gain.
_WORTHWHILE = 0.04
# While the chains are far from the posterior, longer trajectories would be wasted.
_WARM_UP_STEPS = 12


class WhiteTarget(Target):
    """The whole model's log density, of a fit's head followed by its white noise."""

    def __init__(self, target: Target, fit: Conditional, head_size: int) -> None:
        super().__init__(self._at, target.elements)
        self.on_chunk = target.on_chunk
        self.inner, self.fit, self.head_size = target, fit, head_size

    def points(self, states: Tensor) -> tuple[Tensor, Tensor]:
        return self.fit.complete(states[:, : self.head_size], states[:, self.head_size :])

    def _at(self, states: Tensor) -> Tensor:
        points, log_det = self.points(states)
        log_det = torch.where(self.fit.resolves(states[:, : self.head_size]), log_det, torch.nan)
        return self.inner.linearised(points) + log_det


class WhiteSampler(Sampler):
    """Split HMC (Shahbaba et al., 2014): a standard normal's motion is a rotation, made exactly.

    Steps need only follow the log weights, and a quarter turn gives a new state.
    """

    jumps = 0

    def __init__(self, target: Target, head: Fit, rest_size: int, count: int) -> None:
        self.target, self.head, self.rest_size = target, head, rest_size
        like, size = head.median(), head.noise_size
        self.step_size, self.duration, self.gradients = 0.8, math.pi / 2, 0
        self.metric = Moments(like.new_zeros(size), torch.eye(size).to(like))
        white = like.new_empty(2 * count, size + rest_size).normal_()
        states, log_jacobian = self._chart(white)
        log_weights = target(states) + log_jacobian - normal.log_joint_pdf(white)
        white = white[log_weights.nan_to_num(-torch.inf).topk(count).indices]
        self._of_noise: Function = self._evaluate
        if count <= target.chunk // 2:  # a recording keeps every intermediate alive
            self._of_noise = taped(self._evaluate, white, white.roll(1, 0))
        self.evaluate = self._of_white
        self._move_to(white)

    def _move_to(self, white: Tensor) -> None:
        self.white = white
        self.point, self.log_p, self.potential, self.force = self.evaluate(white)

    def _head_noise(self, white: Tensor) -> Tensor:
        return self.metric.loc + self.metric.colour(white[:, : self.head.noise_size])

    def _chart(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        own, rest = noise.tensor_split([self.head.noise_size], 1)
        head, log_q = self.head.transport(own)
        return torch.cat([head, rest], 1), normal.log_joint_pdf(own) - log_q

    def _of_white(self, white: Tensor) -> tuple[Tensor, ...]:
        """The metric stays off the tape, since it changes. The force leaves out a normal's own."""
        size, noise = self.head.noise_size, white.clone()
        noise[:, :size] = self._head_noise(white)
        *found, force = self._of_noise(noise)
        force[:, :size] = force[:, :size] @ self.metric.root
        return *found, force.add_(white)

    def _drift(self, white: Tensor, momentum: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        cos, sin = size.cos(), size.sin()
        return (white * cos).addcmul_(momentum, sin), (momentum * cos).addcmul_(white, -sin)

    def _trajectory(self, most: int) -> tuple[int, Tensor]:
        turn = math.pi / 2 + (self.duration - math.pi / 2) * float(torch.rand(()))
        steps = min(most, max(1, math.floor(turn / self.step_size + float(torch.rand(())))))
        size = min(turn / steps, 1.5 * self.step_size)
        jitter, rare = torch.rand(2, len(self.white), 1).to(self.white)
        return steps, size * (0.85 + 0.3 * jitter) * (1 - 0.9 * rare**12)

    def learn_from(self, states: Tensor) -> None:
        """The warm-up has learnt what there is."""

    def warm_up(self) -> None:
        """Adapt the step size, and the head's mean and covariance until they stay."""
        size, earlier = self.head.noise_size, list[Tensor]()
        for window in range(_MAX_WINDOWS):
            seen = []
            for iteration in range(_WINDOW):
                self._adapt(self.step(_WARM_UP_STEPS), *_GOAL, iteration + 2 * window)
                self.step_size = min(self.step_size, _LONGEST_STEP)
                seen.append(self._head_noise(self.white))
            metric, gain = self._refitted(torch.cat(earlier + seen[2:]))
            if gain > _WORTHWHILE * size:
                own, self.metric = self._head_noise(self.white), metric
                self._move_to(torch.cat([metric.whiten(own - metric.loc), self.white[:, size:]], 1))
            elif window:
                return
            earlier = seen[2:] if window else []

    def _refitted(self, noise: Tensor) -> tuple[Moments, float]:
        """Shrunk towards the present one, and its divergence from that."""
        white, size = self.metric.whiten(noise - self.metric.loc), noise.shape[1]
        trust = len(white) / (len(white) + 10 * size)
        mean, identity = white.mean(0), torch.eye(size).to(noise)
        covariance = torch.lerp(identity, (white - mean).T @ (white - mean) / len(white), trust)
        root, mean = torch.linalg.cholesky(covariance), trust * mean
        gain = (covariance.trace() - size + mean @ mean) / 2 - root.diagonal().log().sum()
        loc = self.metric.loc + self.metric.colour(mean[None])[0]
        return Moments(loc, self.metric.root @ root), float(gain)
