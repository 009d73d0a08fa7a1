"""An answer as ArviZ's groups."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from ..arguments import check_choice, check_count, warn_caller
from ..arviz_compat import from_groups
from ..memory import check_room
from ..model import density, pointwise
from ..model.program import has_hidden_latents, skips_rows
from ..model.readout import Readout
from ..randomness import aside, seeded
from ..sampling.draws import Draws
from .naming import SAMPLE_DIMS, Naming
from .record import Answer

# More than this would surprise someone who only wanted the draws.
_MAX_LOG_LIKELIHOOD_BYTES = 2**30

# In nats: what summing out the states leaves of a masked element.
_NIL = 1e-9

_Reader = Callable[[Tensor], dict[str, dict[str, Tensor]]]


class Contents(NamedTuple):
    discrete: bool
    log_likelihood: bool | Sequence[str]
    posterior_predictive: bool


def export(
    answer: Answer,
    num_samples: int | None,
    coords: Mapping[str, Any] | None,
    dims: Mapping[str, Sequence[str | None]] | None,
    contents: Contents,
) -> Any:
    discrete, log_likelihood, posterior_predictive = contents
    check_choice("discrete", discrete, (True, False))
    check_choice("posterior_predictive", posterior_predictive, (True, False))
    readout, draws, count = answer.fitted.readout, answer.draws, answer.count
    if num_samples is not None:
        check_count("num_samples", num_samples, most=count if answer.diagnostics else math.inf)
        count = int(num_samples)
    if draws is not None:
        draws = draws.thinned(count)
        count = len(draws.points)

    observed = {name: readout.narrowed(visit.value) for name, visit in readout.observed.items()}
    scored = _scored_sites(readout, log_likelihood, count)
    if posterior_predictive:
        _check_predictive(readout)

    def read(points: Tensor) -> dict[str, dict[str, Tensor]]:
        states = readout.states(points) if discrete or posterior_predictive else {}
        return {
            "posterior": readout.values(points, states=states if discrete else None),
            "log_likelihood": pointwise.log_likelihood(readout, scored, points),
            "posterior_predictive": readout.predictive(points, states)
            if posterior_predictive
            else {},
        }

    with aside():
        states = readout.states(readout.example[None]) if discrete else None
        examples = {
            n: v[0] for n, v in readout.values(readout.example[None], states=states).items()
        }
    examples |= {name: density.log_prob(readout.visits[name]) for name in scored} | observed
    shapes = {name: tuple(value.shape) for name, value in examples.items() if value.numel()}
    naming = Naming(readout, shapes, dims, coords)
    size = sum(value.nbytes for name, value in examples.items() if name not in observed)
    size += sum(value.nbytes for value in observed.values()) * (posterior_predictive + bool(scored))
    check_room(count * size, f"an export of {count:,} draws", "Lower num_samples")
    arrays = _collect(answer, count, draws, read)

    statistics = arrays.pop("sample_stats", {})
    groups = {
        group: naming.dataset(found, has_draws=True, is_pointwise=group == "log_likelihood")
        for group, found in arrays.items()
    }
    if "log_likelihood" in groups:
        groups["log_likelihood"] = _only_data(groups["log_likelihood"], readout, naming)
    groups["sample_stats"] = xr.Dataset(
        {name: (SAMPLE_DIMS, values) for name, values in statistics.items()},
        {name: groups["posterior"][name] for name in SAMPLE_DIMS},
    )
    # Copies, so that editing the export cannot change the user's data.
    data = {n: _numpy(value).copy() for n, value in observed.items() if n in shapes}
    groups["observed_data"] = naming.dataset(data, has_draws=False)
    return from_groups({n: g for n, g in groups.items() if g.data_vars}, _attributes(answer))


def _numpy(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def _only_data(group: xr.Dataset, readout: Readout, naming: Naming) -> xr.Dataset:
    """Masked elements are no data points. What is left of a site runs over one dimension."""
    variables = {}
    for name, variable in group.data_vars.items():
        is_data = _numpy(pointwise.is_data(readout.visits[variable.attrs["site"]]))
        if not is_data.all():  # a mask may move with the latents
            is_data = is_data | (np.abs(variable.values) > _NIL).any((0, 1))
        if is_data.all():
            variables[name] = variable
        elif is_data.any():
            variables[name] = naming.selected(variable, is_data)
    return xr.Dataset(variables)


def _collect(
    answer: Answer, count: int, draws: Draws | None, read: _Reader
) -> dict[str, dict[str, np.ndarray]]:
    """Arrays (chains, draws, ...) by group and name, filled in place to bound the memory."""
    fitted, start = answer.fitted, 0
    log_joint = fitted.readout.log_joint() if fitted.readout.has_log_joint else None
    arrays: dict[str, dict[str, np.ndarray]] = defaultdict(dict)
    for points, log_q in answer.batches(count, draws):
        rows, start = slice(start, start + len(points)), start + len(points)
        found = read(points)
        statistics = {name: v[rows] for name, v in draws.statistics.items()} if draws else {}
        log_jacobian = _log_jacobian(fitted.readout, points)
        if log_jacobian is not None:
            if "log_q" not in statistics:  # another kind of guide brings its own
                log_q = fitted.distribution.log_prob(points) if log_q is None else log_q
                statistics["log_q"] = log_q - log_jacobian
            if log_joint is not None:
                statistics["lp"] = log_joint(points) - log_jacobian
        for group, pieces in (found | {"sample_stats": statistics}).items():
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
    """Of all coordinates, which a run on a minibatch does not visit; None if it cannot be had."""
    sites = readout.layout.sites
    if not skips_rows({name: readout.visits[name] for name in sites}):
        return readout.log_jacobian(points)
    total = points.new_zeros(len(points))
    for name, free in readout.layout.split(points).items():
        support = readout.fixed_support(sites[name])
        if support is None:
            return None
        if support.kind != "real" and free.numel():
            total = total + support.constrain(free)[1].reshape(len(points), -1).sum(-1)
    return total


def _picks_its_own_rows(readout: Readout) -> bool:
    """Whether two runs of the model observe different rows, so that no two draws line up."""
    if not any(visit.rows for visit in readout.observed.values()):
        return False
    with seeded(1):
        again = readout.layout.visit(readout.program, readout.example)
    return any(
        name not in again or not torch.equal(rows.indices, again[name].rows[plate].indices)
        for name, visit in readout.observed.items()
        for plate, rows in visit.rows.items()
    )


def _scored_sites(readout: Readout, wanted: bool | Sequence[str], count: int) -> list[str]:
    """Those that get a log likelihood. A warning says what is left out, and why."""
    visible = {name: visit for name, visit in readout.visits.items() if not visit.is_hidden}
    factors = [n for n, v in visible.items() if v.role == "factor" and pointwise.is_data(v).any()]
    if isinstance(wanted, str | list | tuple):
        names = [wanted] if isinstance(wanted, str) else list(wanted)
        names = [f"{n}_observed" if f"{n}_observed" in readout.observed else n for n in names]
        for name in names:
            check_choice("each of log_likelihood", name, (*readout.observed, *factors))
        factors = []
    else:
        check_choice("log_likelihood", wanted, (True, False))
        names, factors = (list(readout.observed), factors) if wanted else ([], [])

    def leave_out(why: str) -> None:
        message = (
            f"the pointwise log likelihood {why}, or pass log_likelihood=False to silence this."
        )
        warn_caller(message)

    terms = [density.log_prob(visible[name]) for name in names]
    size = count * readout.example.element_size() * sum(term.numel() for term in terms)
    if size > _MAX_LOG_LIKELIHOOD_BYTES:
        why = f"is left out, as it would take {size / 2**30:.3g} GiB. Lower num_samples to get it"
    elif names and _picks_its_own_rows(readout):
        why = "is left out, as the model draws its own minibatch. Run it on all rows to get it"
    elif names and has_hidden_latents(readout.visits):
        why = (
            f"of {names} is left out, as it depends on sites that the guide does not draw. Use a "
            "guide of the whole model to get it"
        )
    else:
        if factors:
            leave_out(
                f"of the factors {factors} is left out, as a factor may as well be a prior. List "
                f"the sites that are data, as in log_likelihood={names + factors}"
            )
        if split := [n for n in names if pointwise.is_masked_by_states(readout, n)]:
            leave_out(
                f"of {split} is left out, as an enumerated site masks it. Observe each row at one "
                "site, with MaskedMixture or torch.where, to get it"
            )
        return [name for name in names if name not in split]
    leave_out(why)
    return []


def _check_predictive(readout: Readout) -> None:
    if not readout.observed:
        raise ValueError(
            "posterior_predictive=True replicates observed sites, and the model has none. Pass "
            "its data as arguments."
        )
    if _picks_its_own_rows(readout):
        raise ValueError(
            "posterior_predictive=True needs the same rows in every run, and the model draws its "
            "own minibatch. Pass arguments that run it on all rows."
        )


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
