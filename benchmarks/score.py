"""The one accuracy score used everywhere."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

Draws = dict[str, Any]  # {site: array[draw, ...]}
View = Callable[[np.ndarray], np.ndarray]

LEVELS = (np.arange(1000) + 0.5) / 1000
SCORED = 30  # elements of a long site. The worst of many more would be mostly noise.


def scored(size: int) -> np.ndarray:
    return np.unique(np.linspace(0, size - 1, SCORED).round().astype(int))


def columns(value: Any) -> np.ndarray:
    return np.asarray(value).reshape(len(value), -1)


def scored_part(draws: Draws, sites: Iterable[str]) -> Draws:
    """The scored elements of these sites, as {site: array[draw, element]}."""
    flat = {site: columns(draws[site]) for site in sites}
    return {site: value[:, scored(value.shape[1])] for site, value in flat.items()}


def error(draws: Draws, reference: Draws | None, views: Mapping[str, View]) -> float:
    """The worst margin's 1-Wasserstein distance to the reference, in reference sds.

    The reference holds either all of a site's elements or its `scored` ones. 4,000 exact
    independent draws score 0.02 to 0.05; a margin shifted by 0.1 sd scores 0.1.
    """
    if reference is None:  # an improper posterior has no right answer
        return np.inf
    distances = []
    for site in reference:
        view = views.get(site, np.asarray)
        found, truth = view(columns(draws[site])), view(columns(reference[site]))
        if found.shape[1] != truth.shape[1]:
            found = found[:, scored(found.shape[1])]
        gaps = np.quantile(found.astype(float), LEVELS, 0) - np.quantile(truth, LEVELS, 0)
        distances.append(np.abs(gaps).mean(0) / truth.std(0))
    return float(np.nan_to_num(np.concatenate(distances), nan=np.inf).max())
