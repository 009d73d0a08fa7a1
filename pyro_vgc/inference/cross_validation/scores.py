"""`loo` and `kfold`: refits with rows masked, and what they say of those rows."""

import itertools
import math
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from ...arguments import check_count, check_positive, checked_seed, warn_caller
from ...arviz_compat import elpd_data
from ...interrupts import guarded, safe_point
from ...model import pointwise
from ...model.data_rows import DataRows
from ...model.program import Program
from ...progress import Progress
from ...results.diagnostics import UnreliableFitWarning
from ...results.labels import Labels
from ...results.record import Record
from ...results.result import fitters
from ..fit import model_of, started_at
from ..solving import Run
from .folds import split
from .predictive import GOOD_K, Estimate, Scorer

# In nats: the Monte Carlo error of a row that is borne, and if doing better costs no fit.
_ROUGH, _ROUGH_IF_FREE = 0.1, 0.03
# The sum of the errors of rows with uneven weights that is borne.
_BIASED = 0.3
_NAMED = 5

# The most further fits, and the most seconds for any fit.
Limits = tuple[int, float | None]


class _Validation:
    """One call's refits and what went wrong in them."""

    def __init__(self, record: Record, sites: Any, limits: Limits, progress: Progress) -> None:
        max_refits, self.max_seconds = limits
        check_count("max_refits", max_refits, least=0)
        if self.max_seconds is not None:
            check_positive("max_seconds", self.max_seconds)
        self.record, self.refits_left, self.progress = record, max_refits, progress
        self.unreliable: dict[str, str] = {}
        model_of(record)
        with record.opened() as answer:
            readout = answer.fitted.readout
            names, factors = pointwise.listed_data(readout.visits, True if sites is None else sites)
            if not names:
                listing = (
                    f"List its data, as in log_likelihood={factors}" if factors else "Pass its data"
                )
                raise ValueError(f"no observed site is there to leave rows out of. {listing}.")
            self.rows = DataRows(readout, names)
            if factors:
                warn_caller(f"the likelihood {pointwise.about_factors(names, factors)}.")
            self.scorer = Scorer(answer, self.rows)
        self.dimension, self.labels = _row_labels(self.rows, record.labels)
        if not record.diagnostics.reliable:
            self.unreliable["all rows"] = record.diagnostics.verdict

    def tick(self, also: Callable[[], None] = safe_point) -> None:
        also()
        self.progress.tick()

    def refit(self, is_left_out: Tensor, title: str) -> Record:
        record, old = self.record, self.record.approximation
        if not is_left_out.any():
            return record
        run = Run(record.num_samples, record.seed, "auto", self.max_seconds)
        program = Program(old.model, *(old.call or ((), {})), masks=self.rows.masks(is_left_out))
        with run.isolated(progress=False) as monitor:
            monitor.budget.on_spend = partial(self.tick, monitor.tick)
            task = run.read(program, old.options, monitor, is_whole=True)
            is_warm = record.diagnostics.reliable and not task.reading.obstacle
            approximation, draws, diagnostics = run.solve(
                started_at(old, task) if is_warm else task
            )
        if monitor.was_interrupted:
            raise KeyboardInterrupt
        if not diagnostics.reliable:
            self.unreliable[title] = diagnostics.verdict
        return Record(approximation, run.parameters, diagnostics, (), draws, run.count, run.seed)

    def held_out(self, is_left_out: Tensor, title: str) -> Estimate:
        """An outlier's density lies in the tail of the draws, but is also a ratio of evidences."""
        without = self.refit(is_left_out, title)
        with without.opened() as answer:
            found = self.scorer.held_out(answer, is_left_out, self.tick)
        if (lower := _evidence(without)) is None:
            return found
        is_free = int(is_left_out.sum()) == 1
        for row in _worst(found.error, _ROUGH_IF_FREE if is_free else _ROUGH):
            if not (is_free or self.may_refit()):
                break
            others = is_left_out.index_fill(0, torch.tensor(row, device="cpu"), False)
            upper = _evidence(self.refit(others, f"{title} but for row {self.labels[row]}"))
            if upper and (error := math.hypot(upper[1], lower[1])) < found.error[row]:
                found.value[row], found.error[row] = upper[0] - lower[0], error
        return found

    def may_refit(self) -> bool:
        self.refits_left -= 1
        return self.refits_left >= 0

    def named(self, rows: Sequence[int]) -> str:
        more = f" and {len(rows) - _NAMED:,} more" if len(rows) > _NAMED else ""
        listed = ", ".join(str(self.labels[row]) for row in rows[:_NAMED])
        return f"row{'s' * (len(rows) > 1)} {listed}{more}"

    def result(self, found: Estimate, good_k: float | None = None, folds: int | None = None) -> Any:
        """It warns of whatever is in doubt."""
        if self.unreliable:
            titles, verdict = ", ".join(self.unreliable), next(iter(self.unreliable.values()))
            warn_caller(
                f"the elpd rests on fits that are not reliable: {titles}. {verdict}",
                UnreliableFitWarning,
            )
        doubtful = _worst(found.doubt, 1.0) if good_k else []
        if heavy := _worst(found.pareto_k, good_k or math.inf):
            warn_caller(
                f"Pareto k is still over {good_k:.2f} at {self.named(heavy)}, so the elpd may be "
                "too high. Raise max_refits, or use kfold."
            )
        elif found.error[doubtful].sum() > _BIASED:
            warn_caller(
                f"the weights are still uneven at {self.named(heavy := doubtful)}, so the elpd may "
                "be too high. Raise max_refits, or use kfold."
            )
        if rough := [row for row in _worst(found.error, 2 * _ROUGH) if row not in doubtful]:
            warn_caller(
                f"the draws reach {self.named(rough)} too seldom, so the elpd may be too low. "
                "Raise max_refits, or fit with a larger num_samples."
            )
        if is_flattered := bool(good_k and self.record.parameters.tensors):
            warn_caller(
                "the model's parameters were learnt from all rows, which flatters loo. Use kfold."
            )

        def by_row(values: Tensor) -> xr.DataArray:
            return xr.DataArray(values.numpy(), {self.dimension: self.labels}, [self.dimension])

        return elpd_data(
            by_row(found.value),
            penalty=float((self.scorer.in_sample - found.value).sum()),
            draws=self.scorer.count,
            warning=bool(self.unreliable or heavy or rough or is_flattered),
            tails=None if good_k is None else (by_row(found.pareto_k), good_k),
            folds=folds,
        )


def _evidence(record: Record) -> tuple[float, float] | None:
    """With its error. It would differ between fits by their learnt parameters too."""
    own = record.diagnostics
    if own.log_evidence is None or not own.reliable or record.parameters.tensors:
        return None
    return own.log_evidence, own.log_evidence_error or 0.0


def _worst(values: Tensor, limit: float) -> list[int]:
    """The rows beyond the limit, the furthest first."""
    order = (values := values.nan_to_num(torch.inf, torch.inf)).argsort(descending=True)
    return [int(row) for row in order[values[order] > limit]]


def _row_labels(rows: DataRows, labels: Labels) -> tuple[str, np.ndarray]:
    """Those of the plate, if there is only one."""
    kept, (first, *others) = rows.kept.cpu().numpy(), rows.blocks
    if not others and len(first.names) == 1:
        names = (first.names[0], *labels.axes.get(first.sites[0], ()))
        name = next((n for n in names if len(labels.coords.get(n, ())) == rows.sizes[0]), names[0])
        return name, labels.coords.get(name, np.arange(rows.sizes[0]))[kept]
    named = (labels.of_entries(b.sites[0], [n for n in b.shape if n > 1]) for b in rows.blocks)
    return "row", np.array([*itertools.chain(*named)])[kept]


def _progress(shown: bool, title: str) -> "closing[Progress]":
    return closing(Progress(shown, title, after=1.0, bar_format="{desc} [{elapsed}]"))


@guarded()
def loo(record: Record, sites: Any, limits: Limits, shown: bool) -> Any:
    with _progress(shown, "Leaving out one row at a time") as progress:
        own = _Validation(record, sites, limits, progress)
        with record.opened() as answer:
            found = own.scorer.reweighted(answer, own.tick)
        heavy = _worst(found.doubt, 1.0)[: own.refits_left]
        for number, row in enumerate(heavy, 1):
            progress.stage(f"Refit {number} of {len(heavy)}, for uneven weights")
            is_row = torch.arange(len(own.rows), device="cpu") == row
            for whole, part in zip(
                found, own.held_out(is_row, f"without {own.named([row])}"), strict=True
            ):
                whole[row] = part[row]
    return own.result(found, GOOD_K)


@guarded()
def kfold(
    record: Record, folds: int, groups: Any, sites: Any, limits: Limits, seed: int, shown: bool
) -> Any:
    check_count("folds", folds, least=2)
    with _progress(shown, "Reading the rows") as progress:
        own = _Validation(record, sites, limits, progress)
        chosen, parts = split(own.rows, folds, groups, checked_seed(seed)), []
        for fold in range(count := int(chosen.max()) + 1):
            progress.stage(f"Fold {fold + 1} of {count}")
            rows = (chosen == fold).nonzero()[:, 0].tolist()
            parts.append(
                own.held_out(chosen == fold, f"fold {fold + 1} (without {own.named(rows)})")
            )
    return own.result(
        Estimate(*(torch.stack(each).sum(0) for each in zip(*parts, strict=True))), folds=count
    )


fitters.update(loo=loo, kfold=kfold)
