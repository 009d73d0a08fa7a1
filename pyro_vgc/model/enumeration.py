"""Summing out the sites marked for enumeration, in a way that `vmap` accepts."""

import math
from collections import OrderedDict
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import torch
from pyro.ops import packed
from pyro.ops.contract import contract_tensor_tree
from pyro.ops.rings import LogRing
from pyro.poutine import Trace
from pyro.poutine.enum_messenger import EnumMessenger
from torch import Tensor

from ..family.arrays import tensor_of
from .density import log_prob, total
from .layout import Layout
from .program import Program, Visit
from .ranges import possible_states


class Enumerate(EnumMessenger):
    def _pyro_post_sample(self, msg: Any) -> None:
        # The parent reads only the value's shape, but through `.data`, which vmap forbids.
        if isinstance(msg["value"], Tensor):
            msg = {**msg, "value": torch.empty(()).expand(msg["value"].shape)}
        super()._pyro_post_sample(msg)


class Bucket(NamedTuple):
    """The sum of the factors that had a site's symbol when it was summed out."""

    symbol: str
    joint: Any


class _Ring(LogRing):
    """Eliminates one site at a time, and keeps each step. Pyro's own kernel cannot be batched."""

    def __init__(self) -> None:
        super().__init__()
        self.buckets: list[Bucket] = []

    def sumproduct(self, terms: Any, dims: Any) -> Any:
        for dim in sorted(dims):
            joint = packed_sum([term for term in terms if dim in term._pyro_dims])
            self.buckets.append(Bucket(dim, joint))
            terms = [term for term in terms if dim not in term._pyro_dims] + [sum_out(joint, dim)]
        return packed_sum(terms)


def packed_sum(terms: Any) -> Any:
    first, *rest = packed.broadcast_all(*terms)
    return named(sum(rest, first), first._pyro_dims)


def named(tensor: Any, symbols: str) -> Any:
    tensor._pyro_dims = symbols
    return tensor


def sum_out(term: Any, symbols: Iterable[str]) -> Any:
    for symbol in symbols:
        dims = term._pyro_dims
        term = named(term.logsumexp(dims.index(symbol)), dims.replace(symbol, ""))
    return term


def visit_enumerating(
    layout: Layout, program: Program, point: Tensor | Mapping[str, Tensor]
) -> dict[str, Visit]:
    """Run the program at a point, with its enumerated sites taking all their values at once."""
    if not layout.enumerated:
        return layout.visit(program, point)
    enumerate_all = Enumerate(first_available_dim=-1 - layout.plate_nesting)
    return layout.visit(program, point, enumerate_all, check_shapes=False)


class Factors:
    """A run under enumeration as a factor graph, packed: each dimension has a symbol.

    `terms` has the log density of each site that counts, with its enumerated dimensions.
    """

    def __init__(self, visits: Mapping[str, Visit], terms: Mapping[str, Tensor]) -> None:
        self.visits, self.trace = visits, Trace()
        for name, own in terms.items():
            self.trace.add_node(name, **visits[name].message, log_prob=own, unscaled_log_prob=own)
        self.trace.pack_tensors()
        self.plates = set(self.trace.plate_to_symbol.values())
        self.packed = {name: self.trace.nodes[name]["packed"]["log_prob"] for name in terms}

    def states_in(self, term: Any) -> set[str]:
        return set(term._pyro_dims) - self.plates

    def symbol_of(self, name: str) -> str:
        infer = self.visits[name].message["infer"]
        return str(infer["_dim_to_symbol"][infer["_enumerate_dim"]])

    def unpacked(self, name: str, term: Any) -> Tensor:
        """A term over some of a site's plates, in the shape of them all."""
        frames = self.visits[name].frames
        shape = [1] * -min((frame.dim for frame in frames), default=0)
        for frame in frames:
            shape[frame.dim] = frame.size
        dims = {self.trace.plate_to_symbol[frame.name]: frame.dim for frame in frames}
        found: Tensor = packed.unpack(term, dims).expand(shape)
        return found

    def eliminate(self, kept: Collection[str] = ()) -> tuple[list[Tensor], list[Bucket]]:
        """The factors that have states, with those summed out, and the steps that did it.

        The plates that are `kept` stay as dimensions.
        """
        tree: OrderedDict[frozenset[str], list[Tensor]] = OrderedDict()
        symbols: set[str] = set()
        for name, term in self.packed.items():
            if own := self.states_in(term):
                plates = (
                    self.trace.plate_to_symbol[f.name]
                    for f in self.visits[name].frames
                    if f.name not in kept
                )
                tree.setdefault(frozenset(plates), []).append(term)
                symbols |= own
        ring = _Ring()
        contracted = contract_tensor_tree(tree, symbols, ring=ring).values() if tree else ()
        return [term for terms in contracted for term in terms], ring.buckets


def log_terms(visits: Mapping[str, Visit]) -> dict[str, Tensor]:
    """A masked row of an enumerated site must still sum to one."""
    found = {}
    for name, visit in visits.items():
        if not visit.is_record:
            terms = log_prob(visit.unmasked() if visit.role == "enumerated" else visit)
            is_possible = possible_states(visit)
            found[name] = terms if is_possible is None else terms.where(is_possible, -torch.inf)
    return found


def summed_out(visits: Mapping[str, Visit]) -> Tensor:
    """The log joint of a run under enumeration, with the enumerated sites summed out."""
    factors = Factors(visits, terms := log_terms(visits))
    plain = []
    common: Any = None
    for name, term in factors.packed.items():
        scale = visits[name].message["scale"]
        if not factors.states_in(term):
            plain.append(total(terms[name] * scale))
            continue
        if tensor_of(scale).numel() > 1:
            raise ValueError(
                f"site {name!r} has a scale for each row, which Pyro does not allow under "
                "enumeration. Sum the states out with MixtureSameFamily, and scale that."
            )
        if common is not None and not _same_scale(scale, common):
            raise ValueError(
                f"site {name!r} is scaled differently from the enumerated sites it depends on. "
                "Put them under the same poutine.scale and the same subsampled plates."
            )
        common = scale
    return torch.stack(plain + [total(term) * common for term in factors.eliminate()[0]]).sum()


def _same_scale(one: Any, other: Any) -> bool:
    return bool(tensor_of(one).numel() == 1 and math.isclose(one, other))
