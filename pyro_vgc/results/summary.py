"""Tables of draws, one row per entry of a site."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..arguments import check_choice
from ..guide.fitted import joined
from ..memory import MAX_KEPT_ELEMENTS
from ..model import density
from ..model.program import base_distribution, skips_rows
from ..model.readout import Readout
from ..variational.build import listed_shares
from . import markup
from .diagnostics import AttemptReport, Mode
from .labels import Labels
from .monte_carlo import effective_draws
from .record import Answer

# Entries of a site that is printed whole, or shown at all if deterministic; and of a longer one.
_SMALL, _FIRST = 20, 5
_FEWEST_DRAWS = 256


class Summary(str):
    """Text that shows as itself in a console or notebook. `table` has the numbers."""

    table: pd.DataFrame
    # The positions of the rows that are printed; all if None.
    _shown: np.ndarray | None = None

    def __new__(cls, text: str, table: pd.DataFrame | None = None) -> "Summary":
        summary = super().__new__(cls, text)
        summary.table = table
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        closing = self.partition("\n\n")[2].splitlines()
        shown = self.table if self._shown is None else _as_text(self.table.iloc[self._shown])
        return markup.block(markup.table(shown), markup.paragraphs(closing))


def as_columns(values: Mapping[str, Tensor], labels: Labels) -> tuple[list[str], Tensor]:
    """A label for each entry of each site, and their draws (n, entries) in float64."""
    names = [label for name, v in values.items() for label in labels.of_entries(name, v.shape[1:])]
    columns = [v.detach().reshape(len(v), math.prod(v.shape[1:])).cpu() for v in values.values()]
    return names, torch.cat([column.double() for column in columns], 1)


def describe(labels: list[str], draws: Tensor, prob: float) -> pd.DataFrame:
    ordered = np.array(draws.numpy().T, order="C")
    ordered.sort()
    with np.errstate(all="ignore"):  # of one draw, or of infinite ones
        centre = ordered.mean(1)
        squares = np.square(ordered - centre[:, None]).sum(1) * (ordered[:, 0] != ordered[:, -1])
        columns = {"mean": centre, "sd": np.sqrt(squares / (len(draws) - 1))}
        for level in ((1 - prob) / 2, 0.5, (1 + prob) / 2):
            place = level * (len(draws) - 1)
            below, above = ordered[:, math.floor(place)], ordered[:, math.ceil(place)]
            columns[f"{100 * level:g}%"] = below + place % 1 * (above - below)
    return pd.DataFrame(columns, index=labels)


def summarise(answer: Answer, prob: float, sites: Any, closing: Sequence[str]) -> Summary:
    """`closing` are the lines that follow the table."""
    readout = answer.fitted.readout
    names = _chosen(readout, sites)
    size = readout.layout.size + sum(readout.visits[name].value.numel() for name in names)
    count = min(answer.count, max(_FEWEST_DRAWS, 2 * MAX_KEPT_ELEMENTS // size))
    draws = answer.draws and answer.draws.thinned(count)
    read = (
        readout.values(points, deterministic=names) for points, _ in answer.batches(count, draws)
    )
    count = len(draws.points) if draws else count
    values = joined(({n: found[n] for n in names if n in found} for found in read), count)
    labels, columns = as_columns(values, answer.labels)
    table = describe(labels, columns, prob)
    ess = effective_draws(columns, draws, answer.diagnostics).numpy()
    ess[table["sd"].to_numpy() == 0] = np.nan
    table["mcse"], table["ess"] = table["sd"].to_numpy() / np.sqrt(ess), ess.round()
    is_real = np.concatenate([_is_inferred(readout, name, v[0]) for name, v in values.items()])
    owners = np.repeat([*values], [v[0].numel() for v in values.values()])[is_real]
    shown, note = _printed(table := table[is_real], owners, is_cut=sites is None)
    text = _as_text(table.iloc[shown]).to_string(max_rows=markup.SHOWN_ROWS)
    summary = Summary("\n".join([text, "", *note, *closing]), table)
    summary._shown = shown
    return summary


def _as_text(table: pd.DataFrame) -> pd.DataFrame:
    """Each row has the decimals that give its sd three digits."""

    def row(values: np.ndarray) -> list[str]:
        *figures, error, ess = values
        is_plain = 1e-6 < figures[1] < 1e9 and abs(figures[0]) < 1e12
        style = f".{max(0, 2 - math.floor(math.log10(figures[1])))}f" if is_plain else ".6g"
        return [*(format(each, style) for each in figures), f"{error:.2g}", f"{ess:.0f}"]

    return pd.DataFrame(map(row, table.to_numpy()), table.index, table.columns)


def _chosen(readout: Readout, sites: Any) -> list[str]:
    visits, latents = readout.visits, readout.layout.sites
    known = [n for n in visits if n in latents] + readout.fixed_by_latents
    if sites is None:
        small = {n for n in known if n in latents or visits[n].value.numel() <= _SMALL}
        return [n for n in visits if n in small and not visits[n].value.is_complex()]
    names = [sites] if isinstance(sites, str) else sites
    if not isinstance(names, list | tuple) or not names:
        raise ValueError(f"sites must be a name or a list of names; got {sites!r}.")
    for name in names:
        check_choice("each of sites", name, tuple(known))
    return [*dict.fromkeys(names)]


def _is_inferred(readout: Readout, name: str, value: Tensor) -> np.ndarray:
    """False for the masked entries of a latent, such as those of `obs_mask` that were observed."""
    site, visit = readout.layout.sites.get(name), readout.visits[name]
    if site is None or not site.is_padded or skips_rows({name: visit}):
        return np.ones(value.numel(), bool)
    shown = torch.as_tensor(next(density.masks(visit))).cpu()
    shown = shown.reshape(shown.shape + (1,) * len(base_distribution(visit.fn).event_shape))
    return visit.in_row_order(shown.expand(value.shape), site.event_dim).flatten().numpy()


def _printed(table: pd.DataFrame, owners: np.ndarray, is_cut: bool) -> tuple[np.ndarray, list[str]]:
    """The rows to print, and a line on any others."""
    is_shown = table["sd"].to_numpy() != 0
    is_shown |= not is_shown.any()
    constants = int((~is_shown).sum())
    left = [f"{constants:,} constant{'s' * (constants > 1)}"] if constants else []
    for name, rows in pd.Series(owners).groupby(owners, sort=False).indices.items():
        if is_cut and len(own := rows[is_shown[rows]]) > _SMALL:
            is_shown[own[_FIRST:]] = False
            left.append(f"{len(own) - _FIRST:,} more of {name}")
    if (beyond := int(is_shown.sum()) - markup.SHOWN_ROWS) > 0:
        left.append(f"{beyond:,} rows in the middle")
    note = f"Not shown: {', '.join(left)}. The summary's .table has every row."
    return is_shown.nonzero()[0], [note] if left else []


def attempt_lines(attempts: Sequence[AttemptReport]) -> list[str]:
    """No line for a lone attempt, of which the verdict tells all."""
    return [
        f"Attempt {number}{', chosen' * each.chosen}: {each}."
        for number, each in enumerate(attempts if len(attempts) > 1 else (), 1)
    ]


def mode_lines(modes: Sequence[Mode], shown: int | None) -> list[str]:
    """No line for one mode. `shown` is the mode that the table is of, if not all."""
    if len(modes) < 2:
        return []
    text = f"Modes: {len(modes)}, with shares {listed_shares([mode.share for mode in modes])}."
    distinct = sum(mode.relabels is None for mode in modes)
    if distinct < len(modes):
        which = "They" if distinct == 1 else f"All but {distinct}"
        text += f" {which} are relabellings of one another, by flipped signs or swapped labels."
    if shown is not None:
        return [f"{text} This table is of mode {shown}."]
    return [f"{text} For one alone, use summary(mode=0) and get_samples(mode=0)."]
