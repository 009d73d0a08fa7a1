"""What our plain runs take for granted too, and only the posterior's own draws can show."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from .audit import extreme_rows
from .batching import MODEL_FAILURES, quietly
from .discrete import check_enumerable
from .enumeration import Enumerate
from .log_joint import log_joint_of
from .prototype import Prototype
from .shortcuts import PLAIN
from .supports import Circle

_DRAWS = 3
# In nats: what rounding explains, and how much lower the far side of a cut may be and still matter.
_SAME, _NEAR = 0.1, 3.0


def check_states(view: Prototype, draws: Tensor) -> None:
    """At the start, a vague prior can hide what enumeration does to the likelihood."""
    for row in extreme_rows(draws, _DRAWS) if view.layout.enumerated else ():
        check_enumerable(view.layout, view.program, draws[row])


def cut_angles(view: Prototype, draws: Tensor) -> list[str]:
    """The angles in which the model is not periodic, and has mass beyond the one turn."""
    sites = view.layout.sites.values()
    return [s.name for s in sites if isinstance(s.support, Circle) and _is_cut(view, s.name, draws)]


def _is_cut(view: Prototype, name: str, draws: Tensor) -> bool:
    site = view.layout.sites[name]
    assert site.support is not None
    free = view.layout.split(draws)[name]
    with suppress(*MODEL_FAILURES), quietly():
        support: Any = site.turned(site.support)
        offsets = support.constrain(free)[0] - support.lower - math.pi
        row, entry = divmod(int(offsets.abs().argmax()), site.size)
        offset = float(offsets.reshape(len(draws), -1)[row, entry])
        side, unit = math.copysign(1, offset), torch.zeros(site.size).to(draws)
        unit[entry] = 1
        here, turned, mirrored = (
            _density(view, draws[row], {name: shift * unit.view(site.shape)})
            for shift in (0, math.tau, 2 * (side * math.pi - offset))
        )
        return not abs(turned - here) < _SAME and mirrored > here - _NEAR
    return False


class Shifting(Messenger):
    """These sites' values are moved before the model sees them."""

    def __init__(self, shifts: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.shifts = shifts

    def _pyro_post_sample(self, msg: Any) -> None:
        if msg["name"] in self.shifts:
            msg["value"] = msg["value"] + self.shifts[msg["name"]]


def _density(view: Prototype, point: Tensor, shifts: Mapping[str, Tensor]) -> float:
    layout, program = view.layout, replace(view.program, dropped=PLAIN)
    handlers = [Enumerate(first_available_dim=-1 - layout.plate_nesting), Shifting(shifts)]
    return float(
        log_joint_of(layout, program, layout.visit(program, point, *handlers, check_shapes=False))
    )
