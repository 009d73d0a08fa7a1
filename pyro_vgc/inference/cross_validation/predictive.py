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
# A row is in doubt beyond this Pareto k, or this error in nats.
GOOD_K, _UNEVEN = 0.7, 0.045
# Groups are integrated if more than a few rows are in doubt, for so many turns at most, and each
# at its worst row if that has this much doubt.
_FEW, _TURNS, _WORTHWHILE = 4, 4, 0.4
# The share of draws at which quadrature may miss a row's mass, as it does where that is nil.
_LOST = 0.01
# So many draws are spread by this factor, to find a row that bounds the posterior.
_WALL_DRAWS, _BEYOND = 256, 2.0


class Estimate(NamedTuple):
    """For some rows: the log density, its Monte Carlo error, and any weights' Pareto k."""

    value: Tensor
    error: Tensor
    pareto_k: Tensor

    @property
    def doubt(self) -> Tensor:
        """Over 1 where weights cannot be trusted. Uneven ones flatter a row, with any tail."""
        return torch.maximum(
            self.error / _UNEVEN, (self.pareto_k / GOOD_K).clamp(min=0) ** 2
        ).nan_to_num(9.0, 9.0)


class Scorer:
    """`answer` is the fit to all rows, and must be open while this is made."""

    def __init__(self, answer: Answer, rows: DataRows) -> None:
        self.rows = rows
        self.count = min(answer.count, max(_FEWEST_DRAWS, 2 * MAX_KEPT_ELEMENTS // len(rows)))
        draws = torch.cat([*_points(answer, _PROBED)])
        self.spread = draws.std(0).nan_to_num(1.0).clamp(min=torch.finfo(draws.dtype).eps)
        self.centre = draws.mean(0)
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
                self._reweigh(found, units.rows, self._integrated(answer, {}, units, tick), tick)
        for units in self.latents.units(torch.ones(len(self.rows), dtype=torch.bool, device="cpu")):
            self._within_groups(answer, found, units, tick)
        found.pareto_k[self._walls(answer)] = torch.inf
        return found

    def _reweigh(
        self, found: Estimate, rows: Tensor, terms: Tensor, tick: Callable[[], None]
    ) -> None:
        is_found = terms.isfinite().all(0)
        rows, terms = rows[is_found], terms[:, is_found]
        self.in_sample[rows] = _averaged(terms).value
        _put(found, rows, _reweighted(terms, tick))

    def _within_groups(
        self, answer: Answer, found: Estimate, units: Units, tick: Callable[[], None]
    ) -> None:
        """Each group's worst row by turns, with the effects integrated out given the others."""
        is_open = units.row_units.bincount()[units.row_units] > 1
        for turn in range(_TURNS):
            doubt = found.doubt[units.rows] * is_open
            if (doubt > (_WORTHWHILE if turn else 1)).sum() <= _FEW:
                return
            order = doubt.argsort(descending=True)
            order = order[doubt[order] > _WORTHWHILE]
            chosen = order[np.unique(units.row_units[order].numpy(), return_index=True)[1]]
            own, is_open[chosen] = units.given_the_rest(chosen), False
            whole, rest = (self._integrated(answer, {}, own, tick, each) for each in (True, False))
            self._reweigh(found, own.rows, whole - rest, tick)

    def held_out(self, answer: Answer, is_left_out: Tensor, tick: Callable[[], None]) -> Estimate:
        """Of all rows, from a fit without these (r,). It holds for these alone."""
        terms = self._terms(answer, masks := self.rows.masks(is_left_out), is_left_out)
        found = Estimate(*torch.zeros(3, len(self.rows), dtype=torch.float64, device="cpu"))
        _put(found, is_left_out, _averaged(terms))
        for units in self.latents.units(is_left_out):
            own = terms[:, is_left_out.cumsum(0)[units.rows] - 1]
            if not _total_error(own) < _ERROR:
                terms_found = self._integrated(answer, masks, units, tick)
                is_found = terms_found.isnan().float().mean(0) < _LOST
                terms_found = terms_found[:, is_found].nan_to_num(-torch.inf, neginf=-torch.inf)
                _put(found, units.rows[is_found], _averaged(terms_found))
        return found

    def _walls(self, answer: Answer) -> Tensor:
        """The rows that alone rule out points near the draws. No weights can reach beyond them."""
        points = self.centre.lerp(next(_points(answer, _WALL_DRAWS)), _BEYOND)
        terms = answer.fitted.readout.map_enumerating(
            lambda run: {"": self.rows.terms(run, {})}, points
        )
        is_out = terms[""].isneginf().cpu()
        return is_out[is_out.sum(1) == 1].any(0)

    def _terms(
        self, answer: Answer, masks: Mapping[str, Tensor], rows: Tensor | slice = slice(None)
    ) -> Tensor:
        readout = answer.fitted.readout
        read = partial(readout.map_enumerating, lambda run: {"": self.rows.terms(run, masks)[rows]})
        return torch.cat([read(points)[""].cpu() for points in _points(answer, self.count)])

    def _integrated(
        self,
        answer: Answer,
        masks: Mapping[str, Tensor],
        units: Units,
        tick: Callable[[], None],
        has_rows: bool = True,
    ) -> Tensor:
        """Unless it `has_rows`, only what the units count as their priors."""

        def terms_of(points: Tensor) -> tuple[Tensor, Tensor]:
            rows, priors = self.latents.terms(answer.fitted.readout, masks, points)
            return rows if has_rows else torch.zeros_like(rows), torch.cat(
                [priors, rows.flip(1)], 1
            )

        size, found = units.nodes * (answer.fitted.layout.size + len(self.rows)), []
        most = _IN_A_FOLD if masks else _QUADRATURE_ELEMENTS
        count = min(self.count, max(_FEWEST_DRAWS, most // size))
        own = units.columns.flatten().to(self.centre.device)
        for points in _points(answer, count):
            if masks:  # these are the prior's draws, and the integrand lies where the data do
                points = points.index_copy(1, own, self.centre[own].expand(len(points), -1))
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
        if not np.isfinite(own).all():
            found[:, row] = own.min(), 0.0, np.inf
            continue
        if np.ptp(own) < _CONSTANT:
            found[0, row] = own.mean()
            continue
        log_weights, shape = pareto_smooth(-own)
        error = np.exp(log_weights).std() * math.sqrt(len(own))
        found[:, row] = np.logaddexp.reduce(log_weights + own), error, shape
        tick()
    return Estimate(*torch.from_numpy(found))
