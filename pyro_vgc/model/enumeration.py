"""Summing out the sites marked for enumeration, in a way that `vmap` accepts."""

import math
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

import torch
from pyro.ops import packed
from pyro.ops.contract import contract_tensor_tree
from pyro.ops.rings import LogRing
from pyro.poutine import Trace
from pyro.poutine.enum_messenger import EnumMessenger
from torch import Tensor

from .density import log_prob, total
from .layout import Layout
from .program import Program, Visit, unvalidated


class _Enumerate(EnumMessenger):
    def _pyro_post_sample(self, msg: Any) -> None:
        # The parent reads only the value's shape, but through `.data`, which vmap forbids.
        if isinstance(msg["value"], Tensor):
            msg = {**msg, "value": torch.empty(()).expand(msg["value"].shape)}
        super()._pyro_post_sample(msg)


class _Ring(LogRing):
    """Eliminates sites in the order the model made them. Pyro's own kernel cannot be batched."""

    def sumproduct(self, terms: Any, dims: Any) -> Any:
        for dim in sorted(dims):
            joint = _product([term for term in terms if dim in term._pyro_dims])
            summed = joint.logsumexp(joint._pyro_dims.index(dim))
            summed._pyro_dims = joint._pyro_dims.replace(dim, "")
            terms = [term for term in terms if dim not in term._pyro_dims] + [summed]
        return _product(terms)


def _product(terms: Any) -> Any:
    first, *rest = packed.broadcast_all(*terms)
    product = sum(rest, first)
    product._pyro_dims = first._pyro_dims
    return product


def visit_enumerating(
    layout: Layout, program: Program, point: Tensor | Mapping[str, Tensor]
) -> dict[str, Visit]:
    """Run the program at a point, with its enumerated sites taking all their values at once."""
    if not layout.enumerated:
        return layout.visit(program, point)
    enumerate_all = _Enumerate(first_available_dim=-1 - layout.plate_nesting)
    return layout.visit(program, point, enumerate_all, check_shapes=False)


@unvalidated()
def summed_out(visits: Mapping[str, Visit]) -> Tensor:
    """The log joint of a run under enumeration, with the enumerated sites summed out."""
    trace, scales = Trace(), {name: visit.message["scale"] for name, visit in visits.items()}
    for name, visit in visits.items():
        terms = log_prob(visit)
        if visit.role == "enumerated":  # a masked row must still sum to one
            terms = visit.fn.log_prob(visit.value)
        trace.add_node(name, **visit.message, log_prob=terms, unscaled_log_prob=terms)
    trace.pack_tensors()

    plates = set(trace.plate_to_symbol.values())
    factors: OrderedDict[frozenset[str], list[Tensor]] = OrderedDict()
    summed: set[str] = set()
    plain, common = [], 1.0
    for name, visit in visits.items():
        terms = trace.nodes[name]["packed"]["log_prob"]
        own = set(vars(terms)["_pyro_dims"]) - plates
        if not own:
            plain.append(total(trace.nodes[name]["log_prob"] * scales[name]))
            continue
        if summed and not _same_scale(scales[name], common):
            raise ValueError(
                f"site {name!r} is scaled differently from the enumerated sites it depends on. "
                "Put them under the same poutine.scale and the same subsampled plates."
            )
        frames = visit.message["cond_indep_stack"]
        ordinal = frozenset(trace.plate_to_symbol[f.name] for f in frames if f.vectorized)
        factors.setdefault(ordinal, []).append(terms)
        summed, common = summed | own, scales[name]
    contracted = contract_tensor_tree(factors, summed, ring=_Ring()).values() if factors else ()
    return torch.stack(plain + [total(t) * common for terms in contracted for t in terms]).sum()


def _same_scale(one: Any, other: Any) -> bool:
    return bool(torch.as_tensor(one).numel() == 1 and math.isclose(one, other))
