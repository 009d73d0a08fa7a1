"""Which elements of the fitted latents a prediction keeps, and which it draws afresh."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from torch import Tensor

from ..arguments import warn_caller
from ..family.arrays import tensor_of
from ..family.normal import widest_dtype
from . import density
from .batching import MODEL_FAILURES
from .extending import GAUSSIAN, NoExtension, continued, is_other_gaussian
from .layout import full_shape
from .program import Visit, base_distribution, skips_rows

_IMPUTED, _GIVEN = "_unobserved", "_observed"
# What Pyro calls the latent behind a site with an `obs_mask` or under `poutine.reparam`.
_AUXILIARY = ("", _IMPUTED, "_decentered", "_base")


class Refused(Exception):
    """A prediction that cannot be made. Unlike a `ValueError`, it is no failure of the model."""


class Kept(NamedTuple):
    """`mask` marks the kept elements of a site at its new full size. None keeps them all."""

    shape: torch.Size
    mask: Tensor | None

    def rows(self, visit: Visit, value: Tensor) -> Tensor:
        """A fitted value at the new size, for the rows that are visited."""
        return visit.select_rows(_resized(value, self.shape), len(visit.fn.event_shape))

    def where(self, visit: Visit) -> Tensor:
        assert self.mask is not None
        return self.rows(visit, self.mask)

    def draw(self, visit: Visit, value: Tensor) -> Tensor:
        if self.mask is None:
            return self.rows(visit, value)
        return continued(visit.fn, self.rows(visit, value), self.where(visit), value.shape)


def _resized(value: Tensor, shape: torch.Size) -> Tensor:
    """Cut, or padded with zeros, at the end of each dimension."""
    value = value.reshape(_aligned(value.shape, len(shape)))
    for dim, size in enumerate(shape):
        if (more := size - value.shape[dim]) > 0:
            padding = value.new_zeros(*value.shape[:dim], more, *value.shape[dim + 1 :])
            value = torch.cat([value, padding], dim)
        elif more:
            value = value.narrow(dim, 0, size)
    return value


def _aligned(shape: torch.Size, dims: int) -> torch.Size:
    """With leading dimensions of size 1 added or dropped, towards this many."""
    while len(shape) > dims and shape[0] == 1:
        shape = shape[1:]
    return torch.Size([1] * (dims - len(shape)) + list(shape))


def listed(option: str, names: Any, fitted: Mapping[str, Visit]) -> set[str]:
    """The sites that an option names, and the latents that stand behind them."""
    names = [names] if isinstance(names, str) else [] if names is None else names
    if not isinstance(names, Collection) or not all(isinstance(name, str) for name in names):
        raise ValueError(f"{option} must be a list of the names of latent sites; got {names!r}.")
    latents = [n for n, visit in fitted.items() if visit.role in ("latent", "enumerated")]
    found = set()
    for name in names:
        behind = [name + end for end in _AUXILIARY if name + end in latents]
        found.add(behind[0] if behind else name)
        if not behind and name in fitted:
            raise ValueError(
                f"{option} names site {name!r}, which is {fitted[name].role} and not latent. "
                f"Choose from {latents[:20]}."
            )
    return found


class Plan:
    """Made on a trial run, which `try_site` guides and `settle` then reads.

    `fitted` is a run of the model as it was fitted, and `values` has its latents at full size.
    """

    def __init__(
        self,
        fitted: Mapping[str, Visit],
        values: Mapping[str, Tensor],
        padded: Collection[str],
        redraw: set[str],
        extend: set[str],
    ) -> None:
        for name in redraw & extend:
            raise ValueError(f"site {name!r} is in both redraw and extend. Choose one.")
        self.fitted, self.values, self.padded = fitted, values, padded
        self.redraw, self.extend = redraw, extend
        self.kept: dict[str, Kept] = {}
        self.resized: dict[str, str] = {}

    def try_site(self, visit: Visit) -> None:
        name = visit.name
        if name in self.redraw | self.extend:
            _check_has_prior(visit)
        if name not in self.values or name in self.redraw:
            return
        value, shape = self.values[name], full_shape(visit, "as written")
        was = _aligned(value.shape, len(shape))
        is_open = name in self.extend or self._is_imputed(name)
        if was != shape and not (is_open and len(was) == len(shape)):
            self.resized[name] = (
                f"latent site {name!r} was fitted with shape {tuple(value.shape)} and now has "
                f"{tuple(shape)}. Pass redraw=[{name!r}] to draw it all afresh, as for new groups, "
                f"or extend=[{name!r}] to keep the fitted elements and draw the further ones."
            )
            if visit.role == "latent":
                if unknown := sorted((self.redraw | self.extend) - self.fitted.keys()):
                    self.resized[name] += f" The fit has no site {unknown[0]!r}."
                raise Refused(self.resized[name])
            return
        mask = torch.ones_like(value, dtype=torch.bool)
        fit = self.fitted[name]
        if name in self.padded and not skips_rows({name: fit}):  # the rest was never inferred
            shown = tensor_of(fit.message["mask"]).expand(fit.fn.batch_shape)
            shown = fit.in_row_order(shown, 0)
            mask = mask & shown.reshape(shown.shape + (1,) * len(fit.fn.event_shape))
        mask = _resized(mask, shape)
        kept = self.kept[name] = Kept(shape, None if was == shape and mask.all() else mask)
        visit.message["value"] = _checked_draw(kept, visit, value)

    def _is_imputed(self, name: str) -> bool:
        return name.endswith(_IMPUTED) and name.removesuffix(_IMPUTED) + _GIVEN in self.fitted

    def settle(self, trial: Mapping[str, Visit]) -> None:
        """Imputations and states belong to their data, and are given up where those differ."""
        for name in sorted((self.redraw | self.extend) - trial.keys() - self.fitted.keys()):
            raise Refused(f"the model has no site {name!r}. Choose from {[*self.values][:20]}.")
        for name in [n for n in self.kept if self._is_imputed(n) and n not in self.extend]:
            if not self._same_gaps(trial[name], trial[name.removesuffix(_IMPUTED) + _GIVEN]):
                del self.kept[name]
        data = [visit for visit in trial.values() if visit.role == "observed"]
        lacks_data = any(
            v.role == "latent" and n in self.fitted and self.fitted[n].message["is_observed"]
            for n, v in trial.items()
        )
        new = set() if lacks_data else {_plates(v) for v in data if not self._same_data(v)}
        moved = [] if self.redraw else [v for v in trial.values() if self._has_moved(v)]
        for name, visit in trial.items():
            if visit.role != "enumerated" or name in self.extend:
                continue
            own = _plates(visit)
            if any(own == plates or (own and own < plates) for plates in new):
                self.kept.pop(name, None)
            elif name in self.resized:
                warn_caller(f"{self.resized[name]} It was drawn afresh.")
            elif own and name in self.kept and any(_plates(v) == own for v in moved):
                del self.kept[name]
                warn_caller(
                    f"the rows of site {name!r} have other inputs than in the fit, so it was drawn "
                    f"afresh. Pass redraw=[{name!r}] to say so, or extend=[{name!r}] to keep it."
                )
        for visit in moved:
            name = visit.name
            is_own = visit.frames or isinstance(base_distribution(visit.fn), GAUSSIAN)
            if is_own and visit.role == "latent" and name in self.kept:
                warn_caller(
                    f"site {name!r} keeps its fitted elements, though their distribution differs "
                    f"at these arguments. For new ones, pass redraw=[{name!r}], or put their "
                    f"inputs after the fitted ones and pass extend=[{name!r}]."
                )

    def _has_moved(self, visit: Visit) -> bool:
        """Whether the fitted elements have another distribution, given the same latents."""
        fit = self.fitted.get(visit.name)
        if fit is None or fit.role in ("deterministic", "factor") or skips_rows({fit.name: fit}):
            return False
        now, then = visit.fn, fit.fn
        if now.event_shape != then.event_shape:
            return is_other_gaussian(now, then)
        again = visit.copy()
        value = fit.in_row_order(fit.value, len(then.event_shape))
        try:
            again.message["value"] = Kept(full_shape(visit, "as written"), None).rows(visit, value)
            again.role = fit.role
            found = self._beside_fit(again, lambda v: _unmasked_terms(v)[..., None])
        except (*MODEL_FAILURES, IndexError):  # the padding may be no value of the site
            return False
        return found is not None and not _agree(*found)

    def _beside_fit(self, visit: Visit, read: Any) -> tuple[Tensor, Tensor, Tensor] | None:
        """Something of each batch element: now, in the fit, and whether the fit had the element."""
        fit = self.fitted.get(visit.name)
        if fit is None or fit.role != visit.role or skips_rows({fit.name: fit}):
            return None
        now, then = read(visit), fit.in_row_order(read(fit), 1)
        shape = list(now.shape)
        for rows in visit.rows.values():
            if rows.dim is not None:
                shape[rows.dim - 1] = rows.size
        if then.dim() != now.dim() or then.shape[-1] != now.shape[-1]:
            return None
        had = torch.ones_like(then, dtype=torch.bool)
        then, had = (visit.select_rows(_resized(x, torch.Size(shape)), 1) for x in (then, had))
        return now, then, had

    def _same_data(self, visit: Visit, *, or_more: bool = False) -> bool:
        if (found := self._beside_fit(visit, _shown_data)) is None:
            return False
        now, then, had = found
        return bool(((now == then) & had | ~had & or_more).all())

    def _same_gaps(self, imputed: Visit, given: Visit) -> bool:
        """Whether the fit's missing entries are still missing, among the same data and inputs."""
        if given.role != "observed" or not self._same_data(given, or_more=True):
            return False
        found = self._beside_fit(imputed, lambda v: _own_terms(v)[..., None])
        return found is not None and _agree(*found)


def _agree(now: Tensor, then: Tensor, had: Tensor) -> bool:
    return bool((now.isclose(then, 1e-4, 1e-4, equal_nan=True) | ~had).all())


def _plates(visit: Visit) -> frozenset[str]:
    return frozenset(frame.name for frame in visit.frames)


def _own_terms(visit: Visit) -> Tensor:
    return (terms := density.log_prob(visit)).to(widest_dtype(terms.device))


def _unmasked_terms(visit: Visit) -> Tensor:
    visit = visit.copy()
    visit.message["mask"] = visit.free = None
    return _own_terms(visit)


def _shown_data(visit: Visit) -> Tensor:
    """With each event in one last dimension, and infinity for whatever is masked."""
    base = base_distribution(visit.fn)
    shape = torch.broadcast_shapes(visit.value.shape, visit.fn.shape())
    shown = torch.as_tensor(density.unmasked(visit), device=visit.value.device)
    shown = shown.reshape(shown.shape + (1,) * len(base.event_shape))
    value = visit.value.to(widest_dtype(visit.value.device))
    value = torch.where(shown, value.nan_to_num(torch.inf), torch.inf).expand(shape)
    return value.reshape(*shape[: len(shape) - len(visit.fn.event_shape)], -1)


def has_flat_prior(visit: Visit) -> bool:
    fn, is_flat = visit.fn, isinstance(base_distribution(visit.fn), dist.ImproperUniform)
    while fn is not base_distribution(fn):
        is_flat, fn = is_flat or getattr(fn, "_mask", None) is False, fn.base_dist
    return is_flat


def _check_has_prior(visit: Visit) -> None:
    if has_flat_prior(visit):
        raise Refused(
            f"site {visit.name!r} has a flat prior, so no new elements can be drawn. State its "
            "prior as a distribution, or fit again with the new elements included."
        )


def _checked_draw(kept: Kept, visit: Visit, value: Tensor) -> Tensor:
    try:
        drawn = kept.draw(visit, value)
        if kept.mask is not None:
            wanted, where = kept.rows(visit, value).to(drawn), kept.where(visit)
            slack = 1e-3 * float(wanted.abs().max()) if wanted.numel() else 0.0
            if not (drawn.isclose(wanted, 1e-3, slack) | ~where).all():
                raise NoExtension
    except NoExtension:
        raise Refused(
            f"site {visit.name!r} cannot be extended: the further elements of its "
            f"{type(base_distribution(visit.fn)).__name__} distribution cannot be drawn given the "
            "first. Write it with independent steps or as a MultivariateNormal, or fit again at "
            "the new size."
        ) from None
    return drawn
