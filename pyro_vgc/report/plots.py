"""`plot_margins` and `plot_pairs`."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..results.result import Source, answer_of
from .figures import PLAIN, footnote, grid
from .nuts import Reference, split_arguments
from .panels import Panel, contours, read_panels

_COLOURS = {"nuts": "0.45", "corrected": "#D55E00", "fit": "#0072B2"}
_NAMES = {
    None: {"nuts": "NUTS", "fit": "variational fit"},
    "importance": {"corrected": "corrected by importance resampling"},
    "mcmc": {"corrected": "corrected by MCMC"},
}
_SHARES = (0.5, 0.9)
_SCATTERED = 1000
# A plot looks the same each time, and leaves the caller's generator alone.
_SEED = 0


def plot_margins(
    source: Source,
    *args: Any,
    model_kwargs: Mapping[str, Any] | None = None,
    sites: str | Sequence[str] | None = None,
    mcmc: Reference | None = None,
    axes: Any = None,
    max_coordinates: int = 20,
) -> np.ndarray:
    """Each coordinate's density: exact where the site has one, and a histogram otherwise.

    A corrected result also shows its corrected draws. Returns one Axes per coordinate.

    :param args: the model's arguments; those that it was fitted with unless given.
    :param sites: latent or deterministic sites, or entries such as "beta[1]"; all latents if None.
    :param mcmc: draws to compare with: an `MCMC`, the result of `run_nuts`, or a dict by site.
    :param axes: at least one Axes per coordinate, in place of a new figure.
    :param max_coordinates: beyond this many, the figure says what it leaves out.
    """
    model_args, mcmc = split_arguments(args, mcmc)
    with answer_of(source, model_args, model_kwargs, _SEED) as answer:
        panels, note = read_panels(answer, sites, mcmc, max_coordinates, needs_draws=False)
    count = len(panels)
    columns = count if count <= 4 else min(5, math.ceil(math.sqrt(count)))
    rows = math.ceil(count / columns)
    size = (max(5.0, 2.5 * columns), 1.8 * rows + 1)
    found = grid(axes, rows, columns, size, "axes").ravel()
    if len(found) < count:
        raise ValueError(
            f"axes holds {len(found)} Axes for {count} coordinates. Pass more, or choose fewer "
            "with sites=."
        )
    for ax, panel in zip(found, panels, strict=False):
        _draw_margin(ax, panel, _NAMES[None] | _NAMES[answer.correction])
        ax.set_title(panel.label, fontsize=10, **PLAIN)
    if axes is None:
        for ax in found[count:]:
            ax.remove()
        spread = 3 if size[0] > 7 else 2
        found[0].figure.legend(
            *_legend(found[:count]), loc="outside upper center", ncols=spread, frameon=False
        )
    else:
        found[0].legend(*_legend(found[:count]), fontsize="small", frameon=False)
    footnote(found[0], note)
    return found[:count]


def plot_pairs(
    source: Source,
    *args: Any,
    model_kwargs: Mapping[str, Any] | None = None,
    sites: str | Sequence[str] | None = None,
    mcmc: Reference | None = None,
    axes: Any = None,
    max_coordinates: int = 6,
) -> np.ndarray:
    """Margins on the diagonal, and below it contours around 50% and 90% of each pair's mass.

    Takes the options of `plot_margins`. `axes`, and the array returned, are square.
    """
    model_args, mcmc = split_arguments(args, mcmc)
    with answer_of(source, model_args, model_kwargs, _SEED) as answer:
        panels, note = read_panels(answer, sites, mcmc, max_coordinates, needs_draws=True)
    count, side = len(panels), max(6.0, 1.8 * len(panels) + 0.8)
    found = grid(axes, count, count, (side, side), "axes")
    if found.shape != (count, count) and (count, found.size) != (1, 1):
        raise ValueError(f"axes must have shape {(count, count)}; got {found.shape}.")
    found = found.reshape(count, count)
    font = min(10, 180 / max(len(panel.label) for panel in panels))  # to fit along one panel
    for (row, column), ax in np.ndenumerate(found):
        if column > row:
            ax.set_axis_off()
            continue
        if column == row:
            _draw_margin(ax, panels[row], _NAMES[None] | _NAMES[answer.correction])
        else:
            _draw_pair(ax, panels[column], panels[row])
        ax.tick_params(labelbottom=row == count - 1, labelleft=column == 0)
        if row == count - 1:
            ax.set_xlabel(panels[column].label, fontsize=font, **PLAIN)
        if column == 0 and row > 0:
            ax.set_ylabel(panels[row].label, fontsize=font, **PLAIN)
    title = "contours hold 50% and 90%" if count > 1 else None
    legend = found[0, -1].legend(
        *_legend(found.diagonal()), loc="upper right", frameon=False, title=title, fontsize=9
    )
    legend.set_in_layout(False)  # it may spread over the empty corner
    footnote(found[0, 0], note)
    return found


def _legend(axes: Any) -> tuple[list[Any], list[str]]:
    handles: dict[str, Any] = {}
    for ax in axes:
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True):
            handles.setdefault(label, handle)
    return list(handles.values()), list(handles)


def _draw_margin(ax: Any, panel: Panel, names: Mapping[str, str]) -> None:
    low, high = panel.limits()
    heights = []
    for kind, colour in _COLOURS.items():
        if kind == "fit" and panel.exact is not None:
            points, density, height = panel.curve()
            ax.plot(points, density, color=colour, linewidth=1.6, label=names[kind])
            heights.append(height)
        elif kind in panel.draws:
            draws = panel.draws[kind]
            bins = int(np.clip(math.sqrt(len(draws)) / 2, 10, 50))
            counts, edges = np.histogram(draws, bins, (low, high))
            # Against all the draws, or those beyond the axis would inflate the rest.
            density = counts / len(draws) / np.diff(edges)
            style = {"fill": True, "alpha": 0.35} if kind == "nuts" else {"linewidth": 1.2}
            ax.stairs(density, edges, color=colour, label=names[kind], **style)
            heights.append(density.max())
    ax.set(xlim=_padded(low, high), ylim=(0, 1.08 * max(heights) or 1), yticks=[])
    _tidy(ax)
    ax.spines["left"].set_visible(False)


def _draw_pair(ax: Any, across: Panel, up: Panel) -> None:
    for kind, colour in _COLOURS.items():
        if kind not in across.draws or kind not in up.draws:
            continue
        x, y = across.draws[kind], up.draws[kind]
        if kind == "nuts":
            step = math.ceil(len(x) / _SCATTERED)
            ax.scatter(x[::step], y[::step], s=3, color=colour, alpha=0.25, linewidths=0)
        found = contours(x, y, _SHARES)
        if found is not None and len(found[3]):
            style = "dashed" if kind == "nuts" else "solid"
            ax.contour(*found, colors=colour, linewidths=1.2, linestyles=style)
    ax.set(xlim=_padded(*across.limits()), ylim=_padded(*up.limits()))
    ax.locator_params(axis="y", nbins=4)
    _tidy(ax)


def _padded(low: float, high: float) -> tuple[float, float]:
    return low - 0.04 * (high - low), high + 0.04 * (high - low)


def _tidy(ax: Any) -> None:
    low, high = ax.get_xlim()
    has_long_ticks = max(abs(low), abs(high)) > 1000 * min(high - low, 1)
    ax.locator_params(axis="x", nbins=3 if has_long_ticks else 4)
    ax.tick_params(axis="x", labelrotation=30 if has_long_ticks else 0)
    ax.ticklabel_format(scilimits=(-3, 6), useOffset=False)
    ax.tick_params(labelsize=8)
    for offset in (ax.xaxis.get_offset_text(), ax.yaxis.get_offset_text()):
        offset.set_fontsize(8)
    ax.spines[["top", "right"]].set_visible(False)
