"""The module that owns one part's gains, and saves them with the guide."""

from collections.abc import Sequence
from functools import partial

from torch import Tensor

from ...family.modules import Part
from ...family.optional import OptionalBuffer
from .kinds import SiteShape
from .rprop import Rprop, state_size


class Gains(OptionalBuffer):
    """Until they are `reset`, they take the part to be near its place."""

    state: Tensor

    def __init__(self, part: Part, sites: Sequence[SiteShape]) -> None:
        super().__init__("state", part.gaussian.origin.new_zeros(state_size(part)))
        self._attach = partial(Rprop, part, sites)
        self._rprop: Rprop | None = None

    def reset(self, reach: Tensor | None = None) -> None:
        """Forget all steps. `reach` (p,) is how far each mean may be from its place, if far."""
        self.state.zero_()
        self._rprop = self._attach(self.state, reach)

    def advance(self, steps_apart: float = 1.0) -> None:
        """Call before each step. A row is visited once in `steps_apart` of them."""
        if self._rprop is None:
            self._rprop = self._attach(self.state, None)
        self._rprop.advance(steps_apart)

    @property
    def is_in_first_window(self) -> bool:
        """False on another device than the CPU, which a step does not wait for."""
        return self.state.is_cpu and self._rprop is not None and not self._rprop.scalars.windows

    def forget(self) -> None:
        self._rprop = None
