"""Everything that differs between ArviZ 0.23 and 1.x."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

with warnings.catch_warnings():  # 0.23 announces 1.0 on import, which is not our news to give
    warnings.simplefilter("ignore", FutureWarning)
    import arviz

IS_LEGACY = arviz.__version__.startswith("0.")

if not IS_LEGACY:
    from arviz_stats.base import array_stats


def pareto_smooth(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Normalised Pareto-smoothed log weights, and the shape k̂ of their upper tail."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        if IS_LEGACY:
            smoothed, shape = arviz.psislw(log_weights.copy())
        else:  # 1.x takes log likelihoods, and negates them itself
            smoothed, shape = array_stats.psislw(-log_weights)
    return np.asarray(smoothed), float(shape)


def from_groups(
    groups: Mapping[str, Mapping[str, np.ndarray]],
    coords: Mapping[str, Any],
    dims: Mapping[str, list[str]],
    attrs: Mapping[str, Any],
) -> Any:
    """An InferenceData in 0.23, and a DataTree in 1.x."""
    options = {"coords": dict(coords), "dims": {name: list(d) for name, d in dims.items()}}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "More chains|Found chain dimension to be longer")
        if IS_LEGACY:
            data = arviz.from_dict(**groups, **options)
        else:
            data = arviz.from_dict(dict(groups), **options)
    for holder in (data, *(data[group] for group in groups)):
        holder.attrs.update(attrs)
    return data


def effective_sample_size(chains: np.ndarray) -> float:
    """Bulk ESS of draws with shape (chains, draws)."""
    return float(arviz.ess(chains) if IS_LEGACY else array_stats.ess(chains))
