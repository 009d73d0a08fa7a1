"""A log density's terms, with all the constants that scale and shift them, as one product.

A third of a small model's operations go, and autograd's cost for each of them.
"""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .graph import ROWS, Graph, Node, made_by, needed
from .simplify import aten

# Fewer operations cost no more than the product does.
_FEWEST = 4
# What multiplies each of an operation's arguments.
_SIGNS = {
    aten.add.Tensor: (1.0, 1.0),
    aten.sub.Tensor: (1.0, -1.0),
    aten.rsub.Scalar: (-1.0, 1.0),
    aten.neg.default: (-1.0,),
}


def _number(value: Any) -> float | None:
    is_one = value.numel() == 1 if isinstance(value, Tensor) else type(value) in (int, float)
    return float(value) if is_one and math.isfinite(value) else None


def _is_term(value: Any) -> bool:
    return type(value) is Node and value.shape == (ROWS,) and value.dtype is torch.float64


def _parts(node: Node) -> list[tuple[float, Any]] | None:
    """The terms and numbers that it adds up, each with its weight."""
    if not _is_term(node) or node.keywords or node.is_pinned:
        return None
    if signs := _SIGNS.get(node.operation):
        is_plain = all(_is_term(arg) or _number(arg) is not None for arg in node.args)
        return (
            [*zip(signs, node.args, strict=True)]
            if is_plain and len(signs) == len(node.args)
            else None
        )
    if made_by(node, aten.mul.Tensor, aten.div.Tensor):
        is_product = node.operation is aten.mul.Tensor
        for term, other in (node.args, node.args[::-1])[: 1 + is_product]:
            if _is_term(term) and (number := _number(other)):
                return [(number if is_product else 1 / number, term)]
    return None


def _weighted_sum(offset: Tensor, weights: Tensor, *terms: Tensor) -> Tensor:
    return torch.addmv(offset, torch.stack(terms, 1), weights)


def collect_terms(graph: Graph, outputs: Sequence[Node], device: torch.device) -> None:
    nodes = needed(graph.nodes, [*outputs, *graph.checks])
    readers = Counter([*outputs, *(arg for node in nodes for arg in node.inputs)])
    taken: set[Node] = set()
    for root in reversed(nodes):
        if root in taken or not (waiting := _parts(root)):
            continue
        offset, terms, inner = 0.0, [], {root}
        while waiting:
            weight, value = waiting.pop()
            if type(value) is not Node:
                offset += weight * float(value)
            elif readers[value] == 1 and (parts := _parts(value)):
                waiting += [(weight * own, part) for own, part in parts]
                inner.add(value)
            else:
                terms.append((weight, value))
        taken |= inner
        if len(inner) >= _FEWEST:
            listed = [offset, *(weight for weight, _ in terms)]
            numbers = torch.tensor(listed, dtype=torch.float64, device=device)
            root.operation = _weighted_sum
            root.args = numbers[0], numbers[1:], *(term for _, term in terms)
