"""Results of a fitted family, by site name and on the model's own scale."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any, cast

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from ..arguments import check_choice
from ..family.distribution import GaussianCopulaDistribution
from ..memory import check_room
from ..model.batching import MODEL_FAILURES
from ..model.layout import Layout, Site, StructureError
from ..model.program import Program
from ..model.readout import Readout
from ..model.stand_in import stand_in_model
from ..model.supports import Circle, Support
from ..randomness import even_sample, seeded
from .guard import check_finite

# Draws × coordinates that are made at one time. A stored result may make its draws again by it.
_CHUNK_ELEMENTS = 2**23


class Fitted:
    """The family's distribution as it stands, joined to a model and its arguments.

    With no `program`, the supports are those that the layout has recorded.
    """

    def __init__(
        self, distribution: GaussianCopulaDistribution, program: Program | None, layout: Layout
    ) -> None:
        self.distribution, self.layout = distribution, layout
        self.centre = distribution.centre()
        self.chunk = max(1, _CHUNK_ELEMENTS // max(1, layout.size))
        check_finite(self.centre[None], layout.sites_at)
        self._found = None if program is None else self._readout(program)

    @property
    def readout(self) -> Readout:
        if self._found is None:
            self._found = self._readout(Program(stand_in_model(self.layout)))
        return self._found

    def _support(self, site: Site) -> Support | None:
        """Of all the site's rows, unless it has to be found draw by draw."""
        if self._found is None and site.support is not None and not site.is_dependent:
            return site.turned(site.support)
        return self.readout.fixed_support(site)

    @seeded(0)  # the model may draw minibatches or discrete sites
    def _readout(self, program: Program) -> Readout:
        """It needs one point where the model works, which is nearly always the centre."""
        try:
            return Readout(program, self.layout, self.centre)
        except MODEL_FAILURES as error:
            others = [] if isinstance(error, StructureError) else [*self.draw(64), 0 * self.centre]
            for point in others:
                with suppress(*MODEL_FAILURES):
                    return Readout(program, self.layout, point)
            raise

    def draw(self, count: int) -> Tensor:
        return even_sample(self.distribution, count, self.centre)[0]

    def sample(self, count: int, discrete: bool = False) -> dict[str, Tensor]:
        sizes = (min(self.chunk, count - start) for start in range(0, count, self.chunk))
        return self.values(map(self.draw, sizes), count, discrete=discrete)

    def values(
        self,
        batches: Iterable[Tensor],
        count: int,
        deterministic: bool = True,
        discrete: bool = False,
    ) -> dict[str, Tensor]:
        check_choice("discrete", discrete, (True, False))

        def read(points: Tensor) -> dict[str, Tensor]:
            states = self.readout.states(points) if discrete else None
            return self.readout.values(points, deterministic=deterministic, states=states)

        return joined(map(read, batches), count)

    @torch.no_grad()
    def quantiles(self, levels: Any) -> dict[str, Tensor]:
        levels = torch.as_tensor(levels, dtype=torch.float64, device="cpu")
        if not levels.numel() or not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(f"quantile levels must lie between 0 and 1; got {levels.tolist()}.")
        scores = torch.special.ndtri(levels).reshape(-1, 1)
        free = self.layout.split(self.distribution.at_scores(scores))
        found, draws = {}, None
        for name, site in self.layout.sites.items():
            support = self._support(site)
            if support is not None and support.is_increasing:
                found[name] = self._constrained(support, free[name])
                continue
            draws = draws or self._reference_draws()
            found[name] = quantiles_of_draws(draws[name], levels.reshape(-1))
        return {n: q.reshape(levels.shape + self.layout.sites[n].shape) for n, q in found.items()}

    def _reference_draws(self) -> dict[str, Tensor]:
        """The same draws every time, so that quantiles neither jitter nor use the caller's seed."""
        with seeded(0):
            points = self.draw(max(512, min(2**14, 2**24 // self.layout.size)))
            return self.readout.values(points, deterministic=False)

    @torch.no_grad()
    def median(self) -> dict[str, Tensor]:
        free, centres = map(self.layout.split, (self.distribution.quick_median(), self.centre))
        found, draws = {}, None
        for name, site in self.layout.sites.items():
            support = self._support(site)
            if support is None or "ordered" in site.label:
                draws = draws or self._mirrored_draws()
                found[name] = quantiles_of_draws(draws[name], torch.tensor([0.5], device="cpu"))[0]
            else:  # medians of the entries of a simplex or a matrix need not form one; angles wrap
                own = free if support.is_increasing else centres
                found[name] = self._constrained(support, own[name]).clone()
        return found

    def _mirrored_draws(self) -> dict[str, Tensor]:
        return self.readout.values(self.distribution.mirrored_draws(), deterministic=False)

    def _constrained(self, support: Support, free: Tensor) -> Tensor:
        value = support.constrain(free)[0]
        return value.to(free) if self.layout.in_float64 else value

    def log_prob(self, values: Mapping[str, Tensor]) -> Tensor:
        points, log_jacobian = self.readout.unconstrain(values)
        inside = points.isfinite().all(-1)
        log_prob = self.distribution.log_prob(torch.where(inside[..., None], points, self.centre))
        return torch.where(inside, log_prob - log_jacobian.to(log_prob), -torch.inf)

    @torch.no_grad()
    def marginal(self, name: str) -> "Marginal":
        check_choice("site", name, tuple(self.layout.sites))
        site = self.layout.sites[name]
        support = self._support(site)
        if support is None or not support.is_elementwise:
            raise ValueError(
                f"site {name!r} has no closed-form margins, because each of its entries depends "
                "on several coordinates. Use get_samples or quantiles."
            )
        span = self.layout.spans[name]
        columns = torch.arange(span.start, span.stop, device=self.centre.device)
        return Marginal(self.distribution.margins_of(columns), support, site.shape)


def joined(batches: Iterable[dict[str, Tensor]], count: int) -> dict[str, Tensor]:
    """`count` draws by site from batches of them, with little memory beyond their own."""
    values: dict[str, Tensor] = {}
    start = 0
    for pieces in batches:
        size = len(next(iter(pieces.values()), ()))
        if size == count:
            return {name: piece.contiguous() for name, piece in pieces.items()}
        if not values:
            room = count * sum(piece[0].nbytes for piece in pieces.values())
            check_room(room, f"{count:,} draws of these sites", "Lower num_samples")
            values = {n: v.new_empty(count, *v.shape[1:]) for n, v in pieces.items()}
        for name, piece in pieces.items():
            values[name][start : start + size] = piece
        start += size
    return values


def quantiles_of_draws(draws: Tensor, levels: Tensor) -> Tensor:
    """Quantiles along the first dimension, which unlike `torch.quantile` has no size limit."""
    ordered = draws.sort(0).values
    position = levels.cpu() * (len(draws) - 1)
    below, above = position.floor().long(), position.ceil().long()
    fraction = (position - below).to(draws.dtype).to(draws).reshape(-1, *[1] * (draws.dim() - 1))
    return torch.lerp(ordered[below], ordered[above], fraction)


class Marginal(Distribution):
    """The margins of one site on the model's scale; the batch shape is the site's shape."""

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    has_rsample = True

    def __init__(self, free: GaussianCopulaDistribution, support: Support, shape: Any) -> None:
        self.free, self.bijection = free, support
        super().__init__(torch.Size(shape), validate_args=False)

    @property
    def support(self) -> Any:
        make: dict[str, Any] = {
            "real": lambda: constraints.real,
            "above": constraints.greater_than,
            "below": constraints.less_than,
            "interval": constraints.interval,
        }
        return make[self.bijection.kind](*self.bijection.bounds)

    def _apply(self, function: Any, value: Any) -> Tensor:
        value = torch.as_tensor(value, device=self.free.like.device)
        value = value.expand(torch.broadcast_shapes(value.shape, self.batch_shape))
        result: Tensor = function(value.reshape(-1, self.batch_shape.numel())).reshape(value.shape)
        return result

    def _unconstrain(self, value: Any) -> Tensor:
        """±inf on and beyond the bounds."""
        value = torch.as_tensor(value, dtype=self.free.like.dtype, device=self.free.like.device)
        free = self.bijection.unconstrain(value)
        side = (value - self.bijection.constrain(value.new_zeros(()))[0]).detach().sign()
        return torch.where(free.isnan() & ~value.isnan(), side * torch.inf, free)

    def log_prob(self, value: Any) -> Tensor:
        free = self._unconstrain(value)
        log_prob = self._apply(self.free.marginal_log_prob, free)
        return torch.where(free.isinf(), -torch.inf, log_prob - self.bijection.constrain(free)[1])

    def cdf(self, value: Any) -> Tensor:
        free = self._unconstrain(value)
        level = self._apply(self.free.marginal_cdf, free)
        if self.bijection.is_increasing:
            return level
        return torch.where(free.isinf(), level, (level - self._level_at_bound) % 1)

    @property
    def _level_at_bound(self) -> Tensor:
        """Where a circle's lower bound lies in the coordinate's distribution."""
        turn = cast(Circle, self.bijection).turn
        assert turn is not None
        return self._apply(
            self.free.marginal_cdf, (-turn / math.tau % 1).logit().to(self.free.like)
        )

    def icdf(self, value: Any) -> Tensor:
        if not self.bijection.is_increasing:
            level = torch.as_tensor(value).to(self.free.like).clamp(1e-6, 1 - 1e-6)
            value = (level + self._level_at_bound) % 1
        return self.bijection.constrain(self._apply(self.free.marginal_icdf, value))[0]

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        free = self.free.rsample(sample_shape).reshape(self._extended_shape(sample_shape))
        return self.bijection.constrain(free)[0]
