"""Which sites are hyperparameters: the few that multiply the many, as a scale does its effects.

The autograd graph of the log density shows this at any point, in centred and non-centred forms
alike. Sites that only add to others, such as a mean or a regression's coefficients, are field.
"""

import re
from collections import defaultdict
from typing import Any

import torch
from torch import Tensor

from .layout import Layout
from .log_joint import LogJoint

# The most coordinates of one site, and of all: each needs its own handful of nodes.
_MOST_IN_SITE, MOST_HYPERPARAMETERS = 15, 30
# A hyperparameter multiplies at least this many coordinates for each of its own.
_LEAST_REACH = 1.5
# Operations that join several tensors without multiplying them.
_JOINS = re.compile(
    r"Add(?!c|m|b|r)|Sub|Rsub|Cat|Stack|Where|Copy|Index|Scatter|Put|Masked|Clamp|Maximum|Minimum"
    r"|Logaddexp"
)
_CURVES = re.compile(r"Exp(?!and)|Sigmoid|Tanh|Softplus|Sin|Cos")


def find_hyperparameters(
    target: LogJoint, point: Tensor, with_rates: bool = False
) -> tuple[str, ...]:
    """Greedily, the sites that leave the fewest products among the others."""
    sizes = {name: site.size for name, site in target.layout.sites.items()}
    names = list(sizes)
    partners: dict[str, int] = defaultdict(int)
    products, curved = _products(target, point)
    for own, other in products:
        # A lone site counts even if the other factor has it too, as in a recursion.
        apart = own if own.bit_count() == 1 else own & ~other
        if apart.bit_count() <= MOST_HYPERPARAMETERS:
            for name in _members(apart, names):
                partners[name] |= other & ~own
    chosen: list[str] = []
    while True:
        room = min(_MOST_IN_SITE, MOST_HYPERPARAMETERS - sum(sizes[name] for name in chosen))
        reach = {
            name: sum(sizes[n] for n in _members(others, names) if n not in chosen) / sizes[name]
            for name, others in partners.items()
            if name not in chosen and 0 < sizes[name] <= room
        }
        best = max(reach, key=reach.__getitem__, default=None)
        if best is None or reach[best] < _LEAST_REACH:
            # A rate that multiplies one amplitude can still bend a ridge away from any copula.
            rates = (n for n in _members(curved, names)[::-1] if sizes[n] == 1 and reach.get(n, 0))
            chosen = chosen or [*rates][:with_rates]
            return tuple(name for name in names if name in chosen)
        chosen.append(best)


def _members(bits: int, names: list[str]) -> list[str]:
    found = []
    while bits:
        found.append(names[bits.bit_length() - 1])
        bits ^= 1 << (bits.bit_length() - 1)
    return found


def _products(target: LogJoint, point: Tensor) -> tuple[set[tuple[int, int]], int]:
    """As bits: the sites that the factors of each product depend on, and those inside a curve."""
    with torch.enable_grad():
        pieces = {n: p.clone().requires_grad_() for n, p in target.layout.split(point).items()}
        root = target.of_sites(pieces).grad_fn
    bits = {id(piece): 1 << index for index, piece in enumerate(pieces.values())}
    sites: dict[Any, int] = {}
    curved, products, stack = 0, set(), [root] if root is not None else []
    while stack:
        node = stack[-1]
        inputs = [earlier for earlier, _ in node.next_functions if earlier is not None]
        if waiting := [earlier for earlier in inputs if earlier not in sites]:
            stack += waiting
            continue
        factors = [sites[earlier] for earlier in inputs]
        sites[stack.pop()] = own = bits.get(id(getattr(node, "variable", None)), 0)
        for factor in factors:
            sites[node] = own = own | factor
        if _CURVES.match(node.name().rpartition(":")[2]) and own.bit_count() == 1:
            curved |= own
        if len(factors) > 1 and not _JOINS.match(node.name().rpartition(":")[2]):
            products |= {(a, b) for a in factors for b in factors if a != b}
    return products, curved


def field_blocks(layout: Layout, device: torch.device) -> list[Tensor]:
    """The field's columns, site by site. A loop's sites, such as x_0, x_1, ..., are stacked."""
    series: dict[Any, list[Tensor]] = defaultdict(list)
    for name, columns in layout.split(torch.arange(layout.size, device=device)).items():
        if name not in (layout.hyperparameters or ()) and columns.numel():
            series[re.sub(r"\d+", "", name), columns.shape].append(columns)
    return [
        torch.stack(sites).squeeze() if len(sites) > 1 else sites[0] for sites in series.values()
    ]
