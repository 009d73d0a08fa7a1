"""Training one guide on one program for a fixed processor time, and comparing two such runs."""

import math
import multiprocessing
import resource
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import pyro
import torch
from pyro import poutine
from pyro.infer import SVI
from pyro.infer.autoguide import AutoNormal
from pyro.optim import ClippedAdam

from pyro_vgc import AutoGaussianCopulaBP

from .program import Program

SECONDS = 15.0
OUR_RATE, PEER_RATES = 0.02, (0.02, 0.1)
# The learning rate ends at this share of its first value.
_DECAY = 0.02
_EVALUATIONS = 40


class Run(NamedTuple):
    """Times are in seconds of the processor, and memory is the process's peak so far."""

    first_call: float
    step: float
    elbo: float
    error: float
    memory_at_start: int
    memory_at_end: int


def _peak_memory() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def guide_for(program: Program, is_ours: bool) -> Any:
    if is_ours:
        return AutoGaussianCopulaBP(program.model, **program.options)
    seen = poutine.block(program.model, hide_fn=program.hidden) if program.hidden else program.model
    return AutoNormal(seen, **program.options)


def train(*arguments: Any) -> Run:
    """`_train` in a process of its own, which has met no model and has its own peak of memory."""
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply(_train, arguments)


def _train(
    build: Callable[[], Program], is_ours: bool, rate: float, seconds: float, seed: int
) -> Run:
    """The time includes the first call, and the learning rate falls over what that leaves."""
    pyro.clear_param_store()
    pyro.set_rng_seed(seed)
    program = build()
    guide, optimiser = guide_for(program, is_ours), ClippedAdam({"lr": rate})
    svi, began = SVI(program.model, guide, optimiser, program.loss()), time.process_time()
    guide(*program.arguments())
    first_call, steps, memory = time.process_time() - began, 0, _peak_memory()
    left = max(seconds - first_call, 1e-9)
    while (done := (time.process_time() - began - first_call) / left) < 1:
        for own in optimiser.optim_objs.values():
            own.param_groups[0]["lr"] = rate * _DECAY**done
        svi.step(*program.arguments())
        steps += 1
    memories = memory, _peak_memory()
    elbos = torch.tensor([-svi.evaluate_loss(*program.everything) for _ in range(_EVALUATIONS)])
    error = float(elbos.std()) / _EVALUATIONS**0.5
    return Run(first_call, left / max(steps, 1), float(elbos.mean()), error, *memories)


def is_prompt(ours: Run, peer: Run) -> bool:
    return ours.first_call <= max(3.0, 300 * peer.step)


def is_level(ours: Run, peer: Run) -> bool:
    """No lower than the peer, beyond the noise of the two estimates."""
    return ours.elbo >= peer.elbo - 2 * math.hypot(min(ours.error, 2 * peer.error), peer.error)


def share_to_reach(peer: Run, train_for: Callable[[float], Run]) -> float:
    """The least share of the peer's time, among powers of √2, in which a whole run is level.

    Call it only if a run of the full time is level. A run whose first call overruns does not count.
    """

    def reaches(share: float) -> bool:
        run = train_for(share * SECONDS)
        return run.first_call < share * SECONDS and is_level(run, peer)

    share = 1.0
    while reaches(share / 2):
        share /= 2
    return share / 2**0.5 if reaches(share / 2**0.5) else share
