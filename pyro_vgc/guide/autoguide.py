"""`AutoGaussianCopulaBP`."""

import json
import pickle
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import torch
from pyro import poutine
from pyro.infer.autoguide import AutoGuide
from pyro.poutine import Trace
from pyro.poutine.runtime import am_i_wrapped
from pyro.util import ignore_jit_warnings
from torch import Tensor
from torch.distributions import Distribution

from ..arguments import check_choice, check_count, check_function, warn_caller
from ..family.distribution import GaussianCopulaDistribution
from ..family.modules import Family
from ..model.isolation import outside_of
from ..model.layout import Layout
from ..model.parameters import ModelParameters
from ..model.program import Program
from ..model.prototype import InitFn, Prototype, read_model
from ..model.stand_in import stand_in_model
from ..variational.build import blueprint, build_family, table
from ..variational.options import DEFAULT_DEGREE, FUNCTIONS, MarginChoice, Options
from . import state
from .adaptation import Adaptation
from .approximation import Approximation, Call, plate_rows, takes_keyword
from .fitted import Fitted, Marginal
from .sampler import Sampler
from .start import find_start
from .store import Loaded, StoreLink, loaded_guides
from .watch import Purpose

_MAX_CORRELATION_SIZE = 10_000

# The model's parameters that `fit` learnt beside a guide. They are no part of its saved state.
_LEARNT: WeakKeyDictionary[Any, ModelParameters] = WeakKeyDictionary()


class AutoGaussianCopulaBP(AutoGuide):
    """A Gaussian copula with Bernstein-polynomial margins (Han, Liao, Dunson and Carin, 2016).

    Its first call reads the model's sites and finds a start, against which all parameters are
    measured, so that one learning rate suits every model.

    >>> import pyro, pyro.distributions as dist
    >>> def model():
    ...     pyro.sample("rate", dist.LogNormal(0.0, 1.0))
    >>> pyro.set_rng_seed(0)
    >>> guide = AutoGaussianCopulaBP(model)
    >>> _ = guide()
    >>> round(float(guide.median()["rate"]), 1)
    1.0

    :param degree: the number of Bernstein weights per coordinate, or a dict of them by site.
    :param margins: "bernstein"; "auto", the same up to 256 coordinates, and beyond that margins
        with a skew and a weight of tails, whose steps cost less; "literal", the paper's family with
        no outer location and scale; "vit", which learns only the weights; "gaussian"; a
        distribution or distribution class with a differentiable inverse CDF; or a dict by site.
    :param reference: a dict from site name to the distribution Ψ, in place of the default.
    :param copula: "full", "low_rank", "independent", "conditional", "mixture", or "auto" to
        choose by the model's size and structure.
    :param hyperparameters: the sites that a conditional copula draws all others given, in place
        of those that it would find.
    :param rank: the number of factors of a low-rank copula, 10 unless given.
    :param entropy: "stochastic" for the paper's low-variance gradient, or "analytic".
    :param start: "auto" searches for a start within a budget, and keeps it if it beats the plain
        one; "plain" starts as `AutoNormal` does; "thorough" lifts the budget.
    :param adapt_step_size: if false, only the optimiser moves the guide, and its parameters alone
        hold all that training changes.
    :param init_loc_fn: one of Pyro's initialisers. Values of your own are where the medians
        start. A general rule, such as `init_to_median`, only places the plain start.
    :param init_scale: the unconstrained scale of the plain start, or of one at your own values.
    :param create_plates: as for Pyro's guides. Subsampling also works without it.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        degree: int | Mapping[str, int] = DEFAULT_DEGREE,
        margins: MarginChoice | Mapping[str, MarginChoice] = "auto",
        reference: Mapping[str, Distribution] | None = None,
        copula: str = "auto",
        hyperparameters: Sequence[str] | None = None,
        rank: int | None = None,
        entropy: str = "stochastic",
        start: str = "auto",
        adapt_step_size: bool = True,
        init_loc_fn: InitFn | None = None,
        init_scale: float | None = None,
        create_plates: Callable[..., Any] | None = None,
    ) -> None:
        check_function("model", model)
        super().__init__(model, create_plates=create_plates)
        self.init_loc_fn = init_loc_fn
        self._options = Options(
            margins,
            degree,
            reference,
            copula,
            rank,
            entropy,
            init_scale,
            init_loc_fn,
            create_plates,
            hyperparameters,
            start,
            adapt_step_size,
        )
        self._sampler: Sampler | None = None
        self._link: StoreLink | None = None
        self._first_call: Call | None = None
        self.register_load_state_dict_post_hook(_follow_load)

    @property
    def model(self) -> Any:
        return self._model[0]

    @model.setter
    def model(self, model: Callable[..., Any]) -> None:
        self._model = (model,)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "model":  # a model that is a module must not become a submodule
            object.__setattr__(self, name, value)
        else:
            super().__setattr__(name, value)

    def forward(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Sample every latent site; takes the model's arguments."""
        if torch.is_grad_enabled() and am_i_wrapped():  # SVI trains it with the store's parameters
            _LEARNT.pop(self, None)
        with outside_of(self):  # the model may be a member of the same module
            return self._sample(args, kwargs)

    def _sample(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> dict[str, Tensor]:
        if self._sampler is None:
            self._setup_prototype(*args, **kwargs)
        sampler = self._ready()
        assert self._link is not None
        if self._first_call is None:
            self._first_call = (args, kwargs)
        purpose = _purpose(sampler)
        is_frozen = not any(own.requires_grad for own in self._link.parameters.values())
        if purpose == "training" and am_i_wrapped() and not is_frozen:
            program, adapts = Program(self.model, args, kwargs), self._options.adapt_step_size
            if self.adaptation.before_step(program, sampler.steps_apart, adapts):
                self._link.follow_load()
        self._link.announce()
        # Traced while frozen or outside any inference, the guide is being exported as a sampler.
        is_export = torch.jit.is_tracing() and (is_frozen or not am_i_wrapped())
        with ignore_jit_warnings(), torch.no_grad() if is_export else nullcontext():
            name = f"_{self._pyro_name}_latent"
            return sampler(self._program(args, kwargs), name, purpose, self._first_call)

    # Results

    def median(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """The median of each latent site.

        For a simplex or a matrix, whose entries' medians need not form one, it is the image of
        the unconstrained median.
        """
        with as_learnt(self):
            return approximation_of(self).for_margins(args, kwargs).median()

    def quantiles(self, quantiles: Any, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Quantiles of shape (levels, *site shape) of each latent site.

        They are exact where the site's transform is elementwise, and from draws otherwise.
        """
        with as_learnt(self):
            return approximation_of(self).for_margins(args, kwargs).quantiles(quantiles)

    def get_samples(self, num_samples: int, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Draws of shape (num_samples, *site shape) of each latent and deterministic site.

        `discrete=True` adds the enumerated sites, drawn from their posterior, and what depends on
        them. If the model has an argument of that name, it goes to the model like any other.
        """
        check_count("num_samples", num_samples)
        is_ours = "discrete" in kwargs and not takes_keyword(self.model, "discrete")
        discrete = kwargs.pop("discrete") if is_ours else False
        with as_learnt(self):
            return self._fitted(args, kwargs).sample(num_samples, discrete)

    @torch.no_grad()
    def log_prob(self, values: Mapping[str, Tensor], *args: Any, **kwargs: Any) -> Tensor:
        """The joint log density on the model's scale, at values by site with any batch shape."""
        with as_learnt(self):
            return self._fitted(args, kwargs).log_prob(values)

    def marginal(self, site: str, *args: Any, **kwargs: Any) -> Marginal:
        """One site's margins as a distribution, with `log_prob`, `cdf`, `icdf` and `sample`."""
        with as_learnt(self):
            return self._fitted(args, kwargs).marginal(site)

    def get_posterior(self) -> GaussianCopulaDistribution:
        """The distribution of all unconstrained coordinates, in the order of `labels`."""
        return self._ready().family.forward()

    def labels(self, sites: Sequence[str] | None = None) -> list[str]:
        """The name of each coordinate, such as `beta[1]`, of all sites or of those given."""
        labels = self._layout.labels
        return [labels[column] for column in self._columns(sites).tolist()]

    @torch.no_grad()
    def copula_correlation(self, sites: Sequence[str] | None = None) -> Tensor:
        """The matrix Υ, whose rows and columns are `labels(sites)`."""
        columns = self._columns(sites)
        if len(columns) > _MAX_CORRELATION_SIZE:
            raise ValueError(
                f"a correlation matrix of {len(columns)} coordinates is too large. Pass sites= "
                f"with at most {_MAX_CORRELATION_SIZE} coordinates among them."
            )
        posterior = self.get_posterior()
        matrix = posterior.copula.correlation(columns.to(posterior.like.device))
        return matrix.clamp(-1, 1).fill_diagonal_(1.0)

    def __repr__(self) -> str:
        if self._sampler is None:
            return f"{type(self).__name__}(has not seen its model yet)"
        lines = "\n  ".join(table(self._layout, self._options, self._ready().family))
        return f"{type(self).__name__}(\n  {lines}\n)"

    def _ready(self) -> Sampler:
        if self._sampler is None or self._link is None:
            raise RuntimeError(
                "the guide has not seen its model yet. Train it with svi.step(*args), or call "
                "guide(*args) once for its start."
            )
        self._follow_store()
        return self._sampler

    def _follow_store(self) -> None:
        """Take what a `load` has brought, with its copula if the options leave that open."""
        if self._sampler is None or self._link is None or not (saved := self._link.waiting()):
            return
        link, own = self._link, self._sampler.layout
        layout = own.with_choices(saved.choices)
        if layout != own and self._is_fitted_by(saved, layout):
            link = self._build(layout, self._sampler.family.like)
        link.adopt(saved.prefix)

    def _is_fitted_by(self, saved: Loaded, layout: Layout) -> bool:
        return saved.fits(json.dumps(blueprint(layout, self._options)))

    @property
    def _layout(self) -> Layout:
        return self._ready().layout

    def _columns(self, sites: Sequence[str] | None) -> Tensor:
        spans = self._layout.spans
        names = list(spans) if sites is None else [sites] if isinstance(sites, str) else sites
        for name in names:
            check_choice("each of sites", name, tuple(spans))
        return self._layout.columns(names)

    def _program(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Program:
        """The model on the rows of the plates that `create_plates` or a parent guide makes."""
        indices = plate_rows(self.create_plates, args, kwargs)
        if self.master is not None:
            indices = {name: plate.indices for name, plate in self._create_plates().items()}
        model = stand_in_model(self._layout) if self.model is None else self.model
        return Program(model, args, kwargs, indices=indices)

    def _fitted(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Fitted:
        return approximation_of(self).bound(args, kwargs)

    def _setup_prototype(self, *args: Any, **kwargs: Any) -> None:
        self._prepare(args, kwargs)

    @torch.inference_mode(False)
    def _prepare(
        self, args: Sequence[Any], kwargs: Mapping[str, Any], own_plate: str | None = None
    ) -> bool:
        """Read the model and start. True if the start was searched for, and not given or loaded.

        Latents in `own_plate` get margins of their own, as if it were subsampled.
        """
        try:
            if self._take_from_store(args, kwargs, own_plate):
                return False
            prototype = self._read(args, kwargs)
            prototype = replace(prototype, layout=prototype.layout.with_local(own_plate))
            options = replace(self._options, init_loc_fn=self.init_loc_fn)
            if own_plate and options.may_lighten:  # or ranks would choose by their shards' sizes
                options = replace(options, margins="bernstein")
            start = find_start(prototype, options, may_condition=own_plate is None)
            self._take(start.layout, start.family)
            self.adaptation.begin(start, Program(self.model, args, kwargs))
            return start.reach is None
        except BaseException:  # or the next call would train from a start that was never found
            self._sampler = self._link = self.prototype_trace = None
            self._modules.pop("family", None)
            self._modules.pop("adaptation", None)
            raise

    def _take_from_store(
        self, args: Sequence[Any], kwargs: Mapping[str, Any], own_plate: str | None
    ) -> bool:
        """Become a guide that was saved with the parameter store, if one of them fits."""
        loaded = loaded_guides(self._pyro_name, _name_of(self.model))
        for saved in loaded:
            # This call may be for prediction, with no data at the sites that were observed.
            with suppress(ValueError):
                prototype = self._read(args, kwargs, leave_out=saved.observed)
                layout = prototype.layout.with_local(own_plate)
                layout = replace(layout, observed=saved.observed).with_choices(saved.choices)
                if self._is_fitted_by(saved, layout):
                    return self._build(layout, prototype.like).adopt(saved.prefix)
        if any(saved.is_same_model for saved in loaded):
            warnings.warn(
                f"the loaded parameters {loaded[0].prefix}.* do not fit this guide, so it starts "
                "afresh. To resume, use the options and the site shapes that they were saved with.",
                stacklevel=2,
            )
        return False

    def _read(
        self, args: Sequence[Any], kwargs: Mapping[str, Any], leave_out: Collection[str] = ()
    ) -> Prototype:
        if self.model is None:
            raise RuntimeError("the model could not be pickled. Set guide.model = model.")
        with poutine.block():
            program = self._program(args, kwargs)
        if leave_out:
            hidden = poutine.block(program.model, lambda msg: msg["name"] in leave_out)
            program = replace(program, model=hidden)
        prototype = read_model(program.differentiable(), init_loc_fn=self.init_loc_fn)
        self.prototype_trace, self._first_call = prototype.trace(), (args, kwargs)
        return prototype

    def _build(self, layout: Layout, like: Tensor) -> StoreLink:
        return self._take(layout, build_family(layout, self._options, like))

    def _take(self, layout: Layout, family: Family) -> StoreLink:
        self.add_module("family", family)
        self.adaptation = Adaptation(layout, family)
        self._sampler = Sampler(layout, family, self._options.entropy)
        description = json.dumps(blueprint(layout, self._options))
        self._link = StoreLink(
            family, self.adaptation, self._pyro_name, description, _name_of(self.model), layout
        )
        return self._link

    # Saving and copying

    def get_extra_state(self) -> Tensor:
        """What a new guide needs to rebuild its parameters, as JSON in a tensor of bytes."""
        if self._sampler is None:
            return state.describe_nothing()
        return state.describe(self._layout, self._options, self._ready().family.like)

    def set_extra_state(self, description: Tensor) -> None:
        own = None if self._sampler is None else self._layout
        found = state.read(description, self._options, own)
        if found is not None and found[0] != own:
            self._build(found[0], found[1] if own is None else self._ready().family.like)

    def _apply(self, fn: Any, recurse: bool = True) -> "AutoGaussianCopulaBP":
        super()._apply(fn, recurse)
        if self._link is not None:
            self._link.refresh()
        return self

    def _arguments(self) -> dict[str, Any]:
        return vars(self._options) | {name: getattr(self, name) for name in ("model", *FUNCTIONS)}

    def __getstate__(self) -> dict[str, Any]:
        """Functions that cannot be pickled, such as closures, are left out."""
        arguments = self._arguments()
        for name in ("model", *FUNCTIONS):
            try:
                pickle.dumps(arguments[name])
            except (pickle.PicklingError, AttributeError, TypeError):
                arguments[name] = None
        return self._saved(arguments)

    def _saved(self, arguments: dict[str, Any]) -> dict[str, Any]:
        return {"arguments": arguments, "name": self._pyro_name, "state": self.state_dict()}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        arguments = dict(saved["arguments"])
        model = arguments.pop("model")
        AutoGaussianCopulaBP.__init__(self, model or _lost_model, **arguments)
        self._pyro_name, self.model = saved["name"], model
        self.load_state_dict(saved["state"])

    def __deepcopy__(self, memo: dict[int, Any]) -> "AutoGaussianCopulaBP":
        """The copy has parameters of its own, and the same model."""
        twin = memo[id(self)] = type(self).__new__(type(self))
        twin.__setstate__(self._saved(self._arguments()))
        twin._first_call, twin.prototype_trace = self._first_call, self.prototype_trace
        return twin


def _purpose(sampler: Sampler) -> Purpose:
    if poutine.get_mask() is False:  # as Predictive masks the guide
        return "predicting"
    is_under_way = am_i_wrapped() or not sampler.has_learnt
    return "training" if torch.is_grad_enabled() and is_under_way else "drawing"


def _follow_load(guide: AutoGaussianCopulaBP, keys: Any) -> None:
    if guide._link is None:
        return
    guide._link.follow_load()
    missing = [key.rpartition(".gaussian.")[2] for key in keys.missing_keys]
    if guide._options.adapt_step_size and missing.count("origin") > missing.count("loc"):
        warn_caller(
            "the guide's parameters were loaded without its buffers, which training moves too. "
            "Save its whole state_dict(), or build it with adapt_step_size=False.",
            UserWarning,
        )


def _lost_model() -> None:
    """Stands in while a guide is unpickled without its model."""


def _name_of(model: Any) -> str:
    inner = poutine.unwrap(model)
    return str(getattr(inner, "__qualname__", type(inner).__qualname__))


def approximation_of(guide: Any) -> Approximation:
    """A guide as it stands, without what Pyro needs of it. Its family is the guide's own."""
    check_guide(guide)
    sampler: Sampler = guide._ready()
    sampler.report()
    known = guide._first_call, guide.adaptation.first_data.has_changed
    return Approximation(guide.model, guide._options, sampler.layout, sampler.family, *known)


def guide_for(approximation: Approximation, trace: Trace | None = None) -> AutoGaussianCopulaBP:
    """The guide that owns this approximation's family from now on."""
    guide = AutoGaussianCopulaBP(approximation.model, **vars(approximation.options))
    guide._take(approximation.layout, approximation.family)
    guide._first_call, guide.prototype_trace = approximation.call, trace
    if approximation.call is not None and approximation.model is not None:
        guide.adaptation.remember(Program(approximation.model, *approximation.call))
    return guide


def hold_steps(guide: AutoGaussianCopulaBP) -> None:
    """From now on the optimiser's steps are taken as they are, on the paper's margins."""
    options = replace(guide._options, adapt_step_size=False)
    if guide._sampler is None and options.may_lighten:
        options = replace(options, margins="bernstein")
    elif guide._sampler is not None and guide._layout.is_light:
        warn_caller(
            "the guide has already chosen light margins, which have no Bernstein weights. Build it "
            "with margins='bernstein'.",
            UserWarning,
        )
    guide._options = options


def rest_on(guide: AutoGaussianCopulaBP, parameters: ModelParameters) -> None:
    """Until it is trained further, the guide's methods show the model these parameters."""
    if parameters.leaves:
        _LEARNT[guide] = parameters


def as_learnt(guide: AutoGaussianCopulaBP) -> AbstractContextManager[None]:
    return _LEARNT[guide].active() if guide in _LEARNT else nullcontext()


def check_guide(guide: Any) -> None:
    if not isinstance(guide, AutoGaussianCopulaBP):
        raise ValueError(
            "guide must be an AutoGaussianCopulaBP, such as the `guide` of a result of fit; got "
            f"a {type(guide).__name__}."
        )
