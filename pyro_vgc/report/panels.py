"""The numbers behind the plots of margins and pairs: densities, draws, limits and contours."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..guide.fitted import Fitted, Marginal
from ..model.supports import restore_support
from ..results.record import Answer
from ..sampling.draws import Draws
from . import nuts
from .figures import Entry, choose, label_of

_LEVELS = np.array([0.002, 0.25, 0.75, 0.998])
_MAX_DRAWN_ELEMENTS = 2**24


@dataclass(frozen=True)
class Panel:
    """One coordinate: its exact margin if it has one, and draws by "fit", "corrected", "nuts"."""

    label: str
    exact: Marginal | None
    draws: dict[str, np.ndarray]

    def limits(self) -> tuple[float, float]:
        """Nearly all of every series, short of the far end of a heavy tail."""
        finite = [draws[np.isfinite(draws)] for draws in self.draws.values()]
        quantiles = [np.quantile(draws, _LEVELS) for draws in finite if len(draws)]
        if self.exact is not None:
            quantiles.append(_numpy(self.exact.icdf(torch.as_tensor(_LEVELS))))
        lowest, lower, upper, highest = np.array(quantiles or [0 * _LEVELS]).T
        reach = np.where(upper > lower, 4 * (upper - lower), np.inf)
        low = np.maximum(lowest, lower - reach).min()
        high = np.minimum(highest, upper + reach).max()
        return (float(low), float(high)) if low < high else (low - 0.5, high + 0.5)

    def curve(self) -> tuple[np.ndarray, np.ndarray, float]:
        """Points, the exact density at them, and its height away from any pole at a bound."""
        assert self.exact is not None
        low, high = self.limits()
        # Quantiles resolve a peak that is much narrower than the axis.
        quantiles = self.exact.icdf(torch.linspace(0.005, 0.995, 100))
        points = torch.cat([torch.linspace(low, high, 200).to(quantiles), quantiles]).unique()
        points = points[(points >= low) & (points <= high)]
        height = float(self.exact.log_prob(quantiles[7:-7]).exp().max())
        density = _numpy(self.exact.log_prob(points).exp())
        return _numpy(points), density, min(density.max(), 1.5 * height)


def _numpy(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()


def read_panels(
    answer: Answer, sites: Any, mcmc: Any, most: int, *, needs_draws: bool
) -> tuple[list[Panel], str]:
    """The chosen coordinates, and a note on those left out."""
    fitted = answer.fitted
    probe = fitted.readout.values(fitted.draw(16))
    shapes = {name: tuple(values.shape[1:]) for name, values in probe.items()}
    available: dict[str, Sequence[int]] = {}
    for name, values in probe.items():
        site = fitted.layout.sites.get(name)
        if site is not None and site.kind == "other":  # its support may fix some entries
            available[name] = (values != values[0]).any(0).flatten().nonzero()[:, 0].tolist()
        else:
            available[name] = range(math.prod(shapes[name]))
    latents = [name for name in probe if name in fitted.layout.sites]
    entries, note = choose(
        available, shapes, answer.labels, latents if sites is None else sites, most
    )

    exact = [_exact_margin(fitted, entry) for entry in entries]
    series = {}
    if needs_draws or any(margin is None for margin in exact):
        count = max(500, min(20_000, _MAX_DRAWN_ELEMENTS // fitted.layout.size))
        series["fit"] = _drawn(answer, entries, count, None)
    if answer.correction is not None:
        series["corrected"] = _drawn(answer, entries, answer.count, answer.draws)
    if mcmc is not None:
        series["nuts"] = _columns(nuts.adopt(mcmc, fitted).get_samples(), entries)
    panels = [
        Panel(
            label_of(entry, shapes, answer.labels),
            margin,
            {k: s[entry] for k, s in series.items() if entry in s},
        )
        for entry, margin in zip(entries, exact, strict=True)
    ]
    return panels, note


def _exact_margin(fitted: Fitted, entry: Entry) -> Marginal | None:
    """Of one entry alone, since a whole site may have 100,000."""
    name, position = entry
    site = fitted.layout.sites.get(name)
    support = None if site is None else fitted.readout.fixed_support(site)
    if site is None or support is None or not support.is_increasing:
        return None
    bounds = [
        b.expand(site.shape).flatten()[position] if isinstance(b, Tensor) else b
        for b in support.bounds
    ]
    support = restore_support(support.kind, support.label, bounds)
    assert support is not None
    column = torch.tensor([fitted.layout.spans[name].start + position], device=fitted.centre.device)
    return Marginal(fitted.distribution.margins_of(column), support, ())


def _columns(values: Mapping[str, Tensor], entries: list[Entry]) -> dict[Entry, np.ndarray]:
    flat = {n: values[n].reshape(len(values[n]), -1) for n, _ in entries if n in values}
    return {(n, at): _numpy(flat[n][:, at]).copy() for n, at in entries if n in flat}


def _drawn(
    answer: Answer, entries: list[Entry], count: int, draws: Draws | None
) -> dict[Entry, np.ndarray]:
    readout = answer.fitted.readout
    deterministic = any(name not in readout.layout.sites for name, _ in entries)
    pieces = [
        _columns(readout.values(points, deterministic=deterministic), entries)
        for points, _ in answer.batches(count, draws)
    ]
    return {entry: np.concatenate([piece[entry] for piece in pieces]) for entry in entries}


def contours(x: np.ndarray, y: np.ndarray, shares: Sequence[float]) -> tuple[Any, ...] | None:
    """Grids of x, y and a smoothed density, and the levels that enclose these shares of draws."""
    from scipy import ndimage

    draws = np.stack([x, y])[:, np.isfinite(x) & np.isfinite(y)]
    if draws.shape[1] < nuts.MIN_DRAWS:
        return None
    tame = np.clip(draws, *np.quantile(draws, [0.025, 0.975], axis=1, keepdims=True))
    centre, scale = tame.mean(1, keepdims=True), tame.std(1, keepdims=True)
    if not scale.all():
        return None
    # Smoothing in whitened coordinates keeps a thin ridge thin.
    rho = np.clip(np.corrcoef(tame)[0, 1], -1 + 1e-9, 1 - 1e-9)
    root = scale * np.array([[1, 0], [rho, math.sqrt(1 - rho**2)]])
    white = np.linalg.solve(root, draws - centre)
    edges, width = np.linspace(-6, 6, 121, retstep=True)
    counts = np.histogram2d(white[0], white[1], [edges, edges])[0]
    density = ndimage.gaussian_filter(counts, white.shape[1] ** (-1 / 6) / width, mode="constant")
    at_draws = ndimage.map_coordinates(density, (white - edges[0]) / width - 0.5, order=1)
    levels = np.unique(np.quantile(at_draws, 1 - np.asarray(shares)))
    middles = np.stack(np.meshgrid(*[edges[1:] - width / 2] * 2, indexing="ij"))
    grid = np.tensordot(root, middles, 1) + centre[..., None]
    return grid[0], grid[1], density, levels[levels > 0]
