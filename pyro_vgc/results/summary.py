"""Tables of draws, one row per entry of a site."""

import math
from collections.abc import Mapping, Sequence

import pandas as pd
import torch
from torch import Tensor

from ..guide.fitted import quantiles_of_draws
from ..model.layout import labels_of
from ..variational.build import listed_shares
from . import markup
from .diagnostics import AttemptReport, Mode


class Summary(str):
    """Text that shows as itself in a console or notebook. `table` has the numbers."""

    table: pd.DataFrame

    def __new__(cls, text: str, table: pd.DataFrame | None = None) -> "Summary":
        summary = super().__new__(cls, text)
        summary.table = table
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        closing = self.partition("\n\n")[2].splitlines()
        return markup.block(markup.table(self.table), markup.paragraphs(closing))


def as_columns(values: Mapping[str, Tensor]) -> tuple[list[str], Tensor]:
    """A label for each entry of each site, and their draws (n, entries) in float64."""
    labels = [label for name, v in values.items() for label in labels_of(name, v.shape[1:])]
    columns = [v.detach().reshape(len(v), math.prod(v.shape[1:])).cpu() for v in values.values()]
    return labels, torch.cat([column.double() for column in columns], 1)


def describe(labels: list[str], draws: Tensor, prob: float) -> pd.DataFrame:
    levels = torch.tensor([(1 - prob) / 2, 0.5, (1 + prob) / 2], dtype=torch.float64, device="cpu")
    centre = draws.mean(0)
    spread = ((draws - centre).square().sum(0) / (len(draws) - 1)).sqrt()
    columns = {"mean": centre, "sd": spread}
    for level, quantile in zip(levels, quantiles_of_draws(draws, levels), strict=True):
        columns[f"{100 * float(level):g}%"] = quantile
    return pd.DataFrame({name: column.numpy() for name, column in columns.items()}, index=labels)


def as_summary(table: pd.DataFrame, closing: str) -> Summary:
    text = table.to_string(max_rows=markup.SHOWN_ROWS, float_format="{:.4g}".format)
    return Summary(f"{text}\n\n{closing}", table)


def summarise(values: Mapping[str, Tensor], prob: float, verdict: str) -> Summary:
    return as_summary(describe(*as_columns(values), prob), verdict)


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
