"""The SVI recipe that the experiments share, and the ELBO with its Monte Carlo error."""

from typing import Any

import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.optim.clipped_adam import ClippedAdam
from pyro.optim.optim import PyroOptim

from ..arguments import check_count, check_positive
from ..guide import AutoGaussianCopulaBP, approximation_of

_BATCHES = 20


def train(
    guide: AutoGaussianCopulaBP, *args: Any, steps: int = 3000, particles: int = 1, lr: float = 0.02
) -> AutoGaussianCopulaBP:
    """Run `ClippedAdam` with a learning rate that falls to a fiftieth, and return the guide.

    With more than one particle the model must broadcast.
    """
    check_count("steps", steps)
    check_count("particles", particles)
    check_positive("lr", lr)
    optimiser = PyroOptim(ClippedAdam, {"lr": lr, "lrd": 0.02 ** (1 / steps)})
    svi = SVI(guide.model, guide, optimiser, _loss(guide, args, particles))
    for _ in range(steps):
        svi.step(*args)
    return guide


@torch.no_grad()
def elbo(guide: AutoGaussianCopulaBP, *args: Any, draws: int = 400_000) -> tuple[float, float]:
    """The ELBO by `Trace_ELBO` on fresh draws, and its standard error. The model must broadcast."""
    check_count("draws", draws, least=_BATCHES)
    loss = _loss(guide, args, draws // _BATCHES)
    batches = torch.tensor([-loss.loss(guide.model, guide, *args) for _ in range(_BATCHES)])
    return float(batches.mean()), float(batches.std()) / _BATCHES**0.5


def _loss(guide: AutoGaussianCopulaBP, args: tuple[Any, ...], particles: int) -> Trace_ELBO:
    if particles == 1:
        return Trace_ELBO()
    guide(*args)  # it learns the model's plates, which saves Pyro a guess and a line of log
    nesting = approximation_of(guide).layout.plate_nesting
    return Trace_ELBO(particles, max_plate_nesting=nesting, vectorize_particles=True)
