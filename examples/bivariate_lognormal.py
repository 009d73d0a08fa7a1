"""The paper's Figures 2 and 3: a bivariate log-normal, and the two gradient schemes."""

from argparse import Namespace
from itertools import product

import numpy as np
import pandas as pd
import pyro
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import init_to_feasible
from pyro.optim import ClippedAdam

from pyro_vgc import Algorithm1, AutoGaussianCopulaBP, kl_decomposition
from pyro_vgc.experiments import bivariate_lognormal, command_line
from pyro_vgc.experiments.training import train

RHOS = (0.4, -0.4)
METHODS = {"VGC-LN": "gaussian", "VGC-BP, literal": "literal", "VGC-BP, default": "bernstein"}
SCHEMES = {"scheme 1": "analytic", "scheme 2": "stochastic"}
STRIDE = 10


def independent_guide(**options: str) -> AutoGaussianCopulaBP:
    """The automatic start is already exact here, which would leave nothing to learn."""
    start = {"start": "plain", "init_loc_fn": init_to_feasible, "init_scale": 0.3}
    return AutoGaussianCopulaBP(bivariate_lognormal.model, **start, **options)


def learning_curve(rho: float, margins: str, entropy: str, options: Namespace) -> list[float]:
    """ρ̂ after every few steps of one draw each."""
    guide = independent_guide(margins=margins, entropy=entropy)
    optimiser = Algorithm1(guide, lr_loc=0.005, lr_scale=0.005, lr_weights=0.0005)
    steps = 20 if options.quick else 800
    if options.plain:
        optimiser, steps = ClippedAdam({"lr": 0.02, "lrd": 0.02 ** (1 / 3000)}), 3000
    svi = SVI(guide.model, guide, optimiser, Trace_ELBO())
    curve = []
    for step in range(1, steps + 1):
        svi.step(rho)
        if step % STRIDE == 0:
            curve.append(float(guide.copula_correlation()[0, 1]))
    return curve


def compare_schemes(axes: Axes, rho: float, method: str, options: Namespace) -> dict[str, float]:
    """Draw each scheme's median and range over seeds; return the final medians of |ρ̂ − ρ|."""
    final = {}
    for scheme, entropy in SCHEMES.items():
        curves = []
        for offset in range(1 if options.quick or options.plain else 5):
            pyro.set_rng_seed(options.seed + offset)
            curves.append(learning_curve(rho, METHODS[method], entropy, options))
        gaps = np.abs(np.array(curves) - rho)
        low, median, high = np.quantile((gaps / rho) ** 2, [0, 0.5, 1], axis=0)
        steps = STRIDE * np.arange(1, len(median) + 1)
        axes.semilogy(steps, median, label=f"{scheme} ({entropy} entropy)", linewidth=1)
        axes.fill_between(steps, low, high, alpha=0.2, linewidth=0)
        final[scheme] = np.median(gaps[:, -1])
    axes.set(title=f"{method}, ρ = {rho}", xlabel="iteration", ylim=(1e-12, 10))
    return {**final, "ratio": final["scheme 1"] / max(final["scheme 2"], 1e-300)}


def fit_and_draw(axes: Axes, rho: float, method: str, options: Namespace) -> dict[str, float]:
    pyro.set_rng_seed(options.seed)
    guide = train(independent_guide(margins=METHODS[method]), rho, **options.recipe)
    x1, x2 = torch.meshgrid(*[torch.linspace(0.05, 3.3, 70)] * 2, indexing="ij")
    levels = [0.02, 0.08, 0.2, 0.4, 0.6]
    exact = bivariate_lognormal.log_density(x1, x2, rho).exp()
    axes.contourf(x1, x2, exact, [*levels, 1.0], colors=["0.9", "0.8", "0.7", "0.6", "0.5"])
    axes.contour(
        x1, x2, guide.log_prob({"x1": x1, "x2": x2}).exp(), levels, colors="C3", linewidths=1
    )
    axes.set(title=f"{method}, ρ = {rho}", xlabel="$x_1$", ylabel="$x_2$")
    kl = kl_decomposition(guide, bivariate_lognormal.margins())
    found = float(guide.copula_correlation()[0, 1])
    return {"fitted ρ": found, "KL": kl.total, "copula": kl.copula, **kl.margins}


def main() -> None:
    options = command_line.parse(__doc__, "bivariate_lognormal.png")
    torch.set_default_dtype(options.dtype)
    figure = Figure(figsize=(11, 9.5), layout="constrained")
    top, bottom = figure.subfigures(2, 1, height_ratios=(2, 1))

    cases = zip(top.subplots(2, 3).flat, product(RHOS, METHODS), strict=True)
    fits = {case: fit_and_draw(axes, *case, options) for axes, case in cases}
    top.suptitle("Fitted contours (red) over the exact density (grey)")
    print("The copula parameter, and KL(q‖p) with its terms")
    print(pd.DataFrame(fits).T.to_string(float_format="{:.4f}".format))

    panels = bottom.subplots(1, 4, sharey=True)
    cases = zip(panels, product(RHOS, list(METHODS)[:2]), strict=True)
    errors = {case: compare_schemes(axes, *case, options) for axes, case in cases}
    panels[0].set_ylabel(r"$(\hat\rho - \rho)^2 / \rho^2$, median and range")
    bottom.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    print("\nFinal error in ρ at equal learning rates, median over seeds")
    print(pd.DataFrame(errors).T.to_string(float_format="{:.2g}".format))
    figure.savefig(options.output, dpi=80)
    print(f"Saved {options.output}")


if __name__ == "__main__":
    main()
