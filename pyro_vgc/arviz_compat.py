"""Everything that differs between ArviZ 0.23 and 1.x."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

with warnings.catch_warnings():  # 0.23 announces 1.0 on import, which is not our news to give
    warnings.simplefilter("ignore", FutureWarning)
    import arviz

IS_LEGACY = arviz.__version__.startswith("0.")

if not IS_LEGACY:
    from arviz_stats import utils
    from arviz_stats.base import array_stats


def pareto_smooth(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Normalised Pareto-smoothed log weights, and the shape k̂ of their upper tail."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        if IS_LEGACY:
            smoothed, shape = arviz.psislw(log_weights.copy())
        else:
            try:  # 1.x takes log likelihoods, and negates them itself
                smoothed, shape = array_stats.psislw(-log_weights)
            except ValueError:  # the largest are all the same
                smoothed, shape = log_weights - np.logaddexp.reduce(log_weights), np.inf
    return np.asarray(smoothed), float(shape)


def from_groups(groups: Mapping[str, xr.Dataset], attrs: Mapping[str, Any]) -> Any:
    """An InferenceData in 0.23, and a DataTree in 1.x."""
    marked = {name: group.assign_attrs(attrs) for name, group in groups.items()}
    data = arviz.InferenceData(**marked) if IS_LEGACY else xr.DataTree.from_dict(marked)
    data.attrs.update(attrs)
    return data


def elpd_data(
    terms: xr.DataArray,
    *,
    penalty: float,
    draws: int,
    warning: bool,
    tails: tuple[xr.DataArray, float] | None,
    folds: int | None,
) -> Any:
    """What `arviz.compare` takes. `tails` has each term's Pareto k and the limit on it."""
    total, error = float(terms.sum(skipna=False)), float(np.sqrt(terms.size * terms.values.var()))
    shapes, good_k = tails or (None, None)
    facts = {"n_samples": draws, "n_data_points": terms.size, "warning": warning, "scale": "log"}
    if IS_LEGACY:  # which knows no K-fold
        fields = {"elpd_loo": total, "se": error, "p_loo": penalty, **facts}
        fields |= {"loo_i": terms.rename("loo_i"), "good_k": good_k}
        fields |= {} if shapes is None else {"pareto_k": shapes}
        return arviz.ELPDData(list(fields.values()), list(fields))
    fields = {"elpd": total, "se": error, "p": penalty, "elpd_i": terms, **facts}
    fields |= {"good_k": good_k, "pareto_k": shapes} | ({"n_folds": folds} if folds else {})
    if kind := getattr(utils, "ELPDDataLOOKFold" if folds else "ELPDDataLOO", None):
        return kind(**fields)
    return utils.ELPDData(kind="loo_kfold" if folds else "loo", **fields)  # before 1.3


def effective_sample_size(chains: np.ndarray) -> float:
    """Bulk ESS of draws with shape (chains, draws)."""
    return float(arviz.ess(chains) if IS_LEGACY else array_stats.ess(chains))


def r_hat(chains: np.ndarray) -> float:
    """Rank-normalised split R̂ of draws with shape (chains, draws)."""
    if len(chains) == 1:  # ArviZ wants two chains, though the halves of one show a drift as well
        chains = chains[0, : chains.shape[1] // 2 * 2].reshape(2, -1)
    with np.errstate(all="ignore"):
        return float(arviz.rhat(chains) if IS_LEGACY else array_stats.rhat(chains))
