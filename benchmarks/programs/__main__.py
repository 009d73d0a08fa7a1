"""Race the guide against `AutoNormal`, on one thread and in float32."""

import argparse
import math
import statistics
from collections.abc import Callable

import pyro
import torch
from pyro.infer import SVI
from pyro.optim import ClippedAdam

import pyro_vgc

from ..step_time import seconds_per_step
from . import core, further
from .program import Program
from .race import (
    OUR_RATE,
    PEER_RATES,
    SECONDS,
    Run,
    guide_for,
    is_level,
    is_prompt,
    share_to_reach,
    train,
)

PROGRAMS = core.PROGRAMS | further.PROGRAMS
SETS = {"core": list(core.PROGRAMS), "further": list(further.PROGRAMS)}
_RECIPE_STEPS = 3000


def stepper(program: Program, is_ours: bool, rate: float) -> tuple[Callable[[], object], SVI]:
    """A step of the README's recipe."""
    optimiser = ClippedAdam({"lr": rate, "lrd": 0.02 ** (1 / _RECIPE_STEPS)})
    svi = SVI(program.model, guide_for(program, is_ours), optimiser, program.loss())
    return lambda: svi.step(*program.arguments()), svi


def built(name: str, seed: int) -> Program:
    pyro.clear_param_store()
    pyro.set_rng_seed(seed)
    return PROGRAMS[name]()


def step_ratio(name: str, seed: int) -> float:
    program = built(name, seed)
    steppers = {who: stepper(program, who == "ours", OUR_RATE)[0] for who in ("ours", "peer")}
    ours, peer = seconds_per_step(steppers, rounds=31, steps=24).values()
    return ours / peer


def race(name: str, seed: int) -> tuple[Run, Run, float]:
    """Ours, the peer at its better rate, and the share of the time in which ours draws level."""

    def ours_for(seconds: float) -> Run:
        return train(PROGRAMS[name], True, OUR_RATE, seconds, seed)

    peers = [train(PROGRAMS[name], False, rate, SECONDS, seed) for rate in PEER_RATES]
    ours, peer = ours_for(SECONDS), max(peers, key=lambda run: run.elbo)
    return ours, peer, share_to_reach(peer, ours_for) if is_level(ours, peer) else math.inf


def race_table(names: list[str], seed: int) -> None:
    stepper(built("loader", seed), False, OUR_RATE)[0]()  # torch's optimisers import much at first
    print("| program | first call, s | ELBO | `AutoNormal`'s | time to draw level | memory |")
    print("|---" * 6 + "|")
    shares = []
    for name in names:
        ours, peer, share = race(name, seed)
        shares.append(share)
        first_call = f"{ours.first_call:.1f}" + ("" if is_prompt(ours, peer) else " (late)")
        elbos = " | ".join(f"{run.elbo:,.0f} ± {run.error:,.0f}" for run in (ours, peer))
        reach = f"{share:.2f}" if share <= 1 else "behind"
        memory = ours.memory_at_start / peer.memory_at_end
        print(f"| {name} | {first_call} | {elbos} | {reach} | {memory:.2f} |", flush=True)
    if reached := [share for share in shares if share <= 1]:
        mean = statistics.geometric_mean(reached)
        print(f"\nLevel on {len(reached)} of {len(shares)}, in a geometric mean of {mean:.2f}.")


def step_table(names: list[str], seed: int) -> None:
    print("| program | a step over `AutoNormal`'s |\n|---|---|")
    for name in names:
        print(f"| {name} | {step_ratio(name, seed):.2f} |", flush=True)


def loader_table(names: list[str], seed: int) -> None:
    program = built("loader", seed)
    draws = pyro_vgc.fit(program.model, *program.everything, progress=False).get_samples()
    print("| guide | rate | furthest median from `fit`'s, in sds |\n|---|---|---|")
    for is_ours, rate in [(True, OUR_RATE), *((False, rate) for rate in PEER_RATES)]:
        pyro.clear_param_store()
        step, svi = stepper(program, is_ours, rate)
        for _ in range(_RECIPE_STEPS):
            step()
        gaps = [
            float(((median - draws[name].median(0).values) / draws[name].std(0)).abs().max())
            for name, median in svi.guide.median().items()
        ]
        print(f"| {type(svi.guide).__name__} | {rate} | {max(gaps):.2f} |", flush=True)


# The race goes first, since its processes are forked from this one.
TABLES = {"race": race_table, "steps": step_table, "loader": loader_table}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"programs, or the sets {' and '.join(SETS)}")
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    names = [name for given in options.names or ["core"] for name in SETS.get(given, [given])]
    if unknown := set(names) - set(PROGRAMS):
        parser.error(f"no program {min(unknown)!r}; choose from {', '.join(PROGRAMS)}")
    torch.set_num_threads(1)
    for title, table in TABLES.items():
        if title in options.tables:
            table(names, options.seed)
            print()


if __name__ == "__main__":
    main()
