"""Deciding when the guide must run the model to know its sites."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..model.layout import Layout, Site
from ..model.program import Program, Visit

# Running the model is a sizeable share of a step. Once this many
# calls with the very same arguments have agreed, only every `_PERIOD`-th call looks again.
_TRUST_AFTER = 250
_PERIOD = 10


class ModelWatch:
    """Runs the model without its densities, or repeats the last run where nothing can have moved.

    The run shows which rows the caller chose, where supports lie now, and any change of sites.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.can_repeat = not any(s.is_dependent or s.is_padded for s in layout.sites.values())
        self.inputs: list[tuple[Any, int]] = []
        self.visits: dict[str, Visit] = {}
        self.streak = 0

    def visit(
        self, program: Program, free_of: Callable[[Site, Visit], Tensor], is_predicting: bool
    ) -> dict[str, Visit]:
        """The guide's own sites, each with the value that `free_of` gives it."""
        inputs = [program.model, *program.args, *program.kwargs.values()]
        is_same = len(inputs) == len(self.inputs) and all(
            new is old and _version(new) == version
            for new, (old, version) in zip(inputs, self.inputs, strict=True)
        )
        self.streak = self.streak + 1 if is_same and self.visits and not is_predicting else 0
        if self.streak > _TRUST_AFTER and self.streak % _PERIOD:
            sites = self.layout.sites
            return {n: revisit(v, free_of(sites[n], v)) for n, v in self.visits.items()}

        self.visits = {}
        # In prediction a model may add sites, or stop before some.
        visits = program.run(self.layout.chooser(program, free_of, allow_new=is_predicting))
        if not is_predicting:
            self.layout.check_all_visited(visits)
        own = {name: visit for name, visit in visits.items() if visit.free is not None}
        if self.can_repeat and not is_predicting and not any(v.rows for v in own.values()):
            self.inputs, self.visits = [(x, _version(x)) for x in inputs], own
        return own


def revisit(visit: Visit, free: Tensor) -> Visit:
    """The same statement with another value."""
    assert visit.support is not None
    again = visit.copy()
    again.take(visit.support, free)
    return again


def _version(value: Any) -> int:
    """Changes when a tensor is written to in place."""
    return value._version if isinstance(value, Tensor) and not value.is_inference() else 0
