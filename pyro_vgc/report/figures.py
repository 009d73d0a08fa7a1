"""What all plots share: matplotlib on demand, plain labels, and the choice of coordinates."""

import itertools
import math
import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..arguments import check_count
from ..results.labels import Labels

#: Site names are not TeX, whatever `$` and `_` they hold.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}

Shapes = Mapping[str, tuple[int, ...]]
#: A site, and a position among its entries in row-major order.
Entry = tuple[str, int]


def grid(axes: Any, rows: int, columns: int, size: tuple[float, float], option: str) -> np.ndarray:
    """New axes (rows, columns) in a figure of this size, or else the user's, as an array."""
    try:
        from matplotlib.axes import Axes
    except ImportError as error:
        raise ImportError("plots need matplotlib: pip install 'pyro-vgc[plot]'.") from error
    if axes is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=size, layout="constrained")
        return figure.subplots(rows, columns, squeeze=False)
    found = np.atleast_1d(np.asarray(axes, dtype=object))
    if not all(isinstance(ax, Axes) for ax in found.flat):
        raise TypeError(f"{option} must be matplotlib axes; got {type(axes).__name__}.")
    return found


def single(ax: Any, size: tuple[float, float]) -> Any:
    found = grid(ax, 1, 1, size, "ax")
    if found.size != 1:
        raise ValueError(f"ax must be one matplotlib Axes; got {found.size}.")
    return found.item()


def footnote(ax: Any, text: str) -> None:
    if text:
        wrapped = textwrap.fill(text, int(14 * ax.figure.bbox.width / ax.figure.dpi))
        ax.figure.supxlabel(wrapped, fontsize=8.5, color="0.3", **PLAIN)


def shortened(name: str, most: int = 26) -> str:
    return name if len(name) <= most else f"{name[: most // 2 - 1]}…{name[-most // 2 :]}"


def label_of(entry: Entry, shapes: Shapes, labels: Labels) -> str:
    site, position = entry
    levels, places = labels.levels(site, shapes[site]), np.unravel_index(position, shapes[site])
    index = ", ".join(own[int(place)] for own, place in zip(levels, places, strict=True))
    return shortened(f"{site}[{index}]" if index else site)


def choose(
    available: Mapping[str, Sequence[int]], shapes: Shapes, labels: Labels, sites: Any, most: int
) -> tuple[list[Entry], str]:
    """At most `most` of the entries that `sites` names, and a note on those left out.

    `available` has the positions that a site's bare name stands for.
    """
    check_count("max_coordinates", most)
    names = [sites] if isinstance(sites, str) else sites
    if not isinstance(names, Sequence) or not names:
        raise ValueError(f"sites must be a name or a list of names; got {sites!r}.")
    groups = [_named(name, available, shapes, labels) for name in names]
    asked = list(dict.fromkeys(itertools.chain(*groups)))
    if not asked:
        raise ValueError(f"sites={sites!r} has no entry that varies. Choose from {[*shapes]}.")
    # Sites take turns, so that a large one cannot crowd out the others.
    turns = dict.fromkeys(e for turn in itertools.zip_longest(*groups) for e in turn if e)
    kept = set(itertools.islice(turns, most))
    if len(kept) == len(asked):
        return asked, ""
    cut = list(dict.fromkeys(shortened(entry[0]) for entry in asked if entry not in kept))
    listed = ", ".join(cut[:4]) + (f" and {len(cut) - 4} more sites" if len(cut) > 4 else "")
    note = (
        f"Showing {len(kept)} of {len(asked)} coordinates; the other {len(asked) - len(kept)} are "
        f"in {listed}. Choose with sites= or max_coordinates=."
    )
    return [entry for entry in asked if entry in kept], note


def _named(
    name: Any, available: Mapping[str, Sequence[int]], shapes: Shapes, labels: Labels
) -> list[Entry]:
    if isinstance(name, str):
        if name in available:
            return [(name, position) for position in available[name]]
        site = name.partition("[")[0]
        if site in shapes and name in (entries := labels.of_entries(site, shapes[site])):
            return [(site, entries.index(name))]
        match = re.fullmatch(r"(.*?)~?\[(\d+(?:, ?\d+)*)\]", name)
        if match and match[1] in shapes:
            index, shape = [int(i) for i in match[2].split(",")], shapes[match[1]]
            if len(index) != len(shape) or any(i >= n for i, n in zip(index, shape, strict=True)):
                raise ValueError(f"sites names {name!r}, but {match[1]!r} has shape {shape}.")
            return [(match[1], sum(i * math.prod(shape[k + 1 :]) for k, i in enumerate(index)))]
    raise ValueError(
        f"sites names no site {name!r}. Choose from {[*shapes]}, or an entry such as 'name[0]'."
    )
