"""`compare_with_nuts`."""

import textwrap
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .. import arviz_compat
from ..guide.fitted import quantiles_of_draws
from ..results.result import Source, answer_of
from ..results.summary import as_columns, describe
from ..sampling.settings import LIMITS
from . import nuts

_MIN_ESS = 400
_SHOWN_ROWS = 20
_BLOCKS = (
    ("mean", "nuts_mean", "sd", "nuts_sd", "distance", "rank_corr_gap"),
    ("5%", "nuts_5%", "50%", "nuts_50%", "95%", "nuts_95%"),
    ("nuts_ess", "nuts_r_hat", "nuts_divergences"),
)
_FORMATS = {
    "sd": "{:.4g}",
    "nuts_sd": "{:.4g}",
    "distance": "{:.3f}",
    "rank_corr_gap": "{:.3f}",
    "nuts_ess": "{:.0f}",
    "nuts_r_hat": "{:.3f}",
}


class Comparison(pd.DataFrame):
    """A DataFrame that prints all its columns within a terminal, where pandas would hide most."""

    def __repr__(self) -> str:
        if list(self.columns) != [name for block in _BLOCKS for name in block] or self.empty:
            return str(super().__repr__())
        shown = self if len(self) <= _SHOWN_ROWS else self.nlargest(_SHOWN_ROWS, "distance")
        formats = {name: _FORMATS.get(name, "{:.5g}").format for name in self.columns}
        parts = [shown[list(block)].to_string(formatters=formats, col_space=9) for block in _BLOCKS]
        closing = (
            f"The largest distance is {self['distance'].max():.3f} NUTS sds, at "
            f"{self['distance'].idxmax()}. {self.attrs.get('reference', '')}"
        )
        if len(shown) < len(self):
            closing = f"These are the {len(shown)} most distant of {len(self)} rows. {closing}"
        return "\n\n".join([*parts, textwrap.fill(closing, 80)])


def compare_with_nuts(
    source: Source,
    *args: Any,
    model_kwargs: Mapping[str, Any] | None = None,
    mcmc: nuts.Reference | None = None,
    num_samples: int = 1000,
    warmup_steps: int = 500,
    num_chains: int = 2,
    seed: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """A guide or a result beside NUTS, with one row for each entry of each latent site.

    Besides the mean, sd and quantiles of both, it has `distance`, the 1-Wasserstein distance in
    NUTS's sds; `rank_corr_gap`, the largest gap in Spearman correlation with any other row; and
    `nuts_ess`, `nuts_r_hat` and `nuts_divergences`. Warns with `PoorReferenceWarning` when these
    last say that NUTS itself cannot be trusted.

    :param args: the model's arguments; those that it was fitted with unless given.
    :param mcmc: a finished `MCMC`, the result of `run_nuts`, or a dict of draws by site. The first
        two may also be passed among `args`. Without one, NUTS runs as in `run_nuts`.
    :param num_samples: NUTS's draws per chain.
    :param seed: None uses torch's generator for a guide, and a result's own seed.
    """
    model_args, mcmc = nuts.split_arguments(args, mcmc)
    with answer_of(source, model_args, model_kwargs, seed) as answer:
        fitted = answer.fitted
        batches = [
            fitted.readout.values(points, deterministic=False)
            for points, _ in answer.batches(answer.count, answer.draws)
        ]
        if mcmc is None:
            reference = nuts.sample(fitted, num_samples, warmup_steps, num_chains, progress)
        else:
            reference = nuts.adopt(mcmc, fitted)
    sites = [name for name in batches[0] if name in reference.samples]
    labels, ours = as_columns(
        {n: torch.cat([batch[n] for batch in batches]) for n in sites}, answer.labels
    )
    theirs = as_columns(
        {name: reference.samples[name].flatten(0, 1) for name in sites}, answer.labels
    )[1]
    # Some entries are fixed by their support, such as the zeros of a Cholesky factor.
    varies = (ours != ours[0]).any(0) | (theirs != ours[0]).any(0)
    labels = [label for label, kept in zip(labels, varies.tolist(), strict=True) if kept]
    chains = len(reference.samples[sites[0]])
    table = _table(labels, ours[:, varies], theirs[:, varies], chains, reference.divergences)

    problems = _problems(table, reference.divergences)
    if answer.diagnostics and len(answer.diagnostics.modes) > 1 and mcmc is None:
        problems = (
            f"The posterior has {len(answer.diagnostics.modes)} modes, and NUTS's chains seldom "
            "cross between them, so they are no reference for the whole."
        )
    verdict = problems or "NUTS's own diagnostics show no problem."
    if missing := [name for name in batches[0] if name not in sites]:
        verdict += f" Not compared, as mcmc has no draws of them: {', '.join(missing)}."
    table.attrs["reference"] = verdict
    if problems:
        warnings.warn(problems, nuts.PoorReferenceWarning, stacklevel=2)
    return table


def _table(
    labels: list[str], ours: Tensor, theirs: Tensor, chains: int, divergences: int | None
) -> Comparison:
    columns = dict(describe(labels, ours, 0.9).items())
    columns |= dict(describe(labels, theirs, 0.9).add_prefix("nuts_").items())
    levels = (torch.arange(1000, dtype=torch.float64, device="cpu") + 0.5) / 1000
    gaps = (quantiles_of_draws(ours, levels) - quantiles_of_draws(theirs, levels)).abs()
    columns["distance"] = (gaps.mean(0) / theirs.std(0, correction=0)).numpy()
    columns["rank_corr_gap"] = _rank_correlation_gaps(ours, theirs).numpy()
    mixing = [
        (arviz_compat.effective_sample_size(draws), arviz_compat.r_hat(draws))
        if np.ptp(draws, axis=1).any()
        else (0.0, np.inf)  # stuck, which ArviZ counts as a full sample
        for draws in theirs.T.unflatten(1, (chains, -1)).numpy()
    ]
    columns["nuts_ess"], columns["nuts_r_hat"] = np.array(mixing).T
    columns["nuts_divergences"] = np.nan if divergences is None else divergences
    return Comparison({name: columns[name] for block in _BLOCKS for name in block}, index=labels)


def _rank_correlation_gaps(ours: Tensor, theirs: Tensor) -> Tensor:
    def standard_ranks(draws: Tensor) -> Tensor:
        ranks = torch.tensor(pd.DataFrame(draws.numpy()).rank().to_numpy(), device="cpu")
        return torch.nn.functional.normalize(ranks - ranks.mean(0), dim=0)

    first, second = standard_ranks(ours), standard_ranks(theirs)
    # In blocks, since the whole matrix is quadratic in the number of coordinates.
    blocks = zip(first.split(256, 1), second.split(256, 1), strict=True)
    return torch.cat([(a.T @ first - b.T @ second).abs().amax(1) for a, b in blocks])


def _problems(table: pd.DataFrame, divergences: int | None) -> str:
    ess, r_hat = table["nuts_ess"].fillna(0), table["nuts_r_hat"].fillna(np.inf)
    faults = []
    if ess.min() < _MIN_ESS:
        faults.append(f"its ESS is {ess.min():.0f} at {ess.idxmin()}, below {_MIN_ESS}")
    if r_hat.max() > LIMITS.r_hat:
        faults.append(f"its R-hat is {r_hat.max():.2f} at {r_hat.idxmax()}, above {LIMITS.r_hat}")
    if divergences:
        faults.append(f"{divergences} of its transitions diverged")
    if not faults:
        return ""
    remedy = "Try a non-centred form" if divergences else "Raise num_samples and warmup_steps"
    return f"NUTS is a poor reference here: {'; '.join(faults)}. {remedy}."
