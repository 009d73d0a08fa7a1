"""Noticing that training has gone on to other data than those of the guide's first call."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import torch
from torch import Tensor

from ..family.modules import Family
from ..family.optional import OptionalBuffer
from ..model.joining import is_same
from ..model.layout import Layout
from ..model.log_joint import has_parameters, log_joint_at
from ..model.program import Program
from ..randomness import seeded
from .watch import version_of

# The density is compared at these first steps, and at every so many, for data in a closure.
_FIRST_STEPS, _PERIOD = 3, 100
# It is also compared when the arguments change, until that has been for nothing so many times.
_FALSE_ALARMS = 3
_ROUNDING = 1e-5


class FirstData(OptionalBuffer):
    """`probe` is zero, or has two points that each end with the first data's log joint there.

    An argument such as the size of a batch, or the order of the rows, leaves that as it is.
    """

    probe: Tensor

    def __init__(self, layout: Layout, like: Tensor) -> None:
        super().__init__("probe", like.new_zeros(2, layout.size + 1))
        self.layout, self.has_changed = layout, False
        self.steps = self.false_alarms = 0
        self.known: list[tuple[Any, int]] | None = None

    @torch.no_grad()
    def remember(self, program: Program, family: Family | None) -> None:
        """The arguments, and given a family, the density at two of its draws."""
        self.known = _leaves([program.args, program.kwargs])
        if family is None or not family.like.is_cpu:  # a step does not wait for another device
            return
        with seeded(0):
            points = family.forward().sample((2,))
        if not has_parameters(self.layout, self._whole(program), points[0]):
            heights = self._heights(program, points)
            self.probe.copy_(torch.cat([points, heights[:, None]], 1))

    def notice_change(self, program: Program, may_probe: bool) -> bool:
        """Call before each step. True once, at the first step that has other data."""
        self.steps += 1
        if self.has_changed:
            return False
        known, self.known = self.known, _leaves([program.args, program.kwargs])
        news = [] if known is None else _changed(known, self.known)
        is_new = bool(news)
        if is_new and self.layout.hyperparameters is None and all(type(x) is float for x in news):
            self.probe.zero_()  # a weight, as in annealing, which one copula follows
        elif not (may_probe and self.probe.is_cpu and self.probe[0, -1]):
            self.has_changed = is_new
        elif self._is_due(is_new):
            heights, first = self._heights(program, self.probe[:, :-1]), self.probe[:, -1]
            # Where the model fails, the step will say why, and must lose nothing.
            self.has_changed = bool(((heights - first).abs() > _ROUNDING * (1 + first.abs())).any())
            self.false_alarms += is_new
        if self.has_changed:
            self.known = None
        return self.has_changed

    def _is_due(self, is_new: bool) -> bool:
        is_alarm = is_new and self.false_alarms < _FALSE_ALARMS
        return is_alarm or self.steps <= _FIRST_STEPS or not self.steps % _PERIOD

    def _whole(self, program: Program) -> Program:
        return replace(program, data="all", indices={}, in_float64=self.layout.in_float64)

    def _heights(self, program: Program, points: Tensor) -> Tensor:
        return log_joint_at(self.layout, self._whole(program), points).to(points)

    def forget(self) -> None:
        self.known, self.has_changed, self.steps = None, False, 0


def _leaves(value: Any) -> list[tuple[Any, int]]:
    """What the arguments hold, each with its version."""
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return [leaf for entry in value for leaf in _leaves(entry)]
    return [(value, version_of(value))]


def _changed(earlier: list[tuple[Any, int]], later: list[tuple[Any, int]]) -> list[Any]:
    pairs = zip_longest(earlier, later, fillvalue=(..., 0))
    return [new[0] for old, new in pairs if not _is_same(old, new)]


def _is_same(earlier: tuple[Any, int], later: tuple[Any, int]) -> bool:
    (old, version), (new, _) = earlier, later
    if old is new:
        return version == later[1]
    # On another device a comparison would have to wait for its answer.
    is_on_cpu = all(getattr(value, "is_cpu", True) for value in (old, new))
    return is_on_cpu and version_of(old) == version and is_same(old, new)
