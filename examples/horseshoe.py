"""The paper's Figure 4: the horseshoe's posterior in log space, and each method's ELBO."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from matplotlib.figure import Figure
from pyro.infer.autoguide import init_to_feasible
from torch import Tensor

from pyro_vgc import AutoGaussianCopulaBP
from pyro_vgc.experiments import command_line, horseshoe
from pyro_vgc.experiments.training import elbo, train

EDGES = np.linspace(-15, 7, 67), np.linspace(-17, 4, 64)
MASSES = (0.99, 0.9, 0.5)


def levels(density: np.ndarray) -> list[float]:
    """The heights of the contours that enclose each of `MASSES`."""
    ordered = np.sort(density, axis=None)[::-1]
    return list(ordered[np.searchsorted(ordered.cumsum() / ordered.sum(), MASSES)])


def draw(densities: dict[str, np.ndarray], grid: Tensor) -> Figure:
    figure = Figure(figsize=(9, 8.5), layout="constrained")
    exact = horseshoe.log_posterior(*grid).exp().numpy()
    panels = figure.subplots(3, 3, sharex=True, sharey=True)
    for axes, (name, density) in zip(panels.flat, densities.items(), strict=True):
        axes.contourf(*grid, exact, [*levels(exact), exact.max()], colors=["0.9", "0.78", "0.62"])
        axes.contour(*grid, density, levels(density), colors="C3", linewidths=1.2)
        axes.set(title=name, xlabel="log τ", ylabel="log γ")
        axes.label_outer()
    figure.suptitle("50%, 90% and 99% regions: each method (red) over the exact posterior (grey)")
    return figure


def main() -> None:
    options = command_line.parse(__doc__, "horseshoe.png")
    torch.set_default_dtype(options.dtype)
    centres = [torch.from_numpy((edges[1:] + edges[:-1]) / 2) for edges in EDGES]
    grid = torch.stack(torch.meshgrid(*centres, indexing="ij"))
    count = 100_000 if options.quick else 1_000_000

    draws = horseshoe.gibbs(num_samples=count, seed=options.seed)
    densities = {"Gibbs": np.histogram2d(draws["tau"].log(), draws["gamma"].log(), EDGES)[0]}
    table = {}
    baselines = {
        "MFVB": horseshoe.mean_field(),
        "VGC-LN-diag": horseshoe.lognormal(diagonal=True),
        "VGC-LN-full": horseshoe.lognormal(),
    }
    for name, baseline in baselines.items():
        table[name] = baseline.elbo, 0.0
        densities[name] = baseline.log_space.log_prob(grid.movedim(0, -1)).exp().numpy()

    wide = dict.fromkeys(("tau", "gamma"), dist.Exponential(0.01))
    # The literal family has several local optima here; a start at τ = γ = 1 finds a good one.
    start = {"start": "plain", "init_loc_fn": init_to_feasible, "init_scale": 0.3}
    literal = {"margins": "literal", **start}
    variants = {
        "VGC-LN, stochastic": {"margins": "gaussian"},
        "VGC-BP, literal, Exp(0.01)": {**literal, "reference": wide},
        "VGC-BP, literal": literal,
        "VGC-BP, default": {},
        "VGC-BP, mixture": {"copula": "mixture"},
    }
    for name, variant in variants.items():
        pyro.set_rng_seed(options.seed)
        guide = train(AutoGaussianCopulaBP(horseshoe.model, **variant), **options.recipe)
        table[name] = elbo(guide, draws=count)
        log_q = guide.log_prob({"tau": grid[0].exp(), "gamma": grid[1].exp()})
        densities[name] = (log_q + grid.sum(0)).exp().numpy()
    table["exact log evidence"] = horseshoe.log_evidence(), 0.0

    frame = pd.DataFrame(table, index=["ELBO", "Monte Carlo error"]).T
    print(frame.to_string(float_format="{:.4f}".format))
    draw(densities, grid).savefig(options.output, dpi=85)
    print(f"Saved {options.output}")


if __name__ == "__main__":
    main()
