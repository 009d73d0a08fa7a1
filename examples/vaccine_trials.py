"""Does the BCG vaccine work better far from the equator? A meta-analysis, from prior to prediction.

The counts are those of the 13 trials in Colditz et al., "Efficacy of BCG vaccine in the prevention
of tuberculosis", JAMA 271 (1994), 698-702.
"""

import argparse
from pathlib import Path
from typing import Any

import arviz
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from matplotlib import pyplot
from torch import Tensor

import pyro_vgc

TRIALS = pd.DataFrame.from_dict(
    {
        "Aronson 1948": (44, 4, 123, 11, 139),
        "Ferguson 1949": (55, 6, 306, 29, 303),
        "Rosenthal 1960": (42, 3, 231, 11, 220),
        "Hart 1977": (52, 62, 13598, 248, 12867),
        "Frimodt-Moller 1973": (13, 33, 5069, 47, 5808),
        "Stein 1953": (44, 180, 1541, 372, 1451),
        "Vandiviere 1973": (19, 8, 2545, 10, 629),
        "Madras 1980": (13, 505, 88391, 499, 88391),
        "Coetzee 1968": (27, 29, 7499, 45, 7277),
        "Rosenthal 1961": (42, 17, 1716, 65, 1665),
        "Comstock 1974": (18, 186, 50634, 141, 27338),
        "Comstock 1969": (33, 5, 2498, 3, 2341),
        "Comstock 1976": (33, 27, 16913, 29, 17854),
    },
    orient="index",
    columns=["latitude", "cases", "vaccinated", "control_cases", "controls"],
).sort_values("latitude", kind="stable")
DRAWS, LEVELS = ["chain", "draw"], [0.05, 0.5, 0.95]
RATIO = "log odds ratio, vaccine against control"


def model(latitude: Tensor | None, error: Tensor, estimate: Tensor | None = None) -> None:
    """Each trial estimates its own log odds ratio, with a known error."""
    expected = pyro.sample("mean", dist.Normal(0.0, 1.0))
    if latitude is not None:
        slope = pyro.sample("per_ten_degrees", dist.Normal(0.0, 0.5))
        expected = expected + slope * (latitude - 35) / 10
    spread = pyro.sample("spread", dist.HalfNormal(0.5))
    with pyro.plate("trials", len(error)):
        effect = pyro.sample("effect", dist.Normal(expected, spread))
        pyro.sample("estimate", dist.Normal(effect, error), obs=estimate)


def estimates() -> tuple[Tensor, Tensor, Tensor]:
    table = torch.tensor(TRIALS.to_numpy(), dtype=torch.float32)
    cases, spared = table[:, 1::2], table[:, 2::2] - table[:, 1::2]
    log_odds, error = (cases / spared).log(), (1 / cases + 1 / spared).sum(1).sqrt()
    return table[:, 0], error, log_odds[:, 0] - log_odds[:, 1]


def draw(data: Any, latitude: Tensor, error: Tensor, estimate: Tensor) -> Any:
    figure, (prior, forest, trend) = pyplot.subplots(1, 3, figsize=(14, 4.4), layout="constrained")
    replicates = data.prior_predictive["estimate"].values.ravel()
    prior.hist(
        replicates, np.linspace(-5, 5, 51), density=True, color="0.8", label="under the prior"
    )
    prior.plot(estimate, 0 * estimate + 0.01, "k|", markersize=14, label="the 13 trials")
    prior.set(title="The prior covers the data", xlabel=RATIO, ylabel="density")

    rows, effects = np.arange(len(TRIALS)), data.posterior["effect"].quantile(LEVELS, DRAWS).values
    forest.errorbar(estimate, rows - 0.17, xerr=1.645 * error, fmt="k.", label="trial alone")
    forest.errorbar(
        effects[1], rows + 0.17, xerr=np.diff(effects, axis=0), fmt=".", label="posterior"
    )
    forest.set_yticks(rows, data.posterior["trials"].values)
    forest.set(title="Each trial, with 90% intervals", xlabel=RATIO)

    new = data.predictions["effect"].quantile(LEVELS, DRAWS)
    trend.fill_between(new["trials"], new[0], new[2], alpha=0.25, label="a new trial, 90%")
    trend.plot(new["trials"], new[1])
    trend.errorbar(latitude, estimate, 1.645 * error, fmt="k.", linewidth=0.7, label="trial alone")
    trend.set(title="The effect by latitude", xlabel="degrees from the equator", ylabel=RATIO)
    for ax in (prior, forest, trend):
        ax.legend(frameon=False)
    return figure


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--output", type=Path, default="vaccine_trials.png", help="the figure's file"
    )
    output = parser.parse_args(argv).output
    output.parent.mkdir(parents=True, exist_ok=True)

    latitude, error, estimate = estimates()
    result = pyro_vgc.fit(model, latitude, error, estimate, coords={"trials": TRIALS.index})
    print(f"\n{result.summary()}\n")

    plain = result.refit(None, error, estimate)
    print(arviz.compare({"by latitude": result.loo(), "one mean": plain.loo()}).to_string())

    grid = torch.linspace(10, 60, 26)
    new = {"predictions": True, "redraw": ["effect"], "coords": {"trials": grid}}
    data = result.to_arviz(grid, torch.ones_like(grid), prior=True, **new)
    for degrees in (10, 50):
        chance = float((data.predictions["effect"].sel(trials=degrees) < 0).mean())
        print(f"The vaccine protects in a new trial at {degrees}° with a chance of {chance:.2f}.")
    draw(data, latitude, error, estimate).savefig(output, dpi=90)
    print(f"Saved the figure to {output}")


if __name__ == "__main__":
    main()
