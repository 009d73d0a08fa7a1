"""The log joint's terms, one for each element of each site, for whole batches of points."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import torch
from torch import Tensor

from ..density.budget import GiveWay
from ..density.native.statements import Unsupported
from ..density.native.tape import NativeTape
from ..density.tapes.tape import record
from ..density.target import by_chunks
from ..family.normal import widest_dtype
from . import density
from .batching import quietly
from .enumeration import visit_enumerating
from .log_joint import LogJoint
from .supports import is_batched


class Terms:
    """Of points (n, p), as a tensor (n, t) for each site. Each call is charged to the budget."""

    def __init__(self, joint: LogJoint, points: Tensor) -> None:
        """It gives way unless the terms can be recorded, and sum to the density at five points."""
        self.joint, tape = joint, None
        joint.record(points[0])
        if joint.tape and not joint.layout.enumerated:
            with suppress(Exception), quietly():  # whatever vmap cannot do
                batched = torch.func.vmap(self._at, randomness="same")
                tape = record(batched, points[:2], points[2:5])
        if tape is None:
            raise GiveWay("its terms cannot be found for a batch of draws")
        self._tape, self._work = tape, joint.work
        self._replay: Callable[[Tensor], Sequence[Tensor]] = tape.giving(*range(len(tape.outputs)))
        self.check_at(points[:5])

    def check_at(self, points: Tensor) -> None:
        """It gives way unless they sum to the density there, but for rounding."""
        terms = self(points)
        total, size = (sum(_total(f(each)) for each in terms) for f in (torch.clone, torch.abs))
        if not ((self.joint(points) - total).abs() <= 0.01 + 1e-5 * size).all():
            raise GiveWay("its terms do not sum to its density")

    def __call__(self, points: Tensor) -> list[Tensor]:
        self.joint.budget.spend(self._work(len(points)))
        return [*by_chunks(self._replay, self.joint.chunk, points)]

    def compile(self, points: Tensor) -> None:
        """If that can be done, and gives the same at these points."""
        with suppress(Unsupported):
            native = NativeTape.checked(self._tape, points, self.joint.budget)
            self._replay, self._work = native, lambda count, runs=1: count * native.work

    def _at(self, point: Tensor) -> tuple[Tensor, ...]:
        layout, found = self.joint.layout, []
        for name, visit in visit_enumerating(layout, self.joint.program, point).items():
            found.append(density.elementwise_log_prob(visit))
            if visit.free is not None and visit.log_jacobian is not None and visit.support:
                site = layout.sites[name]
                if site.is_padded:
                    found.append(site.log_jacobian(visit, visit.free, visit.log_jacobian))
                elif visit.support.kind != "real":
                    found.append(visit.log_jacobian)
        # A constant would not follow the number of rows.
        nil = point[0] * 0
        return tuple(
            each.reshape(-1) + (0 if is_batched(each) else nil) for each in found if each.numel()
        )


def _total(terms: Tensor) -> Tensor:
    return terms.sum(1, dtype=widest_dtype(terms.device))
