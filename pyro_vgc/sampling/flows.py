"""Moves of a slow coordinate that shift and scale all the others with it, learnt from draws.

NUTS is slow wherever one coordinate sets the scale of many, in a centred form or not. A move along
the flow of dx/dt = a·x + b is a generalised Gibbs step (Liu and Sabatti, 2000), and includes those
that interweave the two forms (Yu and Meng, 2011). Along it, the log density has the slope
g·(a·x + b) + Σa. That is linear in a and b, so ridge regression finds the flattest flow.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# A coordinate is slow with this autocorrelation, as found at this lag. So many are tried.
_SLOW, _LAG, _MOST_FLOWS = 0.72, 3, 5
_RIDGES = (1e-5, 1e-3, 0.01, 0.1, 1.0)
# A site of this many coordinates may move as one, at a ridge that is less by this factor squared.
_LONG_SITE, _AS_ONE = 4, 30.0
# More draws would cost more to decompose than they gain, as would more numbers in them.
MOST_DRAWS, MOST_ELEMENTS = 1200, 2**22
# A move is this many leapfrog steps of up to about this length, over the sd of the slope.
STEPS, _LENGTH = 3, 1.3


class Flows(NamedTuple):
    """For each flow: a and b (k, p), in units of a leapfrog step, and its own coordinate (k,)."""

    rates: np.ndarray
    shifts: np.ndarray
    coordinates: np.ndarray

    @classmethod
    def none(cls) -> "Flows":
        return cls(np.zeros((0, 0)), np.zeros((0, 0)), np.zeros(0, int))

    def moved(self, index: int, point: np.ndarray, time: float) -> np.ndarray:
        exponent = self.rates[index] * time
        stretch = np.where(exponent == 0, 1.0, np.expm1(exponent) / exponent)
        return np.asarray(point + (self.rates[index] * point + self.shifts[index]) * time * stretch)

    def slope(self, index: int, point: np.ndarray, gradient: np.ndarray) -> float:
        rate = self.rates[index]
        return float(gradient.dot(rate * point + self.shifts[index]) + rate.sum())


def autocorrelations(points: np.ndarray) -> np.ndarray:
    """Of successive states (chains, iterations, p). A chain that stays apart counts as slow."""
    moves = np.square(points[:, _LAG:] - points[:, :-_LAG]).mean((0, 1))
    return np.asarray(np.nan_to_num(1 - moves / 2 / points.var((0, 1))).clip(0) ** (1 / _LAG))


def slow_coordinates(correlations: np.ndarray, earlier: Flows) -> list[int]:
    """Those that have a flow may no longer look slow."""
    slowest = np.argsort(-correlations)[:_MOST_FLOWS]
    found = [*earlier.coordinates.tolist(), *slowest[correlations[slowest] > _SLOW].tolist()]
    return list(dict.fromkeys(found))[:_MOST_FLOWS]


def fitted_flows(
    points: np.ndarray,
    gradients: np.ndarray,
    chosen: Sequence[int],
    paces: np.ndarray,
    sites: Sequence[slice],
) -> Flows:
    """From chains (chains, iterations, p), of which half are held out to choose the ridge.

    A flow is kept if it would move its coordinate by more than its pace (p,), in variances.
    """
    mean, sd, size = points.mean((0, 1)), points.std((0, 1)), points.shape[2]
    slopes = gradients * sd
    features = np.concatenate([slopes, slopes * (points - mean) / sd + 1], 2)
    tied = _tied(mean, sd, sites)
    features = np.concatenate([features, features @ tied], 2)
    units = features.std((0, 1)) / np.repeat([1.0, _AS_ONE], [2 * size, tied.shape[1]])
    if not (np.isfinite(units).all() and units.all()):
        return Flows.none()
    features /= units
    # Each flow moves its own coordinate by one sd, and does not scale it.
    rows = np.array([[index, size + index] for index in chosen])
    own = np.concatenate([rows[..., None] == np.arange(2 * size), tied[rows]], 2) / units
    taught, tested = (features[start::2].reshape(-1, len(units)) for start in (0, 1))
    spreads = (_flattest(taught, own) @ tested.T).std(2)
    best, spread = spreads.argmin(0), spreads.min(0)
    found = _flattest(features.reshape(-1, len(units)), own)[best, range(len(rows))] / units
    found = (found[:, : 2 * size] + found[:, 2 * size :] @ tied.T) * _LENGTH / spread[:, None]
    kept = spread**-2 > paces[chosen]
    rates = found[kept, size:]
    return Flows(rates, found[kept, :size] * sd - rates * mean, np.array(chosen)[kept])


def _tied(mean: np.ndarray, sd: np.ndarray, sites: Sequence[slice]) -> np.ndarray:
    """Standardised shifts and rates (2p, m) that move a whole site, or scale it about zero."""
    long = [site for site in sites if site.stop - site.start >= _LONG_SITE]
    tied = np.zeros((2, len(mean), len(long), 2))
    for index, site in enumerate(long):
        tied[0, site, index] = np.stack([1 / sd[site], mean[site] / sd[site]], 1)
        tied[1, site, index, 1] = 1.0
    return tied.reshape(2 * len(mean), -1)


def _flattest(features: np.ndarray, own: np.ndarray) -> np.ndarray:
    """For each ridge and flow, the w of least |features·w|² + ridge·|w|² with own·w = (1, 0)."""
    scaled = features / np.sqrt(len(features))
    if is_wide := scaled.shape[1] > len(scaled):
        values, axes = np.linalg.eigh(scaled @ scaled.T)
        axes = scaled.T @ axes
    else:
        values, axes = np.linalg.eigh(scaled.T @ scaled)
    along, found = own @ axes, []
    for ridge in _RIDGES:
        solved = own - (along * (1 if is_wide else values) / (values + ridge)) @ axes.T
        weights = np.linalg.pinv(solved @ own.swapaxes(1, 2))[:, 0]
        found.append((weights[..., None] * solved).sum(1))
    return np.array(found)
