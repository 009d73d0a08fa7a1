"""`plot_correlation`."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from ..results.result import Source, approximation_in, labels_in
from .figures import PLAIN, Entry, choose, footnote, label_of, single

_MAX_TICKS = 30
_MAX_ANNOTATED = 10


def plot_correlation(
    source: Source,
    *,
    sites: str | Sequence[str] | None = None,
    ax: Any = None,
    max_coordinates: int = 500,
) -> Any:
    """The copula correlation Υ as a heat map; returns its Axes.

    Υ belongs to the variational fit, so a result's correction does not change it. As in
    `guide.labels()`, a `~` marks unconstrained coordinates that are not a site's own entries.

    :param sites: latent sites, or entries such as "beta[1]"; all if None.
    :param max_coordinates: beyond this many, the figure says what it leaves out.
    """
    approximation = approximation_in(source)
    layout, named = approximation.layout, labels_in(source)
    shapes = {name: site.free_shape for name, site in layout.sites.items()}
    available = {name: range(site.size) for name, site in layout.sites.items()}
    entries, note = choose(
        available, shapes, named, [*shapes] if sites is None else sites, max_coordinates
    )
    with torch.no_grad():
        posterior = approximation.family.forward()
        columns = [layout.spans[name].start + position for name, position in entries]
        found = posterior.copula.correlation(torch.tensor(columns, device=posterior.like.device))
    matrix, count = found.clamp(-1, 1).cpu().numpy(), len(entries)

    side = float(np.clip(2.5 + 0.4 * count, 4, 7.5))
    ax = single(ax, (side + 1.2, side))
    image = ax.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1, interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, shrink=0.8, label="copula correlation")
    shown = {name: name + "~" * (site.kind == "other") for name, site in layout.sites.items()}
    shown_shapes = {shown[name]: shape for name, shape in shapes.items()}
    ticks, blocks = _ticks(entries)
    labels = [
        label_of((shown[entries[at][0]], entries[at][1]), shown_shapes, named) for at in ticks
    ]
    ax.set_xticks(ticks, labels, rotation=90 if count > 4 else 30, fontsize=8, **PLAIN)
    ax.set_yticks(ticks, labels, fontsize=8, **PLAIN)
    if count <= _MAX_ANNOTATED:
        for (row, column), value in np.ndenumerate(matrix):
            colour = "white" if abs(value) > 0.6 else "black"
            text = f"{round(float(value), 2) + 0.0:.2f}"  # adding zero drops the sign of −0.00
            ax.text(column, row, text, ha="center", va="center", fontsize=8, color=colour)
    elif len(blocks) <= _MAX_TICKS:
        for start in blocks[1:]:
            ax.axhline(start - 0.5, color="0.5", linewidth=0.4)
            ax.axvline(start - 0.5, color="0.5", linewidth=0.4)
    if len(ticks) < count:
        note = f"{note} {len(ticks)} of the {count} rows are labelled.".strip()
    footnote(ax, note)
    return ax


def _ticks(entries: list[Entry]) -> tuple[list[int], list[int]]:
    """The rows to label, far enough apart to read, and the first row of each site."""
    sizes = [len(list(group)) for _, group in itertools.groupby(name for name, _ in entries)]
    blocks = [0, *itertools.accumulate(sizes[:-1])]
    gap, ticks = len(entries) / _MAX_TICKS, list[int]()
    for row in [*blocks, *range(len(entries))]:  # where a site starts matters most
        if all(abs(row - tick) >= gap for tick in ticks):
            ticks.append(row)
    return sorted(ticks), blocks
