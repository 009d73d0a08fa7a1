"""A model with its exact draws, and the score against them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist


class Problem(NamedTuple):
    model: Callable
    # Gives {site: array[draw, scored element]}. Called late, since it may take a while.
    exact: Callable


def scored(size):
    """Up to 30 elements of a site. The worst of many more would be mostly noise."""
    return np.unique(np.linspace(0, size - 1, 30).round().astype(int))


def scored_part(draws):
    flat = np.asarray(draws, dtype=float).reshape(len(draws), -1)
    return flat[:, scored(flat.shape[1])]


def error(draws, reference):
    """The worst margin's 1-Wasserstein distance to the reference, in reference sds.

    4,000 exact independent draws score 0.02 to 0.05; a margin shifted by 0.1 sd scores 0.1.
    """
    levels, distances = (np.arange(1000) + 0.5) / 1000, []
    for site, truth in reference.items():
        found = scored_part(draws[site]).reshape(-1, truth.shape[1])
        gaps = np.quantile(found, levels, axis=0) - np.quantile(truth, levels, axis=0)
        distances.append(abs(gaps).mean(0) / truth.std(0))
    return float(np.nan_to_num(np.concatenate(distances), nan=np.inf).max())


def vector(name, prior, *shape):
    return pyro.sample(name, prior.expand(shape).to_event(len(shape)))


def normal(name, scale, *shape):
    return vector(name, dist.Normal(0.0, scale), *shape)


def observe(likelihood, y, plate="rows"):
    with pyro.plate(plate, len(y)):
        pyro.sample("y", likelihood, obs=y)
