"""What a guide does before each step of training, so that its start does not hold it back."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ..arguments import warn_caller
from ..family.mixture import MixtureFamily
from ..family.modules import Family
from ..model.layout import Layout, Site
from ..model.program import Program
from ..optimize.gains import Gains, SiteShape
from ..randomness import torch_state
from ..variational.build import sites_by_part
from ..variational.plain_start import PlainStart
from .first_data import FirstData
from .start import Searched, Start

# Data that change within this many steps are a loader's batches. Later, they are new data.
_EARLY = 20


class Adaptation(nn.Module):
    """It holds the gains of each part, and watches the data that the start was found on."""

    def __init__(self, layout: Layout, family: Family) -> None:
        super().__init__()
        # A mixture starts at its modes, and has nowhere far to go.
        groups = [] if isinstance(family, MixtureFamily) else sites_by_part(layout)
        pairs = zip(family.parts, groups, strict=bool(groups))
        self.gains: Any = nn.ModuleList(Gains(p, [*map(_shape, own)]) for p, own in pairs)
        self.names = [[site.name for site in own] for own in groups]
        self.first_data = FirstData(layout, family.like)
        self.layout, self._family = layout, (family,)  # not a submodule
        self.searched: Searched | None = None
        self.fallback: PlainStart | None = None
        self._noise = b""

    def begin(self, start: Start, program: Program) -> None:
        self.searched, self.fallback = start.searched, start.fallback
        self.remember(program)
        if start.reach is not None:
            self.reset(start.reach)

    def remember(self, program: Program) -> None:
        self.first_data.remember(program, self._family[0] if self._depends_on_data else None)

    def keep_start(self) -> None:
        """From now on only the optimiser moves the family."""
        self.searched = self.fallback = None

    def reset(self, reach: Tensor | None = None) -> None:
        for gains, names in zip(self.gains, self.names, strict=True):
            gains.reset(
                reach if reach is None else reach[self.layout.columns(names).to(reach.device)]
            )

    @property
    def _depends_on_data(self) -> bool:
        return self.fallback is not None or self.layout.hyperparameters is not None

    def before_step(self, program: Program, steps_apart: Mapping[str, float], adapts: bool) -> bool:
        """True if the family went back to the plain start. Unless it `adapts`, it is never moved.

        `steps_apart` is how seldom each subsampled site's rows are visited.
        """
        if torch.jit.is_tracing():
            if adapts:
                _Traced.apply(self._family[0].parts[0].gaussian.loc, self, steps_apart)
            return False
        if not adapts or (self.fallback is not None and not self._is_early):
            self.keep_start()
        has_changed = self.first_data.notice_change(program, self._depends_on_data)
        gives_way = has_changed and self.fallback is not None
        if has_changed:
            self._leave_first_data()
        if adapts:
            self._advance(steps_apart)
        return gives_way

    @property
    def _is_early(self) -> bool:
        """Each particle is a call, and only the gains know how many steps those have made."""
        return self.first_data.steps < _EARLY or any(own.is_in_first_window for own in self.gains)

    def _advance(self, steps_apart: Mapping[str, float]) -> None:
        if self.searched is not None:
            self._family[0].load_state_dict(self.searched.state)
            self.reset(self.searched.reach)
            self.searched = None
        if self._repeats_noise():
            return
        for gains, names in zip(self.gains, self.names, strict=True):
            gains.advance(steps_apart.get(names[0], 1.0))

    def _repeats_noise(self) -> bool:
        """As under a line search, whose trials are no steps, and whose function must not move."""
        if not self._family[0].like.is_cpu:
            return False
        earlier, self._noise = self._noise, torch_state()
        return earlier == self._noise

    def _leave_first_data(self) -> None:
        outcome = "training cannot rebuild it"
        if (plain := self.fallback) is not None:
            self._family[0].start(plain.gaussian)
            self.keep_start()
            self.reset(plain.reach)
            outcome = "its field is independent from now on, as under AutoNormal"
        if self.layout.hyperparameters is not None:
            warn_caller(
                "the guide's conditional copula was built for other data than those of this step, "
                f"and {outcome}. Build a new guide for these data, with start='plain' if they "
                "come in minibatches.",
                UserWarning,
            )

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        self.keep_start()
        super()._load_from_state_dict(*args, **kwargs)


def _shape(site: Site) -> SiteShape:
    return SiteShape(site.size, site.kind not in ("real", "other") or site.label == "simplex")


class _Traced(torch.autograd.Function):
    """A traced loss runs no Python but that of such a node, and cannot show it the data."""

    @staticmethod
    def forward(ctx: Any, like: Tensor, own: Adaptation, steps_apart: Any) -> Tensor:
        if not torch.jit.is_tracing():
            own._advance(steps_apart)
        return like.new_zeros(())
