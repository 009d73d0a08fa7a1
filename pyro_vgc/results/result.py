"""What `fit` returns, and the functions that take either that or a guide."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any, cast

import torch
from torch import Tensor

from ..arguments import check_count, checked_kwargs, checked_seed, warn_caller
from ..guide import AutoGaussianCopulaBP, approximation_of, as_learnt, guide_for, rest_on
from ..guide.approximation import Approximation, Call
from ..guide.fitted import joined
from ..interrupts import guarded
from ..memory import MAX_KEPT_ELEMENTS
from ..model.batching import MODEL_FAILURES
from ..model.effects import effects_in, has_other_data
from ..model.parameters import ModelParameters
from ..model.prediction import Predictor
from ..model.program import Program
from ..model.readout import Readout
from ..model.validation import check_new_data, naming_arguments
from ..randomness import aside, even_sample, seeded
from ..sampling.draws import Draws
from ..variational.build import structure_lines
from . import markup, storage
from .diagnostics import Diagnostics
from .export import Request, export
from .labels import Labels
from .record import Answer, Record
from .summary import Summary, attempt_lines, mode_lines, summarise

_TABULATED_SIZE = 1000

# `inference` builds on this package, so it hands in the functions that fit again.
fitters: dict[str, Callable[..., Any]] = {}


class FitResult:
    """Draws from the posterior, the verdict on them, and the guide that they came from.

    :ivar guide: the fitted `AutoGaussianCopulaBP`. Training it further leaves the draws alone.
    :ivar diagnostics: the `Diagnostics`.
    :ivar elbo_trace: the ELBO at each evaluation of the optimisers.
    """

    def __init__(
        self,
        *,
        guide: AutoGaussianCopulaBP,
        diagnostics: Diagnostics,
        elbo_trace: tuple[float, ...],
        call: Call,
        parameters: ModelParameters,
        draws: Draws | None,
        num_samples: int,
        seed: int,
        labels: Labels | None = None,
        height: float | None = None,
        is_new: bool = False,
    ) -> None:
        self.guide, self.diagnostics, self.elbo_trace = guide, diagnostics, elbo_trace
        as_fitted = replace(approximation_of(guide).copy(), call=call)
        if draws is None and num_samples * as_fitted.layout.size <= MAX_KEPT_ELEMENTS:
            with seeded(seed):
                points, _ = even_sample(guide.get_posterior(), num_samples, as_fitted.family.like)
            draws = Draws(points, 1, {})
        self._record = Record(
            as_fitted,
            parameters,
            diagnostics,
            elbo_trace,
            draws,
            num_samples,
            seed,
            labels or Labels(),
            height,
        )
        self._record = self._record.anchored() if is_new else self._record
        rest_on(guide, parameters)

    @property
    def params(self) -> dict[str, Tensor]:
        """The learnt values of the model's own `pyro.param` sites, which the draws rest on."""
        return self._record.parameters.constrained()

    def get_samples(
        self,
        num_samples: int | None = None,
        *,
        group_by_chain: bool = False,
        deterministic: bool = True,
        discrete: bool = False,
        mode: int | None = None,
    ) -> dict[str, Tensor]:
        """Draws by site, deterministic sites included: all of them, or `num_samples` of them.

        `group_by_chain` adds a leading dimension of chains, of size 1 unless MCMC was used.
        `Predictive` holds every given site fixed, so for new inputs pass `deterministic=False`.
        `discrete` adds the enumerated sites, drawn from their posterior, and what depends on them.
        `mode` picks one of `diagnostics.modes`, on to which its relabellings' draws are mapped.
        """
        record = self._record.of_mode(mode)
        count = record.num_samples if num_samples is None else num_samples
        check_count("num_samples", count, most=record.num_samples)
        if group_by_chain and num_samples is not None:
            raise ValueError("group_by_chain gives whole chains. Drop num_samples.")
        with record.opened() as answer:
            draws = answer.draws
            chosen = draws if draws is None or group_by_chain else draws.evenly(count)
            values = answer.values(count, chosen, deterministic, discrete)
        if group_by_chain:
            chains = draws.chains if draws else 1
            return {name: v.unflatten(0, (chains, -1)).clone() for name, v in values.items()}
        return values

    def predict(
        self,
        *args: Any,
        model_kwargs: Mapping[str, Any] | None = None,
        num_samples: int | None = None,
        redraw: Sequence[str] | None = None,
        extend: Sequence[str] | None = None,
    ) -> dict[str, Tensor]:
        """The model's other sites at these arguments, in the shapes of Pyro's `Predictive`.

        Latents keep their fitted draws, and enumerated ones come from their posterior.

        :param redraw: latent sites to draw afresh given the rest, as for new groups.
        :param extend: latent sites that have grown. They keep their fitted elements, and the
            further ones are drawn given those, as for added groups or a forecast.
        """
        record = self._record
        count = record.num_samples if num_samples is None else num_samples
        check_count("num_samples", count, most=record.num_samples)
        program = Program(self.guide.model, args, checked_kwargs(model_kwargs))
        with record.opened() as answer, naming_arguments(program):
            predictor = Predictor(answer.fitted.readout, program, redraw, extend)
            batches = answer.batches(count, answer.draws and answer.draws.evenly(count))
            return joined((predictor(points) for points, _ in batches), count)

    def refit(self, *args: Any, **options: Any) -> "FitResult":
        """Fit the same model at other arguments, starting from this fit. The check is a full one.

        It takes the options of `fit`. The guide's options, `num_samples` and `seed` are this
        fit's unless given; none of the model's arguments carries over, so repeat `model_kwargs`.
        """
        return cast(FitResult, fitters["refit"](self._record, args, options))

    def resume(
        self,
        *,
        effort: float = 4.0,
        target_accept_prob: float | None = None,
        num_samples: int | None = None,
        seed: int | None = None,
        progress: bool = True,
        max_seconds: float | None = None,
    ) -> "FitResult":
        """Go on from where the fit stopped, and give a new result. This one stays as it is.

        Chains go on from their last draws, by NUTS. Its own earlier draws are kept if they are
        sound. A fit that had no chains, or several modes, starts afresh with the larger budget.

        :param effort: the most work that it may do, as a multiple of `fit`'s.
        :param target_accept_prob: NUTS aims at 0.85. A higher one gives shorter steps.
        :param num_samples: this result's unless given.
        :param seed: the one after this result's unless given.
        """
        settings = num_samples, seed, max_seconds, progress
        return cast(
            FitResult, fitters["resume"](self._record, effort, target_accept_prob, *settings)
        )

    def loo(
        self,
        *,
        log_likelihood: Sequence[str] | None = None,
        max_refits: int = 20,
        max_seconds: float | None = None,
        progress: bool = True,
    ) -> Any:
        """Leave-one-out cross-validation, as the `ELPDData` that `arviz.compare` takes.

        There is one term for each row of the data's plate. Latents that belong to one row are
        integrated out, and a row whose Pareto k is still too high is refitted.

        :param log_likelihood: the sites that are data, factors included; the observed ones if None.
        :param max_refits: a warning names any rows that are left beyond this many.
        :param max_seconds: for each refit.
        """
        return fitters["loo"](self._record, log_likelihood, (max_refits, max_seconds), progress)

    def kfold(
        self,
        folds: int = 10,
        groups: Any = None,
        *,
        log_likelihood: Sequence[str] | None = None,
        max_refits: int = 20,
        max_seconds: float | None = None,
        seed: int = 0,
        progress: bool = True,
    ) -> Any:
        """K-fold cross-validation by masking rows, as the `ELPDData` that `arviz.compare` takes.

        :param groups: a label for each row. Each group is left out whole; with no more groups than
            `folds`, alone. For rows in several plates, a dict of them by plate.
        :param log_likelihood: as in `loo`.
        :param max_refits: the most further fits, for rows that a fold's draws predict too roughly.
        :param max_seconds: for each fit.
        :param seed: of the split alone, so that models with the same rows get the same folds.
        """
        settings = log_likelihood, (max_refits, max_seconds), seed, progress
        return fitters["kfold"](self._record, folds, groups, *settings)

    def summary(
        self, prob: float = 0.9, *, sites: Sequence[str] | None = None, mode: int | None = None
    ) -> Summary:
        """A table and the verdict, as text; its `table` is a DataFrame with every row.

        `mcse` is the Monte Carlo error of the mean, and `ess` the effective draws behind it.

        :param sites: the latent sites and the deterministic ones of up to 20 entries, if None.
        """
        if not isinstance(prob, Real) or not 0 < prob < 1:
            hint = " Name sites by sites=." * isinstance(prob, str | list)
            raise ValueError(f"prob must lie between 0 and 1; got {prob!r}.{hint}")
        approximation = self._record.approximation
        closing = structure_lines(approximation.layout, approximation.family)
        closing += mode_lines(self.diagnostics.modes, mode) + attempt_lines(
            self.diagnostics.attempts
        )
        with self._record.of_mode(mode).opened() as answer:
            return summarise(answer, prob, sites, [*closing, self.diagnostics.verdict])

    def to_arviz(self, *args: Any, mode: int | None = None, **options: Any) -> Any:
        """The draws for ArviZ, of one `mode` if given; takes the options of `pyro_vgc.to_arviz`."""
        part = FitResult.__new__(FitResult)
        part._record = self._record.of_mode(mode)
        return to_arviz(part, *args, **options)

    def save(self, path: str | PathLike[str], *, include_args: bool = True) -> None:
        """Write the result for `pyro_vgc.load`, with the model's arguments unless told not to."""
        storage.save(self._record, self.guide, Path(path), include_args)

    def __repr__(self) -> str:
        return f"FitResult({self._record.num_samples} draws. {self.diagnostics.verdict})"

    def _repr_html_(self) -> str:
        """Showing a result must be quick, so a large one has no table."""
        record = self._record
        if (size := record.approximation.layout.size) <= _TABULATED_SIZE:
            return self.summary(sites=[*record.approximation.layout.sites])._repr_html_()
        title = f"{record.num_samples:,} draws of {size:,} coordinates. See summary() for a table."
        return markup.block(markup.paragraphs([title, self.diagnostics.verdict]))

    def __getstate__(self) -> dict[str, Any]:
        """The constructor's arguments under the names that pickles of 0.1.0 have."""
        fields = {f"_{name}": value for name, value in vars(self._record).items()}
        as_fitted = fields.pop("_approximation")
        return fields | {
            "_as_fitted": guide_for(as_fitted),
            "_call": as_fitted.call,
            "_draws": self._record.draws and self._record.draws.compact(),
            "guide": self.guide,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        fields = {name.lstrip("_"): value for name, value in state.items()}
        fields["guide"] = fields.pop("as_fitted")
        FitResult.__init__(self, **fields)
        self.guide = state["guide"]
        rest_on(self.guide, self._record.parameters)


Source = AutoGaussianCopulaBP | FitResult


def load(
    path: str | PathLike[str],
    model: Callable[..., Any],
    *args: Any,
    model_kwargs: Mapping[str, Any] | None = None,
    **guide_options: Any,
) -> FitResult:
    """Read a result written by `FitResult.save`. Loading runs no code from the file.

    The model's arguments are needed only if the file lacks them, and `guide_options` only for
    what a file cannot hold: functions, and distribution classes that are not Pyro's.
    """
    call = args, checked_kwargs(model_kwargs)
    result = FitResult.__new__(FitResult)
    result._record, result.guide = storage.restore(Path(path), model, call, guide_options)
    result._record = result._record.anchored()
    result.diagnostics, result.elbo_trace = result._record.diagnostics, result._record.elbo_trace
    rest_on(result.guide, result._record.parameters)
    return result


def to_arviz(
    source: Source,
    *args: Any,
    model_kwargs: Mapping[str, Any] | None = None,
    num_samples: int | None = None,
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, Sequence[str | None]] | None = None,
    discrete: bool = False,
    log_likelihood: bool | Sequence[str] = True,
    posterior_predictive: bool = False,
    prior: bool = False,
    predictions: bool = False,
    redraw: Sequence[str] | None = None,
    extend: Sequence[str] | None = None,
    drop_masked: bool | None = None,
    seed: int | None = None,
) -> Any:
    """A guide or a result as an `InferenceData` (ArviZ 0.23) or a `DataTree` (ArviZ 1.x).

    Plates name the dimensions. A slash in a name becomes a dot, and a name that is already taken
    gains an underscore; each variable's `site` attribute has the original. Empty sites are left
    out. `sample_stats` holds log p as `lp` and log q as `log_q`, both on the model's own scale.
    The second is the guide's density, and not that of corrected draws.

    >>> import pyro, pyro.distributions as dist, pyro_vgc
    >>> def model(y):
    ...     mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    ...     with pyro.plate("rows", len(y)):
    ...         pyro.sample("y", dist.Normal(mean, 1.0), obs=y)
    >>> result = pyro_vgc.fit(model, torch.ones(3), progress=False)
    >>> to_arviz(result).log_likelihood["y"].dims
    ('chain', 'draw', 'rows')

    :param args: the model's arguments; those that it was fitted with unless given.
    :param num_samples: 4,000 for a guide. A result gives all its own draws, or this many of them.
    :param coords: labels by dimension, besides those given to `fit`.
    :param dims: names of dimensions by site, where None keeps the default.
    :param discrete: whether to add the enumerated sites, drawn from their posterior.
    :param log_likelihood: whether to add the pointwise log likelihood, which `arviz.loo` needs; or
        the sites to add it for, among which may be factors.
    :param posterior_predictive: whether to add a replicate of the data for each draw.
    :param prior: whether to add the groups `prior`, `prior_predictive` and `log_prior`.
    :param predictions: whether the arguments are new inputs, for a group `predictions`. The other
        groups are then the fit's own.
    :param redraw: as in `FitResult.predict`, for held-out groups. An empty list says that the data
        are of the fitted groups.
    :param extend: as in `FitResult.predict`.
    :param drop_masked: whether the data and their replicates lose their masked rows, as the log
        likelihood does. None keeps them, and warns if there are replicates.
    :param seed: None uses torch's generator for a guide, and a result's own seed.
    """
    contents = discrete, log_likelihood, posterior_predictive, prior, predictions
    (request := Request(num_samples, coords, dims, *contents, redraw, extend, drop_masked)).check()
    approximation, kwargs = approximation_in(source), checked_kwargs(model_kwargs)
    if request.needs_predictor:
        call = (args, kwargs) if args or kwargs else approximation.call or ((), {})
        program = Program(approximation.model, *call)
        with answer_of(source, (), None, seed) as answer, naming_arguments(program):
            return export(answer, request, program)
    with answer_of(source, args, kwargs, seed) as answer:
        if (args or kwargs) and _has_other_data(approximation, readout := answer.fitted.readout):
            check_new_data(readout.visits)
            answer = replace(answer, labels=answer.labels.only_of(approximation.layout.sites))
            if (log_likelihood or posterior_predictive) and (effects := effects_in(readout)):
                warn_caller(
                    f"these are other data than the fit's, and they are paired with the fitted "
                    f"values of {effects}. For new groups, pass redraw={effects}; for more data on "
                    "the fitted groups, redraw=[]."
                )
        return export(answer, request)


def _has_other_data(approximation: Approximation, readout: Readout) -> bool:
    if approximation.call is None or approximation.has_seen_other_data:
        return False
    with suppress(*MODEL_FAILURES, TypeError), aside():  # a first call may no longer run
        return has_other_data(approximation.bound().readout, readout)
    return True


def labels_in(source: Source) -> Labels:
    return source._record.labels if isinstance(source, FitResult) else Labels()


def approximation_in(source: Source) -> Approximation:
    """A guide's as it stands, or a result's as it was fitted."""
    if not isinstance(source, Source):
        raise TypeError(
            "the first argument must be an AutoGaussianCopulaBP or the result of fit; got "
            f"{type(source).__name__}."
        )
    return (
        source._record.approximation if isinstance(source, FitResult) else approximation_of(source)
    )


@contextmanager
def answer_of(
    source: Source, args: Sequence[Any], model_kwargs: Mapping[str, Any] | None, seed: int | None
) -> Iterator[Answer]:
    """With no arguments, the model gets those that it was fitted with."""
    kwargs, seed = checked_kwargs(model_kwargs), None if seed is None else checked_seed(seed)
    if isinstance(source, FitResult):
        with source._record.opened(args, kwargs) as answer, seeded(seed):
            yield answer
    else:
        approximation = approximation_in(source)
        with guarded(), as_learnt(source), seeded(seed), torch.no_grad():
            yield Answer(approximation.bound(args, kwargs))
