"""Adding an operation to a graph in its simplest form. Half of those that `vmap` makes go."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor

from .graph import Graph, Node, Shape, listed, made_by, shape_of

aten = torch.ops.aten

# A larger constant is seldom all zeros or ones.
_LOOKED_AT = 2**16

# It gives a node with the same result, or None.
Rule = Callable[[Graph, Node], Node | None]


def simplified(graph: Graph, node: Node) -> Node:
    if not node.is_pinned and node.shape is not None:
        for rule in _rules_for(node.operation):
            if (found := rule(graph, node)) is not None:
                return found
    return graph.add(node)


def _reshaped(graph: Graph, node: Node) -> Node | None:
    """For operations that keep the order of the entries whenever they keep their number."""
    source = node.args[0].args[0] if made_by(node.args[0], listed) else node.args[0]
    if type(source) is not Node or source.shape is None or source.dtype != node.dtype:
        return None
    assert node.shape is not None
    return graph.reshape(source, node.shape) if _count(source.shape) == _count(node.shape) else None


def _count(shape: Shape) -> tuple[int, int]:
    return math.prod(shape), sum(size < 0 for size in shape)


def _permuted(graph: Graph, node: Node) -> Node | None:
    source, order = node.args
    if shape_of(source) is None:
        return None
    order = [dim % len(order) for dim in order]
    if (moved := [dim for dim in order if source.shape[dim] != 1]) == sorted(moved):
        return _reshaped(graph, node)
    if made_by(source, aten.permute.default):
        inner, first = source.args
        both = inner, [first[dim] for dim in order]
        return simplified(graph, Node(node.operation, both, node.shape, node.dtype))
    return None


def _expanded(graph: Graph, node: Node) -> Node | None:
    source = node.args[0]
    is_known = type(source) is Node and source.shape is not None
    return graph.expand(source, node.shape) if is_known and node.shape is not None else None


def _sliced(graph: Graph, node: Node) -> Node | None:
    """Any part of what only repeats is the same."""
    source, dim = node.args[0], node.args[1] if len(node.args) > 1 else 0
    if made_by(source, Tensor.expand) and source.args[0].shape[dim] == 1 and node.shape:
        return graph.expand(source, node.shape)
    return None


def _unexpanded(graph: Graph, node: Node) -> Node | None:
    """Work on what only repeats is done once."""
    if not any(made_by(arg, Tensor.expand) for arg in node.args):
        return None
    args = tuple(arg.args[0] if made_by(arg, Tensor.expand) else arg for arg in node.args)
    assert node.shape is not None
    sizes = [1] * len(node.shape)
    for shape in map(shape_of, args):
        if shape is None:
            return None
        for dim, size in enumerate(shape, -len(shape)):
            sizes[dim] = sizes[dim] if size == 1 else size
    lean = Node(node.operation, args, tuple(sizes), node.dtype, node.keywords)
    return graph.expand(simplified(graph, lean), node.shape)


def _neutral(value: float) -> Rule:
    def rule(graph: Graph, node: Node) -> Node | None:
        other = node.args[1]
        if isinstance(other, Tensor):
            is_neutral = other.numel() <= _LOOKED_AT and bool((other == value).all())
        else:
            is_neutral = type(other) in (int, float) and other == value
        return _reshaped(graph, node) if is_neutral and not node.keywords else None

    return rule


def _logarithm(graph: Graph, node: Node) -> Node | None:
    """Of an exponential, as in the density of a count with a log link."""
    if not made_by(power := node.args[-1], aten.exp.default) or power.args[0].dtype != power.dtype:
        return None
    if power.dtype.is_complex:  # whose logarithm wraps
        return None
    if len(node.args) == 1:
        return graph.reshape(power.args[0], power.shape)
    if not isinstance(weight := node.args[0], Tensor) or weight.dtype != power.dtype:
        return None
    exponent = power.args[0]
    if not weight.all():  # a weight of zero gives zero even where the exponent is −inf
        floor = torch.full_like(weight, -torch.inf).where(weight != 0, torch.finfo(power.dtype).min)
        exponent = graph.add(Node(aten.clamp_min.Tensor, (exponent, floor), node.shape, node.dtype))
    return graph.add(Node(aten.mul.Tensor, (exponent, weight), node.shape, node.dtype))


def _shared_product(graph: Graph, node: Node) -> Node | None:
    """A matrix that all rows share makes one product of many."""
    args = list(node.args)
    for index, arg in enumerate(args):
        if made_by(arg, Tensor.expand, aten.expand.default) and not arg.varies:
            matrix = arg.args[0]
            if shape_of(matrix) in (arg.shape[1:], (1, *arg.shape[1:])):
                is_node = type(matrix) is Node
                args[index] = (graph.reshape if is_node else torch.reshape)(matrix, arg.shape[1:])
                return graph.add(Node(aten.matmul.default, tuple(args), node.shape, node.dtype))
    return None


_RESHAPING = "view _unsafe_view alias squeeze squeeze_ unsqueeze unsqueeze_ select stack cat"
_REDUCING = "sum all any amin amax"
_RULES: dict[str, list[Rule]] = {
    **{name: [_reshaped] for name in f"{_RESHAPING} {_REDUCING}".split()},
    **{name: [_neutral(0)] for name in ("add", "sub")},
    **{name: [_neutral(1)] for name in ("mul", "div", "pow")},
    **{name: [_logarithm] for name in ("log", "xlogy")},
    "slice": [_reshaped, _sliced],
    "permute": [_permuted],
    "expand": [_expanded],
    "bmm": [_shared_product],
}


@cache
def _rules_for(operation: Any) -> list[Rule]:
    # A clone is made for its layout, which an expansion lacks.
    is_pointwise = torch.Tag.pointwise in operation.tags and operation is not aten.clone.default
    own = _RULES.get(operation.overloadpacket.__name__, []) if operation.namespace == "aten" else []
    return [_unexpanded] * is_pointwise + own
