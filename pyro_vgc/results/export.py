"""An answer as ArviZ's groups."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from torch import Tensor

from ..arguments import check_choice, check_count, warn_caller
from ..arviz_compat import from_groups
from ..memory import check_room
from ..model import pointwise
from ..model.prediction import Predictor
from ..model.program import Program, skips_rows
from ..model.readout import Readout
from ..randomness import aside
from ..sampling.draws import Draws
from . import priors
from .groups import Groups, Plan, as_fitted, as_predicted, with_new_latents
from .labels import Labels
from .naming import SAMPLE_DIMS, Naming, check_dicts
from .record import Answer

# In nats: what summing out the states leaves of a masked element.
_NIL = 1e-9
# A model of more numbers gains from a tape, which is audited at the extremes of so many draws.
_TAPED, _AUDITED = 5000, 32
_POINTWISE = "log_likelihood", "log_prior"
_REPLICATES = "posterior_predictive", "prior_predictive"
_DESCRIPTIONS = {
    "lp": "log joint density of the model, on its own scale",
    "log_q": "log density of the variational guide at each draw",
}
_CORRECTED = ". The draws were corrected and do not follow the guide, so do not weigh them by it"


class Request(NamedTuple):
    """The options of `to_arviz`."""

    num_samples: int | None
    coords: Mapping[str, Any] | None
    dims: Mapping[str, Sequence[str | None]] | None
    discrete: bool
    log_likelihood: bool | Sequence[str]
    posterior_predictive: bool
    prior: bool
    predictions: bool
    redraw: Sequence[str] | None
    extend: Sequence[str] | None
    drop_masked: bool | None

    def check(self) -> None:
        if isinstance(self.predictions, tuple | list | dict):
            raise ValueError("pass new inputs as arguments: to_arviz(*inputs, predictions=True).")
        for name in ("discrete", "posterior_predictive", "prior", "predictions"):
            check_choice(name, getattr(self, name), (True, False))
        check_choice("drop_masked", self.drop_masked, (True, False, None))
        check_dicts(dims=self.dims, coords=self.coords)

    @property
    def needs_predictor(self) -> bool:
        return self.predictions or self.redraw is not None or self.extend is not None


def export(answer: Answer, request: Request, program: Program | None = None) -> Any:
    """`program` has the arguments at which the fitted latents are kept, redrawn or extended."""
    readout, draws, count = answer.fitted.readout, answer.draws, answer.count
    if request.num_samples is not None:
        most = count if answer.diagnostics else math.inf
        check_count("num_samples", request.num_samples, most=most)
        count = int(request.num_samples)
    if draws is not None:
        draws = draws.thinned(count)
        count = len(draws.points)
    plans = _plans(readout, request, program, count)
    main, namings = plans[0], _namings(plans, request, answer.labels)
    size = sum(plan.size for plan in plans) * (1 + request.prior)
    check_room(count * size, f"an export of {count:,} draws", "Lower num_samples")
    arrays = _collect(answer, count, draws, plans, _statistics(answer, draws, main.is_fitted))
    if request.prior:
        drawn = priors.drawn(readout, main, count, answer.fitted.chunk)
        arrays |= {g: {n: _numpy(v)[None] for n, v in own.items()} for g, own in drawn.items()}

    figures, naming = arrays.pop("sample_stats", {}), namings[0]
    groups = {
        group: namings[-(group == "predictions")].dataset(
            found, has_draws=True, is_pointwise=group in _POINTWISE
        )
        for group, found in arrays.items()
    }
    # Copies, so that editing the export cannot change the user's data.
    data = {n: _numpy(value).copy() for n, value in main.observed.items() if value.numel()}
    groups["observed_data"] = naming.dataset(data, has_draws=False)
    groups |= _without_masked(groups, main, naming, request.drop_masked)
    groups["sample_stats"] = xr.Dataset(
        {name: (SAMPLE_DIMS, v, _described(name, answer)) for name, v in figures.items()},
        {name: groups["posterior"][name] for name in SAMPLE_DIMS},
    )
    return from_groups({n: g for n, g in groups.items() if g.data_vars}, _attributes(answer))


def _plans(readout: Readout, request: Request, program: Program | None, count: int) -> list[Plan]:
    wanted = request.log_likelihood, request.posterior_predictive, request.prior, count
    if program is None:
        return [as_fitted(readout, request.discrete, *wanted)]
    if not request.predictions:
        return [with_new_latents(readout, program, request.redraw, request.extend, *wanted)]
    predictor = Predictor(readout, program, request.redraw, request.extend)
    return [as_fitted(readout, request.discrete, *wanted), as_predicted(predictor)]


def _namings(plans: Sequence[Plan], request: Request, labels: Labels) -> list[Naming]:
    """Given labels are the last plan's, and the first's too where it has the same latents."""
    dims, coords = request.dims or {}, request.coords or {}
    *first, last = plans
    inherited = labels if last.is_fitted else labels.only_of(last.kept, last.drawn)
    if not first:
        return [Naming(last.visits, last.shapes, dims, coords, inherited)]
    own = {site: names for site, names in dims.items() if site in last.shapes}
    new = Naming(last.visits, last.shapes, own, None, inherited)
    own = {
        site: names for site, names in dims.items() if site in first[0].shapes or site not in own
    }
    old = Naming(first[0].visits, first[0].shapes, own, None, labels)
    shared = {d for site in last.kept for d in old.dims.get(site, ())}
    new.label({d: levels for d, levels in coords.items() if new.knows(d)})
    old.label({d: levels for d, levels in coords.items() if d in shared or not new.knows(d)})
    return [old, new]


def _numpy(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def _without_masked(
    groups: Mapping[str, xr.Dataset], plan: Plan, naming: Naming, drop: bool | None
) -> dict[str, xr.Dataset]:
    """Masked elements are no data points. What is left of a site runs over one dimension."""
    visits, terms = plan.visits, groups.get("log_likelihood", xr.Dataset())
    shown = pointwise.data_points({name: visits[name] for name in (*plan.observed, *plan.scored)})
    is_data = {naming.variables[n]: _numpy(own) for n, own in shown.items() if own.numel()}
    masked = {name: own for name, own in is_data.items() if not own.all()}
    for name in masked.keys() & set(terms):  # a mask may move with the latents
        masked[name] = masked[name] | (np.abs(terms[name].values) > _NIL).any((0, 1))
    masked = {name: own for name, own in masked.items() if not own.all()}
    if drop is None and (
        found := [n for g in _REPLICATES for n in masked if n in groups.get(g, ())]
    ):
        warn_caller(
            f"site {found[0]!r} has masked rows, which observed_data and the replicates keep. Pass "
            "drop_masked=True for predictive checks, or drop_masked=False to silence this."
        )
    cut = ("log_likelihood", *(("observed_data", *_REPLICATES) if drop else ()))
    return {
        group: xr.Dataset(
            {
                name: naming.selected(variable, masked[name]) if name in masked else variable
                for name, variable in groups[group].data_vars.items()
                if name not in masked or masked[name].any()
            }
        )
        for group in cut
        if group in groups
    }


_Statistics = Callable[[Tensor, Tensor | None, slice], dict[str, Tensor]]


def _statistics(answer: Answer, draws: Draws | None, is_fitted: bool) -> _Statistics:
    """From some points, any log q that came with them, and their place among the draws."""
    fitted = answer.fitted
    log_joint = None
    if is_fitted and fitted.readout.has_log_joint:
        size = sum(visit.value.numel() for visit in fitted.readout.visits.values())
        with aside():
            few = (
                draws.evenly(_AUDITED).whole(fitted.distribution)
                if draws
                else fitted.draw(_AUDITED)
            )
            log_joint = fitted.readout.log_joint(few if size > _TAPED else None)

    def statistics(points: Tensor, log_q: Tensor | None, rows: slice) -> dict[str, Tensor]:
        found = {name: v[rows] for name, v in draws.statistics.items()} if draws else {}
        if is_fitted and (log_jacobian := _log_jacobian(fitted.readout, points)) is not None:
            if "log_q" not in found:  # another kind of guide brings its own
                log_q = fitted.distribution.log_prob(points) if log_q is None else log_q
                found["log_q"] = log_q - log_jacobian
            if log_joint is not None:
                found["lp"] = log_joint(points) - log_jacobian
        return found

    return statistics


def _described(statistic: str, answer: Answer) -> dict[str, str]:
    if statistic not in _DESCRIPTIONS:
        return {}
    is_corrected = statistic == "log_q" and answer.correction is not None
    return {"description": _DESCRIPTIONS[statistic] + _CORRECTED * is_corrected}


def _collect(
    answer: Answer, count: int, draws: Draws | None, plans: Sequence[Plan], statistics: _Statistics
) -> dict[str, dict[str, np.ndarray]]:
    """Arrays (chains, draws, ...) by group and name, filled in place to bound the memory."""
    arrays: dict[str, dict[str, np.ndarray]] = defaultdict(dict)
    start = 0
    for points, log_q in answer.batches(count, draws):
        rows, start = slice(start, start + len(points)), start + len(points)
        found: Groups = {g: own for plan in plans for g, own in plan.read(points).items()}
        for group, pieces in (found | {"sample_stats": statistics(points, log_q, rows)}).items():
            for name, tensor in pieces.items():
                if tensor.numel():
                    piece = _numpy(tensor)
                    if name not in arrays[group]:
                        arrays[group][name] = np.empty((count, *piece.shape[1:]), piece.dtype)
                    arrays[group][name][rows] = piece
    chains = draws.chains if draws else 1
    return {
        group: {name: a.reshape(chains, -1, *a.shape[1:]) for name, a in by_name.items()}
        for group, by_name in arrays.items()
    }


def _log_jacobian(readout: Readout, points: Tensor) -> Tensor | None:
    """Of all coordinates; None if it cannot be had, as from a run on a minibatch."""
    sites = readout.layout.sites
    supports = [readout.fixed_support(site) for site in sites.values()]
    if any(support is None for support in supports):
        is_whole = not skips_rows({name: readout.visits[name] for name in sites})
        return readout.log_jacobian(points) if is_whole else None
    total = points.new_zeros(len(points))
    for support, free in zip(supports, readout.layout.split(points).values(), strict=True):
        if support and support.kind != "real" and free.numel():
            total = total + support.constrain(free)[1].reshape(len(points), -1).sum(-1)
    return total


def _attributes(answer: Answer) -> dict[str, Any]:
    """Strings and numbers only: NetCDF has no None, booleans or empty lists."""
    attributes: dict[str, Any] = {
        "inference_library": "pyro_vgc",
        "inference_method": "variational",
        "correction": "none",
    }
    figures = dict(vars(answer.diagnostics)) if answer.diagnostics else {}
    if len(modes := figures.pop("modes", ())) > 1:
        attributes["mode_shares"] = np.array([mode.share for mode in modes])
    for name, value in figures.items():
        if isinstance(value, tuple | list):
            value = "; ".join(map(str, value)) or None
        if value is not None:
            attributes[name] = int(value) if isinstance(value, bool) else value
    return attributes
