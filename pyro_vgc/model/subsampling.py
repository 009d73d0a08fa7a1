"""How a model takes its rows: which of them one call visits, and who chooses."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ..randomness import seeded
from .batch_density import batch_log_joint
from .batching import MODEL_FAILURES
from .joining import is_same
from .layout import Layout
from .program import Program, Rows, Visit

# Runs that are compared to see what varies: two can choose the same few rows by chance.
_LOOKS = 4
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Batch:
    """One call. `program` always visits the same rows, and all of those that Pyro may pick."""

    program: Program
    visits: Mapping[str, Visit]
    # The subsampled plates whose rows come with the arguments.
    plates: Mapping[str, Rows]
    # All rows over this call's, by those plates or else by a `poutine.scale` on the data.
    factor: float
    count: int

    @property
    def is_scaled_by_hand(self) -> bool:
        return self.factor > 1 and not self.skips_rows

    @property
    def skips_rows(self) -> bool:
        return not all(rows.is_whole for rows in self.plates.values())


@dataclass(frozen=True)
class Subsampling:
    """A model, with a point (p,) at which to look at it."""

    model: Any
    kwargs: Mapping[str, Any]
    layout: Layout
    point: Tensor
    # The rows that the guide's `create_plates` chooses, given the model's arguments.
    guide_rows: Callable[[Sequence[Any], Mapping[str, Any]], dict[str, Tensor]]
    # The plates whose rows Pyro picks, and the model follows.
    picked: Mapping[str, Rows] = field(default_factory=dict)
    # The plates that only scale: the model ignores their indices, as under a data loader.
    scaling: frozenset[str] = frozenset()
    # Whether the model takes any number of the picked rows.
    is_flexible: bool = True

    def as_written(self, args: Sequence[Any]) -> Program:
        """As in one step of SVI."""
        program = Program(self.model, args, self.kwargs, in_float64=self.layout.in_float64)
        return replace(program.differentiable(), indices=self.guide_rows(args, self.kwargs))

    def log_joint(self, program: Program) -> float:
        with seeded(0):
            return float(batch_log_joint(self.layout, program, self.point))

    def draws_rows(self, batch: Batch) -> bool:
        """Whether the model takes other rows on each run, which noise like dropout does not."""
        explicit = {name for name, rows in batch.plates.items() if rows.is_explicit}
        indices = {n: rows for n, rows in batch.program.indices.items() if n not in explicit}

        def taken() -> list[Tensor]:
            visits = self.layout.visit(replace(batch.program, indices=indices), self.point)
            data = [v.value.nan_to_num() for v in visits.values() if v.role == "observed"]
            return data + [rows.indices for rows in _plates(visits).values()]

        first = taken()
        return any(not is_same(first, taken()) for _ in range(_LOOKS))

    def learnt(self, args: Sequence[Any]) -> "Subsampling":
        """With what these arguments show of who chooses each plate's rows."""
        program = self.as_written(args)
        visits = self.layout.visit(program, self.point)
        plates = {n: r for n, r in _plates(visits).items() if r.is_partial and not r.is_explicit}
        again = [self.guide_rows(args, self.kwargs) for _ in range(_LOOKS * bool(plates))]
        picked, scaling, is_flexible = {}, set(), True
        for name, rows in plates.items():
            if name in program.indices and all(rows.indices.equal(own[name]) for own in again):
                continue  # `create_plates` has them from the arguments
            grown = self._grown(program.pinned(visits), name, rows)
            if grown or self._follows(program.pinned(visits), name, rows):
                picked[name], is_flexible = rows, is_flexible and grown is not None
            else:
                scaling.add(name)
        return replace(self, picked=picked, scaling=frozenset(scaling), is_flexible=is_flexible)

    def _grown(self, program: Program, name: str, rows: Rows) -> bool | None:
        """Whether the data grow when the plate is given one more row. None if the model objects."""
        count = len(rows.indices) + 1
        indices = {**program.indices, name: torch.arange(count).to(rows.indices)}
        program = replace(program, data="all", indices=indices)
        try:
            visits = self.layout.visit(program, self.point)
            self.log_joint(program)
        except (*MODEL_FAILURES, IndexError):
            return None
        data = [v for v in visits.values() if v.role == "observed" and name in v.rows]
        if rows.dim is None or not data:
            return False
        return all(_length(visit, rows.dim) == count for visit in data)

    def _follows(self, program: Program, name: str, rows: Rows) -> bool:
        def on_other_rows() -> float:
            other = torch.randperm(rows.size)[: len(rows.indices)].to(rows.indices)
            return self.log_joint(replace(program, indices={**program.indices, name: other}))

        first = self.log_joint(program)
        has_latents = any(name in dict(site.plates) for site in self.layout.sites.values())
        return has_latents or any(_differ(first, on_other_rows()) for _ in range(_LOOKS))

    def batch(self, args: Sequence[Any]) -> Batch:
        program = self.as_written(args)
        visits = self.layout.visit(program, self.point)
        plates = {n: rows for n, rows in _plates(visits).items() if n not in self.picked}
        indices = {name: rows.indices for name, rows in plates.items()}
        program = replace(program, indices=indices)
        if self.picked and self.is_flexible:
            whole = {n: torch.arange(rows.size).to(rows.indices) for n, rows in self.picked.items()}
            program = replace(program, data="all", indices=indices | whole)
        if partial := [rows for rows in plates.values() if not rows.is_whole]:
            factor = max(factor_of(visit, plates) for visit in visits.values())
            return Batch(program, visits, plates, factor, len(partial[0].indices))
        counts = [len(rows.indices) for rows in plates.values()]
        counts += [len(arg) for arg in args if getattr(arg, "ndim", 0)]
        return Batch(program, visits, plates, factor_by_hand(visits), next(iter(counts), 1))


def factor_of(visit: Visit, plates: Mapping[str, Rows]) -> float:
    """By how much these plates scale a site."""
    return math.prod(r.size / len(r.indices) for name, r in visit.rows.items() if name in plates)


def _plates(visits: Mapping[str, Visit]) -> dict[str, Rows]:
    return {name: rows for visit in visits.values() for name, rows in visit.rows.items()}


def _length(visit: Visit, dim: int) -> int:
    dim -= len(visit.fn.event_shape)
    return visit.value.shape[dim] if visit.value.dim() >= -dim else 1


def _differ(one: float, other: float) -> bool:
    return abs(one - other) > 1e-9 * abs(one)


def factor_by_hand(visits: Mapping[str, Visit]) -> float:
    """How much more the data are scaled than the prior: either may carry the scale."""

    def scales(*roles: str) -> list[float]:
        own = [(v.message["scale"], v.plate_scale) for v in visits.values() if v.role in roles]
        return [
            float(scale) / plates for scale, plates in own if torch.as_tensor(scale).numel() == 1
        ]

    prior = max(scales("latent"), default=1.0)
    factor = max(scales("observed", "factor"), default=prior) / prior
    return factor if factor > 1 + _ROUNDING else 1.0
