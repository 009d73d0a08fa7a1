"""The time of one SVI step on the rain forest in float64, beside AutoMultivariateNormal's."""

import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any

import pyro
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal
from pyro.optim import ClippedAdam

from pyro_vgc import AutoGaussianCopulaBP
from pyro_vgc.experiments import rain_forest


def stepper(model: Any, guide: Any, *args: Any) -> Callable[[], Any]:
    """One SVI step, with the guide's start and the first call's imports already behind it."""
    svi = SVI(model, guide, ClippedAdam({"lr": 0.005}), Trace_ELBO())
    for _ in range(3):
        svi.step(*args)
    return lambda: svi.step(*args)


def seconds_per_step(
    steppers: Mapping[str, Callable[[], Any]], *, rounds: int, steps: int
) -> dict[str, float]:
    """Medians over rounds that take turns, so that a busy spell slows all alike."""
    times: dict[str, list[float]] = {name: [] for name in steppers}
    for _ in range(rounds):
        for name, step in steppers.items():
            start = time.perf_counter()
            for _ in range(steps):
                step()
            times[name].append((time.perf_counter() - start) / steps)
    return {name: statistics.median(found) for name, found in times.items()}


def main() -> None:
    pyro.set_rng_seed(0)
    torch.set_default_dtype(torch.float64)
    model, data = rain_forest.model, rain_forest.load_data()
    guides = {"ours": AutoGaussianCopulaBP(model), "peer": AutoMultivariateNormal(model)}
    steppers = {name: stepper(model, guide, *data) for name, guide in guides.items()}
    print(
        "| validation | AutoGaussianCopulaBP | AutoMultivariateNormal | ratio |\n|---|---|---|---|"
    )
    for validate in (True, False):
        with pyro.validation_enabled(validate):
            ours, peer = seconds_per_step(steppers, rounds=41, steps=40).values()
        label = "on (Pyro's default)" if validate else "off"
        print(f"| {label} | {ours * 1e3:.2f} ms | {peer * 1e3:.2f} ms | {ours / peer:.2f} |")


if __name__ == "__main__":
    main()
