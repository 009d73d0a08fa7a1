"""What a guide knows, as a value: the rest of the package works with this and not with a guide."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pyro
import torch
from pyro.infer import Trace_ELBO, TraceEnum_ELBO
from torch import Tensor

from ..family.modules import Family
from ..model.isolation import buffers_kept
from ..model.layout import Layout
from ..model.program import Call, Program, accepts, lacks_arguments, owner_of, signature_of
from ..variational.build import build_family
from ..variational.options import Options
from .fitted import Fitted
from .sampler import Sampler


@dataclass(frozen=True)
class Approximation:
    """A family over a model's latent sites. A loaded guide may lack `model` or its `call`."""

    model: Any
    options: Options
    layout: Layout
    family: Family
    call: Call | None
    # Whether it has been trained on other data than those of `call`, as on a loader's batches.
    has_seen_other_data: bool = False

    @torch.no_grad()
    def bound(self, args: Sequence[Any] = (), kwargs: Mapping[str, Any] | None = None) -> Fitted:
        """Without arguments, those of the first call serve, or else the recorded supports."""
        call = (args, kwargs or {}) if args or kwargs else self.call or ((), {})
        if self.model is not None and (args or kwargs or accepts(self.model, *call)):
            return Fitted(self.family.forward(), Program(self.model, *call), self.layout)
        return self._recorded()

    @torch.no_grad()
    def for_margins(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Fitted:
        """Like `bound`, but the model is run only if a support may not be as it was recorded."""
        sites = self.layout.sites.values()
        if not any(s.support is None or s.is_dependent or s.has_own_bounds for s in sites):
            return self._recorded()
        is_short = self.model is not None and lacks_arguments(self.model, args, kwargs)
        return self.bound() if is_short else self.bound(args, kwargs)

    def _recorded(self) -> Fitted:
        return Fitted(self.family.forward(), None, self.layout)

    def copy(self) -> "Approximation":
        family = build_family(self.layout, self.options, self.family.like)
        family.load_state_dict(self.family.state_dict())
        return replace(self, family=family)

    def svi_loss(self) -> Callable[[], Tensor]:
        """The loss of one step of SVI on the model as written, with no use of the store."""
        assert self.call is not None
        (args, kwargs), layout = self.call, self.layout
        elbo = (TraceEnum_ELBO if layout.enumerated else Trace_ELBO)(
            max_plate_nesting=layout.plate_nesting
        )
        sampler = Sampler(layout, self.family, self.options.entropy)

        def guide(*args: Any, **kwargs: Any) -> None:
            rows = plate_rows(self.options.create_plates, args, kwargs)
            sampler(Program(self.model, args, kwargs, indices=rows), "_shared")

        def loss() -> Tensor:
            with buffers_kept(owner_of(self.model)):
                found: Tensor = elbo.differentiable_loss(self.model, guide, *args, **kwargs)
            return found

        return loss


def plate_rows(
    create_plates: Callable[..., Any] | None, args: Sequence[Any], kwargs: Mapping[str, Any]
) -> dict[str, Tensor]:
    plates = [] if create_plates is None else create_plates(*args, **kwargs)
    return {p.name: p.indices for p in ([plates] if isinstance(plates, pyro.plate) else plates)}


def takes_keyword(model: Any, name: str) -> bool:
    return model is not None and name in signature_of(model).parameters
