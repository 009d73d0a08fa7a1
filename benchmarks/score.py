"""The accuracy of draws: one distance that is used everywhere, and the errors in the tails."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from scipy import special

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


def _margins(
    draws: Draws, reference: Draws, views: Mapping[str, View], on_scores: bool
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each site's quantiles and the reference's. On normal scores, no Cauchy tail rules them."""
    for site in reference:
        view = views.get(site, np.asarray)
        found, truth = view(columns(draws[site])), view(columns(reference[site]))
        if found.shape[1] != truth.shape[1]:
            found = found[:, scored(found.shape[1])]
        found, truth = (np.quantile(each.astype(float), LEVELS, 0) for each in (found, truth))
        if on_scores:
            scores, pairs = special.ndtri(LEVELS), zip(found.T, truth.T, strict=True)
            found = np.stack([np.interp(own, known, scores) for own, known in pairs], 1)
            truth = np.broadcast_to(scores[:, None], found.shape)
        yield found, truth


def _worst(errors: Iterable[np.ndarray]) -> float:
    return float(np.nan_to_num(np.concatenate([*errors]), nan=np.inf).max())


def tail_errors(
    draws: Draws, reference: Draws, views: Mapping[str, View], on_scores: bool = False
) -> dict[str, float]:
    """The worst margin's relative error in its sd, and in its 1% and 99% quantiles in sds.

    Over 30 margins, 4,000 exact draws of a normal score about 0.03 and 0.15.
    """
    pairs, ends = [*_margins(draws, reference, views, on_scores)], [9, 990]
    return {
        "sd_error": _worst(np.abs(own.std(0) / known.std(0) - 1) for own, known in pairs),
        "tail_error": _worst(
            np.abs(own - known)[ends].max(0) / known.std(0) for own, known in pairs
        ),
    }


def error(
    draws: Draws, reference: Draws | None, views: Mapping[str, View], on_scores: bool = False
) -> float:
    """The worst margin's 1-Wasserstein distance to the reference, in reference sds.

    The reference holds either all of a site's elements or its `scored` ones. 4,000 exact
    independent draws score 0.02 to 0.05; a margin shifted by 0.1 sd scores 0.1.
    """
    if reference is None:  # an improper posterior has no right answer
        return np.inf
    pairs = _margins(draws, reference, views, on_scores)
    return _worst(np.abs(own - known).mean(0) / known.std(0) for own, known in pairs)
