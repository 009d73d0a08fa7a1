"""What each of the export's groups holds, and how it is read from a batch of draws."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from ..arguments import warn_caller
from ..model import density, pointwise
from ..model.prediction import Predictor
from ..model.program import Program, Visit, has_hidden_latents
from ..model.ranges import with_walls
from ..model.readout import Readout, replicate
from ..model.validation import check_new_data
from ..randomness import aside

# More than this would surprise someone who only wanted the draws.
_MAX_LOG_LIKELIHOOD_BYTES = 2**30

Groups = dict[str, dict[str, Tensor]]


class Plan(NamedTuple):
    """`visits` are of one run of `program`, and `examples` has one value of each exported site."""

    program: Program
    visits: Mapping[str, Visit]
    examples: Mapping[str, Tensor]
    read: Callable[[Tensor], Groups]
    # In bytes, for each draw.
    size: int
    observed: Mapping[str, Tensor] = {}
    scored: Sequence[str] = ()
    # The latents that have their fitted values, and the others. Both are empty if `is_fitted`.
    kept: Collection[str] = ()
    drawn: Collection[str] = ()
    is_fitted: bool = False

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: tuple(v.shape) for name, v in self.examples.items() if v.numel()}


def as_fitted(
    readout: Readout, discrete: bool, wanted: Any, replicates: bool, prior: bool, count: int
) -> Plan:
    """At the arguments that the readout has."""
    scored = _scored_sites(readout, readout.visits, wanted, count)
    if replicates:
        _check_predictive(readout, readout.visits)

    def read(points: Tensor) -> Groups:
        states = readout.states(points) if discrete or replicates or prior else {}
        terms = readout.map(lambda run: _log_prior(run, scored), points, states) if prior else {}
        return {
            "posterior": readout.values(points, states=states if discrete else None),
            "log_likelihood": pointwise.log_likelihood(readout, scored, points),
            "posterior_predictive": readout.predictive(points, states) if replicates else {},
            "log_prior": terms,
        }

    with aside():
        states = readout.states(readout.example[None]) if discrete else None
        values = {n: v[0] for n, v in readout.values(readout.example[None], states=states).items()}
    plan = _plan(readout, readout.program, readout.visits, values, read, scored, replicates, prior)
    return plan._replace(is_fitted=True)


def with_new_latents(
    readout: Readout,
    program: Program,
    redraw: Any,
    extend: Any,
    wanted: Any,
    replicates: bool,
    prior: bool,
    count: int,
) -> Plan:
    """At other data, which say nothing of the latents that are drawn for them."""
    listed = (
        [wanted] if isinstance(wanted, str) else wanted if isinstance(wanted, list | tuple) else []
    )
    predictor = Predictor(readout, program, redraw, extend, scored=listed)
    trial = {name: visit for name, visit in predictor.trial.items() if not visit.is_hidden}
    check_new_data(trial)
    scored = _scored_sites(readout, trial, wanted, count, is_fitted=False)
    shown = [n for n, visit in trial.items() if visit.role not in ("observed", "factor")]
    data = [name for name, visit in trial.items() if visit.role == "observed"]
    if replicates:
        _check_predictive(readout, trial)

    def groups(run: Mapping[str, Visit]) -> Groups:
        return {
            "posterior": {name: in_order(run[name]) for name in shown},
            "log_likelihood": {
                n: with_walls(density.log_prob(run[n]), run[n]).to(like) for n in scored
            },
            "posterior_predictive": {name: replicate(run[name]) for name in data if replicates},
            "log_prior": _log_prior(run, scored) if prior else {},
        }

    like, values = readout.example, {name: in_order(trial[name]) for name in shown}
    read = by_group(predictor, groups)
    plan = _plan(readout, predictor.program, trial, values, read, scored, replicates, prior)
    return plan._replace(kept=predictor.whole, drawn=predictor.fresh)


def as_predicted(predictor: Predictor) -> Plan:
    trial = predictor.trial
    names = [n for n in predictor.reported if trial[n].role not in ("observed", "factor")]
    if not names:
        raise ValueError(
            "predictions=True has nothing to predict. Pass the new inputs, with None for the data."
        )
    if given := pointwise.observed(trial):
        warn_caller(
            f"the predictions leave out {given}, whose data are among the arguments. Pass None "
            "for the data that are to be predicted."
        )
    read = by_group(predictor, lambda run: {"predictions": {n: in_order(run[n]) for n in names}})
    values = {name: in_order(trial[name]) for name in names}
    size = sum(value.nbytes for value in values.values())
    return Plan(
        predictor.program, trial, values, read, size, {}, (), predictor.whole, predictor.fresh
    )


def in_order(visit: Visit) -> Tensor:
    """As in `get_samples`, a latent has its rows in their own order."""
    is_latent = visit.role in ("latent", "enumerated")
    return visit.in_row_order(visit.value, len(visit.fn.event_shape)) if is_latent else visit.value


def by_group(
    predictor: Predictor, groups: Callable[[Mapping[str, Visit]], Groups], strict: bool = True
) -> Callable[[Tensor], Groups]:
    def flat(run: Mapping[str, Visit]) -> dict[str, Tensor]:
        return {f"{g}:{n}": value for g, own in groups(run).items() for n, value in own.items()}

    def read(points: Tensor) -> Groups:
        found: Groups = {}
        for key, value in predictor.map(flat, points, strict).items():
            group, _, name = key.partition(":")
            found.setdefault(group, {})[name] = value
        return found

    return read


def _plan(
    readout: Readout,
    program: Program,
    visits: Mapping[str, Visit],
    values: dict[str, Tensor],
    read: Callable[[Tensor], Groups],
    scored: Sequence[str],
    replicates: bool,
    prior: bool,
) -> Plan:
    observed = {name: readout.narrowed(visits[name].value) for name in pointwise.observed(visits)}
    factors = [*scored, *(pointwise.factors(visits) if prior else ())]
    terms = {name: density.log_prob(visits[name]) for name in factors if name not in observed}
    examples = values | terms | observed
    size = sum(value.nbytes for value in (values | terms).values())
    size += sum(value.nbytes for value in observed.values()) * (replicates + bool(scored))
    return Plan(program, visits, examples, read, size, observed, scored)


def _log_prior(run: Mapping[str, Visit], scored: Sequence[str]) -> dict[str, Tensor]:
    """A factor that is not listed as data counts as a prior."""
    found = {}
    for name, visit in run.items():
        if visit.role in ("latent", "factor") and name not in scored and not visit.is_hidden:
            terms = density.log_prob(visit) * (visit.message["scale"] / visit.plate_scale)
            found[name] = visit.in_row_order(terms, 0) if visit.role == "latent" else terms
    return found


def _scored_sites(
    readout: Readout, visits: Mapping[str, Visit], wanted: Any, count: int, is_fitted: bool = True
) -> list[str]:
    """Those that get a log likelihood. A warning says what is left out, and why."""
    names, factors = pointwise.listed_data(visits, wanted)

    def leave_out(why: str) -> None:
        warn_caller(
            f"the pointwise log likelihood {why}, or pass log_likelihood=False to silence this."
        )

    terms = [density.log_prob(visits[name]) for name in names]
    size = count * readout.example.element_size() * sum(term.numel() for term in terms)
    if size > _MAX_LOG_LIKELIHOOD_BYTES:
        why = f"is left out, as it would take {size / 2**30:.3g} GiB. Lower num_samples to get it"
    elif names and is_fitted and readout.picks_its_own_rows:
        why = "is left out, as the model draws its own minibatch. Run it on all rows to get it"
    elif names and has_hidden_latents(readout.visits):
        why = (
            f"of {names} is left out, as it depends on sites that the guide does not draw. Use a "
            "guide of the whole model to get it"
        )
    else:
        if factors:
            leave_out(pointwise.about_factors(names, factors))
        if split := [n for n in names if is_fitted and pointwise.is_masked_by_states(readout, n)]:
            leave_out(
                f"of {split} is left out, as an enumerated site masks it. Observe each row at one "
                "site, with MaskedMixture or torch.where, to get it"
            )
        return [name for name in names if name not in split]
    leave_out(why)
    return []


def _check_predictive(readout: Readout, visits: Mapping[str, Visit]) -> None:
    if not pointwise.observed(visits):
        raise ValueError(
            "posterior_predictive=True replicates observed sites, and the model has none. Pass "
            "its data as arguments."
        )
    if readout.picks_its_own_rows:
        raise ValueError(
            "posterior_predictive=True needs the same rows in every run, and the model draws its "
            "own minibatch. Pass arguments that run it on all rows."
        )
