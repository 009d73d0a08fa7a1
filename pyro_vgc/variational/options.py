"""The guide's options: checking them, and working out what they mean for each site."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch.distributions import Distribution, TransformedDistribution, constraints

from ..arguments import check_choice, check_count, check_function, check_positive
from ..family import fixed_form
from ..family.references import (
    BetaReference,
    ExponentialReference,
    Mirrored,
    NormalReference,
    Reference,
)
from ..model.layout import Layout, Site
from ..model.prototype import InitFn
from ..model.supports import Support, support_of
from ..optimize.gaussian import DENSE_LIMIT

MarginChoice = str | Distribution | type[Distribution]

DEFAULT_DEGREE = 10
DEFAULT_RANK = 10
MAX_DEGREE = 100
MAX_FULL_SIZE = 2000
# A light family's factor has about this many entries: each costs time, and adds noise.
_LIGHT_FACTOR = 10_000

FUNCTIONS = ("init_loc_fn", "create_plates")
WITH_WEIGHTS = ("bernstein", "literal", "vit")
_MARGINS = (*WITH_WEIGHTS, "gaussian", "auto")
_COPULAS = ("auto", "full", "low_rank", "independent", "conditional", "mixture")
# These leave open the kind of the copula, or of each component.
_OPEN = ("auto", "mixture")
_ENTROPIES = ("stochastic", "analytic")
_STARTS = ("auto", "plain", "thorough")

# The kind of support that a site's reference distribution lives on, and its standard bounds.
_STANDARD_KIND = {"below": "above", "other": "real"}
_STANDARD_BOUNDS = {"real": (), "above": (0.0,), "interval": (0.0, 1.0)}
_DEFAULT_REFERENCE: dict[str, Reference] = {
    "real": NormalReference(),
    "above": ExponentialReference(),
    "interval": BetaReference(),
}


@dataclass(frozen=True)
class SiteMargin:
    """What one site's margins are. `degree` and `reference` are for those with weights."""

    choice: MarginChoice
    degree: int | None = None
    reference: Reference | None = None

    def __str__(self) -> str:
        if isinstance(self.choice, str):
            return self.choice if self.degree is None else f"{self.choice}({self.degree})"
        return (self.choice if isinstance(self.choice, type) else type(self.choice)).__name__


@dataclass(frozen=True)
class Options:
    """The keyword arguments of `AutoGaussianCopulaBP`."""

    margins: MarginChoice | Mapping[str, MarginChoice] = "auto"
    degree: int | Mapping[str, int] = DEFAULT_DEGREE
    reference: Mapping[str, Distribution] | None = None
    copula: str = "auto"
    rank: int | None = None
    entropy: str = "stochastic"
    init_scale: float | None = None
    init_loc_fn: InitFn | None = None
    create_plates: Callable[..., Any] | None = None
    hyperparameters: Sequence[str] | None = None
    start: str = "auto"
    adapt_step_size: bool = True

    def __post_init__(self) -> None:
        for name in FUNCTIONS:
            if getattr(self, name) is not None:
                check_function(name, getattr(self, name))
        if self.margins == "vit" and (self.init_loc_fn or self.init_scale):
            raise ValueError(
                "init_loc_fn and init_scale contradict margins='vit', which fixes location and "
                "scale. Drop them, or choose margins from 'bernstein', 'literal', 'gaussian'."
            )
        for where, choice in _entries("margins", self.margins):
            is_family = isinstance(choice, type) and issubclass(choice, Distribution)
            if not is_family and not isinstance(choice, Distribution):
                check_choice(where, choice, _MARGINS, ", or a distribution with an inverse CDF")
        for where, degree in _entries("degree", self.degree):
            check_count(where, degree, most=MAX_DEGREE)
        if self.reference is not None and not isinstance(self.reference, Mapping):
            raise ValueError('reference must be a dict, such as {"tau": dist.Exponential(0.01)}.')
        for where, reference in _entries("reference", self.reference or {}):
            is_distribution = isinstance(reference, Distribution)
            if not is_distribution or reference.batch_shape or reference.event_shape:
                raise ValueError(f"{where} must be a scalar distribution, got {reference!r}.")
        check_choice("copula", self.copula, _COPULAS)
        check_choice("entropy", self.entropy, _ENTROPIES)
        check_choice("start", self.start, _STARTS)
        check_choice("adapt_step_size", self.adapt_step_size, (True, False))
        if self.start == "plain" and self.needs_all_rows:
            other = f"copula={self.copula!r}" if self.copula != "auto" else "hyperparameters"
            raise ValueError(
                f"start='plain' contradicts {other}, which needs a search. Drop one of them."
            )
        if self.rank is not None:
            check_count("rank", self.rank)
            if self.copula not in ("auto", "low_rank"):
                raise ValueError(
                    f"rank contradicts copula={self.copula!r}. Drop it, or choose copula from "
                    "'low_rank' and 'auto'."
                )
        if self.init_scale is not None:
            check_positive("init_scale", self.init_scale)
        self._check_conditional()
        self._check_mixture()
        shapes_weights = self.reference or self.degree != DEFAULT_DEGREE
        if shapes_weights and not isinstance(self.margins, Mapping):
            _need_weights("reference" if self.reference else "degree", self.margins)

    def _check_mixture(self) -> None:
        if self.copula == "mixture" and (self.init_scale is not None or self.margins == "vit"):
            other = "init_scale" if self.init_scale is not None else "margins='vit'"
            raise ValueError(
                f"{other} contradicts copula='mixture', whose components take their places and "
                "scales from the modes. Drop one of them."
            )

    def _check_conditional(self) -> None:
        names = self.hyperparameters
        if names is not None:
            if not isinstance(names, list | tuple) or not all(isinstance(n, str) for n in names):
                raise ValueError(
                    f'hyperparameters must be a list of site names, such as ["tau"]; got {names!r}.'
                )
            if self.copula not in ("auto", "conditional", "mixture") or self.rank is not None:
                other = "rank" if self.rank is not None else f"copula={self.copula!r}"
                raise ValueError(
                    f"hyperparameters contradicts {other}, since only the conditional copula has "
                    "any. Drop one of them."
                )
        if self.wants_conditional and self.init_scale is not None:
            raise ValueError(
                "init_scale contradicts the conditional copula, which takes its scales from the "
                "model's curvature. Drop init_scale, or choose another copula."
            )

    @property
    def wants_conditional(self) -> bool:
        return self.copula == "conditional" or self.hyperparameters is not None

    @property
    def needs_all_rows(self) -> bool:
        return self.wants_conditional or self.copula == "mixture"

    @property
    def leaves_choice(self) -> bool:
        """Whether no option shapes the family in a way that the conditional one would not keep."""
        is_unset = all(getattr(self, name) is None for name in ("reference", "rank", "init_scale"))
        is_plain = is_unset and self.margins in ("auto", "bernstein")
        return is_plain and self.copula in _OPEN and not isinstance(self.degree, Mapping)

    @property
    def may_lighten(self) -> bool:
        """Whether the margins are left to the guide."""
        is_unset = self.margins == "auto" and self.degree == DEFAULT_DEGREE and not self.reference
        return is_unset and not self.needs_all_rows

    def lightened(self, layout: Layout) -> Layout:
        """For training under SVI, where a step's cost grows with the parameters."""
        return replace(layout, is_light=self.may_lighten and layout.size > DENSE_LIMIT)

    @property
    def may_mix(self) -> bool:
        """A start of the user's own chooses one mode, unless a mixture is asked for."""
        is_free = self.init_loc_fn is None and self.margins != "vit"
        return self.copula == "mixture" or (self.copula == "auto" and is_free)

    def copula_for(self, layout: Layout) -> tuple[str, int | None]:
        """The kind and rank of the copula over the sites that are not subsampled."""
        kind, size = "auto" if self.copula in _OPEN else self.copula, layout.shared_size
        if kind == "auto" and self.rank is None and layout.hyperparameters is not None:
            kind = "conditional"
        if kind == "auto":
            kind = "full" if size <= DENSE_LIMIT and self.rank is None else "low_rank"
        if kind == "full" and size > MAX_FULL_SIZE:
            raise ValueError(
                f"copula='full' is limited to {MAX_FULL_SIZE} coordinates, and the model has "
                f"{size}. Use copula='low_rank'."
            )
        rank = self.rank or DEFAULT_RANK
        if layout.is_light and self.rank is None:
            rank = max(1, min(rank, _LIGHT_FACTOR // max(1, size)))
        return kind, min(rank, size) if kind == "low_rank" else None

    def margins_for(self, layout: Layout) -> dict[str, SiteMargin]:
        for option in ("margins", "degree", "reference"):
            value = getattr(self, option)
            for name in value if isinstance(value, Mapping) else ():
                check_choice(f"each site in {option}", name, tuple(layout.sites))
        for name in self.hyperparameters or ():
            check_choice("each site in hyperparameters", name, tuple(layout.sites))
        margins = {name: self._margin_for(site) for name, site in layout.sites.items()}
        is_set = not isinstance(self.degree, Mapping) and self.degree != DEFAULT_DEGREE
        if is_set and all(margin.degree is None for margin in margins.values()):
            _need_weights("degree", self.margins)
        if self.copula_for(layout)[0] == "conditional" and layout.hyperparameters is not None:
            field = (name for name in margins if name not in layout.hyperparameters)
            margins |= {name: self._field_margin(name) for name in field}
        elif layout.is_light and self.may_lighten:
            margins |= dict.fromkeys(layout.sites, SiteMargin("skewed"))
        return margins

    def _field_margin(self, name: str) -> SiteMargin:
        for option in ("margins", "degree", "reference"):
            if isinstance(value := getattr(self, option), Mapping) and name in value:
                raise ValueError(
                    f"{option}[{name!r}] cannot be kept, because the conditional copula gives its "
                    "field margins of its own. Drop it, or list the site in hyperparameters."
                )
        return SiteMargin("gaussian" if self.margins == "gaussian" else "skewed")

    def _margin_for(self, site: Site) -> SiteMargin:
        margins, degree, name = self.margins, self.degree, site.name
        choice = margins.get(name, "auto") if isinstance(margins, Mapping) else margins
        choice = "bernstein" if choice == "auto" else choice
        for option, value in (("degree", degree), ("reference", self.reference)):
            if isinstance(value, Mapping) and name in value:
                _need_weights(f"{option}[{name!r}]", choice)
        if not isinstance(choice, str):
            _check_fixed_form(site, choice)
        if choice not in WITH_WEIGHTS:
            return SiteMargin(choice)
        degree = degree.get(name, DEFAULT_DEGREE) if isinstance(degree, Mapping) else degree
        return SiteMargin(choice, int(degree), _reference(site, (self.reference or {}).get(name)))


def _entries(option: str, value: Any) -> list[tuple[str, Any]]:
    if isinstance(value, Mapping):
        return [(f"{option}[{name!r}]", entry) for name, entry in value.items()]
    return [(option, value)]


def _need_weights(where: str, choice: Any) -> None:
    if choice not in ("auto", *WITH_WEIGHTS):
        raise ValueError(
            f"{where} contradicts margins={choice!r}, which have no Bernstein weights. Drop it, "
            f"or choose margins from {', '.join(map(repr, WITH_WEIGHTS))}."
        )


def _reference(site: Site, given: Distribution | None) -> Reference:
    reference = _DEFAULT_REFERENCE[_STANDARD_KIND.get(site.kind, site.kind)]
    if given is not None:
        where = f"reference[{site.name!r}]"
        _check_covers(where, site, given.support)
        try:
            reference = fixed_form.reference_for(given)
            reference.quantile(torch.tensor([-1.0], dtype=torch.float64), torch.tensor([True]))
        except (NotImplementedError, TypeError, AttributeError):
            raise ValueError(
                f"{where} is a {type(given).__name__}, which has no inverse CDF. Choose one that "
                "has, such as Normal, StudentT, Exponential, Gamma, LogNormal or Beta."
            ) from None
        _check_reaches_bounds(where, given)
    return Mirrored(reference) if site.kind == "below" else reference


def _check_covers(where: str, site: Site, constraint: Any) -> None:
    """Accept the standard support of the site's kind, which is rescaled, or the site's own."""
    kind = _STANDARD_KIND.get(site.kind, site.kind)
    usable = not constraints.is_dependent(constraint) and not constraint.is_discrete
    support = support_of(constraint) if usable and constraint.event_dim == 0 else None
    if support is not None and support.kind == kind:
        own = site.support.bounds if site.support and site.is_exact and site.kind == kind else None
        if _has_bounds(support, _STANDARD_BOUNDS[kind]) or (own and _has_bounds(support, own)):
            return
    examples = {
        "real": "the real line, such as Normal, Laplace or Cauchy",
        "above": "(0, inf), such as Exponential, LogNormal or Weibull",
        "interval": "(0, 1), such as Kumaraswamy",
    }
    moves = "that moves with its parameters" if constraints.is_dependent(constraint) else constraint
    raise ValueError(
        f"{where} has support {support.label if support else moves}, which does not match "
        f"the site's, {site.label}. Choose a distribution on {examples[kind]}."
    )


def _check_reaches_bounds(where: str, given: Distribution) -> None:
    """A transformed distribution claims its last transform's range, however little it fills."""
    if not isinstance(given, TransformedDistribution) or given.arg_constraints:
        return
    ends = given.icdf(torch.tensor([0.0, 1.0], dtype=torch.float64)).tolist()
    lower = float(getattr(given.support, "lower_bound", -math.inf))
    upper = float(getattr(given.support, "upper_bound", math.inf))
    if not all(math.isclose(a, b, abs_tol=1e-6) for a, b in zip(ends, (lower, upper), strict=True)):
        raise ValueError(
            f"{where} reaches only from {ends[0]:g} to {ends[1]:g}. Choose a distribution that "
            f"covers ({lower:g}, {upper:g})."
        )


def _has_bounds(support: Support, bounds: tuple[Any, ...]) -> bool:
    pairs = zip(support.bounds, bounds, strict=True)
    return all(bool((torch.as_tensor(a).cpu() == torch.as_tensor(b).cpu()).all()) for a, b in pairs)


def _check_fixed_form(site: Site, choice: Any) -> None:
    family: Any = choice if isinstance(choice, type) else type(choice)
    where = f"the margin {family.__name__} of site {site.name!r}"
    if isinstance(choice, Distribution):
        if choice.event_shape:
            raise ValueError(f"{where} is multivariate. Give a scalar family, with no to_event.")
        try:
            torch.empty(choice.batch_shape).expand(site.free_shape)
        except RuntimeError:
            raise ValueError(
                f"{where} has shape {tuple(choice.batch_shape)}. Give it scalar parameters, or "
                f"parameters of shape {site.free_shape}."
            ) from None
    example = fixed_form.example_of(family)
    if example is None:
        raise ValueError(
            f"{where} has no differentiable inverse CDF. Choose a family that has, such as "
            "Normal, Laplace, Gumbel, Cauchy, LogNormal, Weibull, Exponential or Kumaraswamy, "
            "or margins='bernstein'."
        )
    # A support that moves with the family's parameters cannot stay equal to the site's.
    _check_covers(
        where, site, family.support if constraints.is_dependent(family.support) else example.support
    )
