"""The rain forest with a spatial field: what it does to the effect of elevation, and its map."""

import argparse
from pathlib import Path

import torch
from matplotlib import pyplot
from matplotlib.figure import Figure

import pyro_vgc
from pyro_vgc.experiments.rain_forest import GRID, load_data, model, spatial_model

METRES = (0, 1000, 0, 500)


def draw(
    elevation: torch.Tensor, trees: torch.Tensor, results: dict[str, pyro_vgc.FitResult]
) -> Figure:
    figure, axes = pyplot.subplots(2, 2, figsize=(11, 6), layout="constrained")
    field = results["with the field"].get_samples()["field"]
    reach = float(field.mean(0).abs().max())
    maps = {
        "Trees in each cell": (trees, {"cmap": "Greens"}),
        "Field: mean": (field.mean(0), {"cmap": "PuOr_r", "vmin": -reach, "vmax": reach}),
        "Field: standard deviation": (field.std(0), {"cmap": "Greys"}),
    }
    for ax, (title, (values, style)) in zip(axes.flat, maps.items(), strict=False):
        figure.colorbar(ax.imshow(values.view(GRID).numpy(), extent=METRES, **style), shrink=0.8)
        ax.set(title=title, xlabel="metres east", ylabel="metres north")

    ax, heights = axes[1, 1], torch.linspace(elevation.min(), elevation.max(), 100)
    for name, result in results.items():
        effect = result.get_samples()["beta"][:, 1:] @ torch.stack([heights, heights**2])
        low, middle, high = effect.quantile(torch.tensor([0.05, 0.5, 0.95]), 0).numpy()
        ax.plot(heights.numpy(), middle, label=name)
        ax.fill_between(heights.numpy(), low, high, alpha=0.25)
    ax.set(title="Effect of elevation, with 90% bands", xlabel="elevation, sds", ylabel="log rate")
    ax.legend(frameon=False)
    return figure


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default="rain_forest_spatial.png", help="the figure")
    parser.add_argument("--nuts", action="store_true", help="compare with NUTS, in some minutes")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(argv)
    options.output.parent.mkdir(parents=True, exist_ok=True)

    torch.set_default_dtype(torch.float64)
    data, results = load_data(), {}
    for name, each in {"without the field": model, "with the field": spatial_model}.items():
        result = results[name] = pyro_vgc.fit(each, *data, seed=options.seed)
        table = result.summary().table
        print(f"\nThe regression {name}\n\n{table[~table.index.str.startswith('field')].round(3)}")
        print(f"{result.diagnostics.verdict}\n")
    if options.nuts:
        print(pyro_vgc.compare_with_nuts(result).nlargest(5, "distance").round(3).to_string())
    draw(*data, results).savefig(options.output, dpi=110)
    print(f"Saved the figure to {options.output}")


if __name__ == "__main__":
    main()
