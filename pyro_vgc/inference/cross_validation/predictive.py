"""Each row's predictive density from draws: reweighted if they saw it, and averaged if not."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...arviz_compat import pareto_smooth
from ...memory import CHUNK_ELEMENTS, MAX_KEPT_ELEMENTS
from ...model.data_rows import DataRows
from ...model.row_latents import RowLatents
from ...results.record import Answer
from ...sampling.quadrature import Units, integrated

_FEWEST_DRAWS, _PROBED = 400, 64
# Latents are integrated out once their rows' Monte Carlo error, or a Pareto k, is over this.
_ERROR, _PARETO_K = 0.03, 0.5
# The numbers that one round of quadrature may touch, for which fewer draws are taken.
_QUADRATURE_ELEMENTS, _IN_A_FOLD = 2**26, 2**25
# In nats: log weights within this range have no tail.
_CONSTANT = 1e-3


class Estimate(NamedTuple):
    """For some rows: the log density, its Monte Carlo error, and any weights' Pareto k."""

    value: Tensor
    error: Tensor
    pareto_k: Tensor


class Scorer:
    """`answer` is the fit to all rows, and must be open while this is made."""

    def __init__(self, answer: Answer, rows: DataRows) -> None:
        self.rows = rows
        self.count = min(answer.count, max(_FEWEST_DRAWS, 2 * MAX_KEPT_ELEMENTS // len(rows)))
        draws = torch.cat([*_points(answer, _PROBED)])
        self.spread = draws.std(0).nan_to_num(1.0).clamp(min=torch.finfo(draws.dtype).eps)
        spaced = draws[torch.arange(6) * len(draws) // 6]
        self.latents = RowLatents(answer.fitted.readout, rows, spaced, self.spread)
        self.terms = self._terms(answer, {})
        self.in_sample = _averaged(self.terms).value

    def reweighted(self, answer: Answer, tick: Callable[[], None]) -> Estimate:
        """Of each row given all the others, by Pareto-smoothed importance sampling."""
        found = _reweighted(self.terms, tick)
        for units in self.latents.units(None):
            is_heavy = (found.pareto_k[units.rows] > _PARETO_K).any()
            if is_heavy or _total_error(-self.terms[:, units.rows]) > _ERROR:
                terms = self._integrated(answer, {}, units, tick)
                self.in_sample[units.rows] = _averaged(terms).value
                _put(found, units.rows, _reweighted(terms, tick))
        return found

    def held_out(self, answer: Answer, is_left_out: Tensor, tick: Callable[[], None]) -> Estimate:
        """Of all rows, from a fit without these (r,). It holds for these alone."""
        terms = self._terms(answer, masks := self.rows.masks(is_left_out), is_left_out)
        found = Estimate(*torch.zeros(3, len(self.rows), dtype=torch.float64, device="cpu"))
        _put(found, is_left_out, _averaged(terms))
        for units in self.latents.units(is_left_out):
            own = terms[:, is_left_out.cumsum(0)[units.rows] - 1]
            if not _total_error(own) < _ERROR:
                _put(found, units.rows, _averaged(self._integrated(answer, masks, units, tick)))
        return found

    def _terms(
        self, answer: Answer, masks: Mapping[str, Tensor], rows: Tensor | slice = slice(None)
    ) -> Tensor:
        readout = answer.fitted.readout
        read = partial(readout.map_enumerating, lambda run: {"": self.rows.terms(run, masks)[rows]})
        return torch.cat([read(points)[""].cpu() for points in _points(answer, self.count)])

    def _integrated(
        self, answer: Answer, masks: Mapping[str, Tensor], units: Units, tick: Callable[[], None]
    ) -> Tensor:
        size, found = units.nodes * (answer.fitted.layout.size + len(self.rows)), []
        most = _IN_A_FOLD if masks else _QUADRATURE_ELEMENTS
        count = min(self.count, max(_FEWEST_DRAWS, most // size))
        terms_of = partial(self.latents.terms, answer.fitted.readout, masks)
        for points in _points(answer, count):
            for piece in points.split(max(1, CHUNK_ELEMENTS // size)):
                found.append(integrated(terms_of, units, piece, self.spread).cpu())
                tick()
        return torch.cat(found)


def _points(answer: Answer, count: int) -> Iterator[Tensor]:
    count = min(count, answer.count)
    return (
        points for points, _ in answer.batches(count, answer.draws and answer.draws.evenly(count))
    )


def _put(found: Estimate, rows: Tensor, part: Estimate) -> None:
    for whole, own in zip(found, part, strict=True):
        whole[rows] = own


def _total_error(terms: Tensor) -> float:
    """Of the sum of the logarithms of the columns' mean exponentials."""
    return float(terms.double().softmax(0).sum(1).std() * math.sqrt(len(terms)))


def _averaged(terms: Tensor) -> Estimate:
    value = terms.logsumexp(0).double() - math.log(len(terms))
    error = terms.softmax(0).std(0).double().nan_to_num(torch.inf) * math.sqrt(len(terms))
    return Estimate(value, error, torch.zeros_like(value))


def _reweighted(terms: Tensor, tick: Callable[[], None]) -> Estimate:
    found = np.zeros((3, terms.shape[1]))
    for row, column in enumerate(terms.numpy().T):
        own = column.astype(np.float64)
        if np.ptp(own) < _CONSTANT:
            found[0, row] = own.mean()
            continue
        log_weights, shape = pareto_smooth(-own)
        found[:, row] = np.logaddexp.reduce(log_weights + own), 0.0, shape
        tick()
    return Estimate(*torch.from_numpy(found))
