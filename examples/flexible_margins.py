"""The paper's Figure 1: four one-dimensional targets, VIT-BP against VGC-BP, with KL(q‖p)."""

import pandas as pd
import pyro
import torch
from matplotlib.figure import Figure

from pyro_vgc import AutoGaussianCopulaBP, kl_decomposition
from pyro_vgc.experiments import command_line, flexible_margins
from pyro_vgc.experiments.training import train

# Each method's margins, and how its line is drawn.
METHODS = {
    "Gaussian": ("gaussian", {"color": "C2", "linestyle": ":"}),
    "VIT-BP": ("vit", {"color": "C1", "linestyle": "-."}),
    "VGC-BP, literal": ("literal", {"color": "C3", "linestyle": "--"}),
    "VGC-BP, default": ("bernstein", {"color": "C0"}),
}
RANGES = [(-1.5, 3.5), (-7.0, 7.0), (0.01, 7.0), (0.005, 0.995)]


def main() -> None:
    options = command_line.parse(__doc__, "flexible_margins.png")
    torch.set_default_dtype(options.dtype)
    figure = Figure(figsize=(9, 6), layout="constrained")
    panels = zip(
        flexible_margins.targets().items(), figure.subplots(2, 2).flat, RANGES, strict=True
    )
    table = {}
    for (name, target), axes, limits in panels:
        x = torch.linspace(*limits, 400)
        axes.fill_between(x, target.log_prob(x).exp(), color="0.85", label="exact")
        table[name] = {}
        for method, (margins, style) in METHODS.items():
            pyro.set_rng_seed(options.seed)
            guide = AutoGaussianCopulaBP(flexible_margins.model, margins=margins)
            train(guide, target, **options.recipe)
            table[name][method] = kl_decomposition(guide, {"x": target}).total
            axes.plot(x, guide.marginal("x").log_prob(x).exp().detach(), label=method, **style)
        axes.set(title=name, xlabel="x", ylabel="density", xlim=limits, ylim=(0, None))
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=5)

    print("KL(q‖p) in nats, by quadrature")
    print(pd.DataFrame(table).T.to_string(float_format="{:.4f}".format))
    figure.savefig(options.output, dpi=90)
    print(f"Saved {options.output}")


if __name__ == "__main__":
    main()
