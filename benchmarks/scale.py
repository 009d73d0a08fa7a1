"""How time and memory grow with the number of latents and with the number of rows."""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.infer.autoguide import AutoLowRankMultivariateNormal, AutoNormal
from torch import Tensor

import pyro_vgc

from .processes import in_new_process, peak_gib
from .step_time import seconds_per_step, stepper


def grouped_counts(y: Tensor) -> None:
    mean = pyro.sample("mean", dist.Normal(0.0, 2.0))
    spread = pyro.sample("spread", dist.HalfNormal(1.0))
    with pyro.plate("groups", y.shape[1], dim=-1):
        log_rate = pyro.sample("log_rate", dist.Normal(mean, spread))
        with pyro.plate("visits", y.shape[0], dim=-2):
            pyro.sample("y", dist.Poisson(log_rate.exp()), obs=y)


def logistic(x: Tensor, y: Tensor) -> None:
    beta = pyro.sample("beta", dist.Normal(torch.zeros(x.shape[1]), 2.0).to_event(1))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Bernoulli(logits=x @ beta), obs=y)


def minibatched(y: Tensor) -> None:
    with pyro.plate("rows", len(y), subsample_size=100) as index:
        pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(0.0, 1.0)), 1.0), obs=y[index])


def counts(latents: int) -> Tensor:
    return torch.poisson((1 + 0.5 * torch.randn(latents - 2)).exp().expand(5, -1))


def step_row(latents: int) -> str:
    y, guide = counts(latents), pyro_vgc.AutoGaussianCopulaBP(grouped_counts, copula="low_rank")
    began = time.perf_counter()
    guide(y)
    start = time.perf_counter() - began
    guides = {"ours": guide, "peer": AutoLowRankMultivariateNormal(grouped_counts, rank=10)}
    steppers = {name: stepper(grouped_counts, each, y) for name, each in guides.items()}
    ours, peer = seconds_per_step(steppers, rounds=9, steps=5).values()
    times = f"{start:.1f} s | {ours * 1e3:.1f} ms | {peer * 1e3:.1f} ms | {ours / peer:.2f}"
    return f"| {latents:,} | {times} | {peak_gib():.2f} GiB |"


def batch_row(rows: int) -> str:
    y = torch.randn(rows)
    guides = {"ours": pyro_vgc.AutoGaussianCopulaBP(minibatched), "peer": AutoNormal(minibatched)}
    steppers = {name: stepper(minibatched, guide, y) for name, guide in guides.items()}
    ours, peer = seconds_per_step(steppers, rounds=9, steps=20).values()
    times = f"{ours * 1e3:.1f} ms | {peer * 1e3:.1f} ms | {ours / peer:.2f}"
    return f"| {rows:,} | {times} | {peak_gib():.2f} GiB |"


def fit_row(size: int, model: Any, *args: Any) -> str:
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=pyro_vgc.UnreliableFitWarning):
        result = pyro_vgc.fit(model, *args, progress=False)
    result.get_samples(min(4000, 40_000_000 // len(result.guide.labels())))
    found = result.diagnostics
    outcome = f"{found.correction} | {'yes' if found.reliable else 'no'}"
    return f"| {size:,} | {time.perf_counter() - began:.1f} s | {outcome} | {peak_gib():.2f} GiB |"


def latents_row(latents: int) -> str:
    return fit_row(latents, grouped_counts, counts(latents))


def rows_row(rows: int) -> str:
    x = torch.randn(rows, 10)
    return fit_row(rows, logistic, x, torch.bernoulli((x @ torch.linspace(-1, 1, 10)).sigmoid()))


TABLES: dict[str, tuple[str, Callable[[int], str], tuple[int, ...]]] = {
    "steps": (
        "latents | start | step | low-rank peer's step | ratio",
        step_row,
        (2000, 20_000, 100_000),
    ),
    "batches": ("rows | step | `AutoNormal`'s step | ratio", batch_row, (1000, 10_000, 100_000)),
    "rows": ("rows | `fit` | correction | reliable", rows_row, (5000, 50_000, 500_000)),
    "latents": ("latents | `fit` | correction | reliable", latents_row, (2000, 20_000, 100_000)),
}


def seeded_row(row: Callable[[int], str], size: int) -> str:
    pyro.set_rng_seed(0)
    return row(size)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    for name in parser.parse_args().tables:
        heading, row, sizes = TABLES[name]
        print(f"\n| {heading} | peak memory |\n" + "|---" * (heading.count("|") + 2) + "|")
        for size in sizes:
            print(in_new_process(seeded_row, row, size), flush=True)


if __name__ == "__main__":
    main()
