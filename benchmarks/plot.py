"""Error against time: a panel per problem, a point per method."""

import math
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .summary import Summary

# label, marker and colour (Okabe and Ito's, which survive colour blindness)
STYLES = {
    "fit": ("fit", "*", "#D55E00"),
    "guide": ("AutoGaussianCopulaBP", "o", "#E69F00"),
    "AutoNormal": ("AutoNormal", "v", "#999999"),
    "AutoMultivariateNormal": ("AutoMultivariateNormal", "^", "#000000"),
    "AutoIAFNormal": ("AutoIAFNormal", "P", "#CC79A7"),
    "pyro_nuts": ("Pyro NUTS, short run", "s", "#009E73"),
    "numpyro_nuts": ("NumPyro NUTS, compiled", "D", "#0072B2"),
    "stan_nuts": ("Stan NUTS, compiled", "d", "#56B4E9"),
    "stan_pathfinder": ("Stan Pathfinder, compiled", "X", "#56B4E9"),
}
COLUMNS = 4
TARGET, WORST_SHOWN = 0.06, 10.0


def save_plot(summary: Summary, problems: list[str], path: Path) -> None:
    rows = math.ceil(len(problems) / COLUMNS)
    figure = Figure(figsize=(11, 2.4 * rows + 1.2), layout="constrained")
    panels = figure.subplots(rows, COLUMNS, sharex=True, sharey=True, squeeze=False).ravel()
    styles = {
        method: {
            "label": label,
            "marker": marker,
            "color": colour,
            "ms": 13 if marker == "*" else 7,
        }
        for method, (label, marker, colour) in STYLES.items()
        if method in summary
    }
    for axes, problem in zip(panels, problems, strict=False):
        axes.set(title=problem, xscale="log", yscale="log", ylim=(0.01, 1.6 * WORST_SHOWN))
        axes.axhline(TARGET, color="0.5", linestyle=":")
        axes.grid(alpha=0.25)
        absent = []
        for method, style in styles.items():
            if (entry := summary[method].get(problem)) is None:
                continue
            capped = entry.has("capped")
            if (error := entry.middle("error")) is None:
                absent.append(f"{style['label']}: {'capped' if capped else 'failed'}")
            else:
                fill = "none" if capped else "full"
                axes.plot(entry.seconds(), min(error, WORST_SHOWN), fillstyle=fill, **style)
        axes.text(0.03, 0.97, "\n".join(absent), transform=axes.transAxes, va="top", fontsize=7)
    for axes in panels[len(problems) :]:
        axes.set_visible(False)

    handles = [Line2D([], [], linestyle="", **style) for style in styles.values()]
    figure.legend(handles=handles, loc="outside upper center", ncols=5, frameon=False, fontsize=9)
    figure.supylabel("error, in posterior sds")
    figure.supxlabel(
        f"seconds\nDotted: an error of {TARGET}. Hollow: stopped at the time cap. "
        f"Errors above {WORST_SHOWN:g} are drawn at {WORST_SHOWN:g}.",
        fontsize=10,
    )
    figure.savefig(path, dpi=130)
