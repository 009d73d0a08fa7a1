"""The exact posterior of the enumerated sites, given the data and the continuous latents."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import torch
from pyro.ops import packed
from torch import Tensor

from ..family.normal import widest_dtype
from .enumeration import Factors, log_terms, named, packed_sum, sum_out, visit_enumerating
from .layout import Layout
from .program import Program, Visit

# A finite stand-in for log 0, which can be taken away again without losing the other terms.
_IMPOSSIBLE = -1e8


def finite_terms(visits: Mapping[str, Visit]) -> dict[str, Tensor]:
    return {
        name: terms.to(widest_dtype(terms.device)).nan_to_num(torch.nan, torch.inf, _IMPOSSIBLE)
        for name, terms in log_terms(visits).items()
    }


def draw_states(visits: Mapping[str, Visit], terms: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """One joint draw of the enumerated sites of a run: the steps of elimination, backwards."""
    factors, chosen = Factors(visits, terms), dict[str, Any]()
    for symbol, joint in reversed(factors.eliminate()[1]):
        joint = _at(joint, chosen)
        gumbel = -(-torch.rand(joint.shape, dtype=joint.dtype, device=joint.device).log()).log()
        dims = joint._pyro_dims
        chosen[symbol] = named(
            (joint + gumbel).argmax(dims.index(symbol)), dims.replace(symbol, "")
        )
    states = {}
    for name, visit in visits.items():
        if visit.role == "enumerated":
            support = _support(visit)
            only = named(torch.zeros((), dtype=torch.long, device=support.device), "")
            index = factors.unpacked(name, chosen.get(factors.symbol_of(name), only))
            states[name] = support.index_select(0, index.reshape(-1)).view(
                index.shape + support.shape[1:]
            )
    return states


def _support(visit: Visit) -> Tensor:
    support: Tensor = visit.fn.enumerate_support(expand=False)
    return support.reshape(-1, *visit.fn.event_shape)


def _at(term: Any, chosen: Mapping[str, Any]) -> Any:
    for symbol in term._pyro_dims:
        if symbol in chosen:
            term = packed.gather(term, chosen[symbol], symbol)
    return term


def held_out_log_prob(
    visits: Mapping[str, Visit], names: Iterable[str], masks: Mapping[str, Tensor] = {}
) -> dict[str, Tensor]:
    """log p(yᵢ | the other data, the continuous latents), for each element of these sites.

    That is 1 / E[1 / p(yᵢ | states)] under the states' posterior. Where each row has a state of its
    own it is the mixture's density; where rows share states, it is still what LOO must weigh by.
    Elements that `masks` leave out inform no state, and get E[p(yᵢ | states)].
    """
    whole = Factors(visits, terms := finite_terms(visits))
    shown = {name: terms[name].where(mask, 0.0) for name, mask in masks.items()}
    factors = Factors(visits, terms | shown) if masks else whole
    buckets = factors.eliminate()[1]
    steps, beliefs = {b.symbol: step for step, b in enumerate(buckets)}, dict[str, Any]()

    def posterior(symbols: set[str]) -> Any:
        """The first of them to be summed out had all the others in its bucket."""
        belief = beliefs[min(symbols, key=steps.__getitem__)]
        return sum_out(belief, sorted(factors.states_in(belief) - symbols))

    for symbol, joint in reversed(buckets):
        given = named(joint.log_softmax(joint._pyro_dims.index(symbol)), joint._pyro_dims)
        others = factors.states_in(joint) - {symbol}
        beliefs[symbol] = packed_sum([given, posterior(others)]) if others else given
    found = {}
    for name in names:
        term = whole.packed[name]
        if own := factors.states_in(term):
            inverse = sum_out(packed_sum([posterior(own), packed.neg(term)]), sorted(own))
            found[name] = -factors.unpacked(name, inverse)
            if name in masks:
                mean = sum_out(packed_sum([posterior(own), term]), sorted(own))
                found[name] = found[name].where(masks[name], factors.unpacked(name, mean))
        else:
            found[name] = terms[name]
    return found


def log_prob_by_plate(
    visits: Mapping[str, Visit], sites: Sequence[str], plates: Collection[tuple[str, int]]
) -> list[Tensor]:
    """Scaled terms whose sum over all else is the joint density of these sites in these plates."""
    factors = Factors(visits, terms := finite_terms(visits))
    states = {name: factors.states_in(term) for name, term in factors.packed.items()}
    found = [terms[name] * visits[name].message["scale"] for name in sites if not states[name]]
    if not (linked := [name for name in sites if states[name]]):
        return found
    inside = [name for name in terms if states[name] and visits[name].plates >= set(plates)]
    own = set[str]().union(*(states[name] for name in inside))
    if any(states[name] & own for name in terms if name not in inside):
        raise ValueError(
            f"the rows cannot be told apart, because the sites {list(sites)[:5]} describe each "
            "together and share an enumerated site with other rows. Observe a row at one site."
        )
    frames = {frame.name: frame.dim for name in inside for frame in visits[name].frames}
    for sign in (1, -1):  # with the data, less without
        part = Factors(visits, {n: terms[n] * (sign > 0 or n not in sites) for n in inside})
        dims = {part.trace.plate_to_symbol[name]: dim for name, dim in frames.items()}
        scale = sign * visits[linked[0]].message["scale"]
        found += [scale * packed.unpack(t, dims) for t in part.eliminate(dict(plates))[0]]
    return found


@torch.no_grad()
def check_enumerable(layout: Layout, program: Program, point: Tensor) -> None:
    """A sum or a reshape over all of a site's values at once gives another model's density."""
    wide = visit_enumerating(layout, program, point)
    factors = Factors(wide, terms := finite_terms(wide))
    drawn = [
        draw_states(wide, {n: torch.zeros_like(t) for n, t in terms.items()}) for _ in range(2)
    ]
    ends = [{n: _support(wide[n])[k].expand_as(v) for n, v in drawn[0].items()} for k in (0, -1)]
    for states in drawn + ends:
        plain, chosen = finite_terms(layout.visit(program, point, states=states)), {}
        for name, value in states.items():
            support = _support(wide[name])
            options = support.reshape(len(support), -1)
            flat = value.reshape(*value.shape[: value.dim() - support.dim() + 1], 1, -1)
            index = (flat == options).all(-1).long().argmax(-1)
            symbols = wide[name].message["infer"]["_dim_to_symbol"]
            chosen[factors.symbol_of(name)] = packed.pack(index, symbols)
        for name, term in factors.packed.items():
            found, true = _at(term, chosen).sum(), plain[name].sum()
            if found > _IMPOSSIBLE / 2 and not found.isclose(true, 1e-3, 1e-3, equal_nan=True):
                raise ValueError(
                    f"site {name!r} has another density under enumeration than for single values "
                    f"of {sorted(layout.enumerated)[:3]}. Index with pyro.ops.indexing.Vindex, "
                    "count dimensions from the right, and do not sum over the plate of an "
                    "enumerated site."
                )
