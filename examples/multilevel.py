"""Simulated exam results in 40 schools, with correlated intercepts and slopes, beside NUTS."""

import argparse
import time
from pathlib import Path

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

import pyro_vgc

SCHOOLS, PUPILS = 40, 1000


def model(school: Tensor, homework: Tensor, passed: Tensor | None = None) -> None:
    mean = pyro.sample("mean", dist.Normal(0.0, 2.0).expand([2]).to_event(1))
    spread = pyro.sample("spread", dist.HalfNormal(1.0).expand([2]).to_event(1))
    factor = pyro.sample("factor", dist.LKJCholesky(2, 2.0))
    pyro.deterministic("correlation", factor[1, 0])
    with pyro.plate("schools", SCHOOLS):
        prior = dist.MultivariateNormal(mean, scale_tril=spread[:, None] * factor)
        intercept, slope = pyro.sample("line", prior)[school].unbind(-1)
    with pyro.plate("pupils", len(school)):
        pyro.sample("passed", dist.Bernoulli(logits=intercept + slope * homework), obs=passed)


def simulate() -> tuple[Tensor, Tensor, Tensor]:
    """Schools of very different sizes, with spreads of 1 and 0.8 and a correlation of 0.6."""
    school = torch.multinomial(torch.linspace(1, 10, SCHOOLS), PUPILS, replacement=True)
    lines = torch.tensor([0.5, 1.0]) + torch.randn(SCHOOLS, 2) @ torch.tensor(
        [[1, 0.48], [0, 0.64]]
    )
    homework = torch.randn(PUPILS)
    chance = (lines[school, 0] + lines[school, 1] * homework).sigmoid()
    return school, homework, torch.bernoulli(chance)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default="multilevel.png", help="the figure's file")
    parser.add_argument("--nuts-samples", type=int, default=1000, help="in each of two chains")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(argv)
    options.output.parent.mkdir(parents=True, exist_ok=True)

    torch.set_default_dtype(torch.float64)
    pyro.set_rng_seed(options.seed)
    data, began = simulate(), time.perf_counter()
    result = pyro_vgc.fit(model, *data, seed=options.seed)
    fitted = time.perf_counter()
    print(f"\n{result.summary()}\n")

    count = options.nuts_samples
    nuts = pyro_vgc.run_nuts(result, num_samples=count, warmup_steps=min(count, 300))
    print(
        f"\nfit took {fitted - began:.1f} s and Pyro's NUTS {time.perf_counter() - fitted:.0f} s."
    )
    table = pyro_vgc.compare_with_nuts(result, mcmc=nuts)
    worst = table.nlargest(5, "distance")[
        ["mean", "nuts_mean", "sd", "nuts_sd", "distance", "nuts_ess"]
    ]
    print(f"\nWhere they differ most\n\n{worst.round(3).to_string()}\n")

    sites = ["mean", "spread", "correlation", "line[0,0]", "line[0,1]", "line[39,0]", "line[39,1]"]
    pyro_vgc.plot_margins(result, sites=sites, mcmc=nuts)[0].figure.savefig(options.output, dpi=110)
    print(f"Saved the figure to {options.output}")


if __name__ == "__main__":
    main()
