"""From a tape's graph to statements, for one row."""

from operator import getitem
from typing import Any

import torch
from torch import Tensor

from ..tapes.graph import Node, listed, needed
from ..tapes.kernels import nan_if_failed
from ..tapes.tape import Tape
from .operations import RULES, moved
from .pointwise import formula_of, pointwise
from .statements import Cells, Statements, Unsupported

# These only move the entries of their first argument, or pad them with zeros.
_MOVES = """alias as_strided cat clone detach diag_embed diagonal diagonal_backward expand flip
    index_select narrow permute repeat roll select select_backward slice slice_backward split
    split_with_sizes squeeze squeeze_ stack t transpose tril triu unbind unfold unsqueeze
    unsqueeze_"""
# These need nothing of their first argument but its shape.
_FACTORIES = """zeros_like ones_like full_like empty_like new_zeros new_ones new_full new_empty
    new_empty_strided"""
# Compiling more would take over half a minute.
_MOST_NODES = 60_000


def lowered(tape: Tape) -> tuple[Statements, Cells, list[Cells]]:
    """With the cells of the argument and of each output, which are consecutive."""
    code, graph = Statements(), tape.graph
    argument = code.allocate([abs(size) for size in graph.argument.shape or ()])[1]
    values: dict[Node, Any] = {graph.argument: argument, graph.rows: 1}
    nodes = needed(graph.nodes, [*tape.outputs, *graph.checks])
    if len(nodes) > _MOST_NODES:
        raise Unsupported("it has too many operations")
    for node in nodes:
        args = [values[arg] if type(arg) is Node else arg for arg in node.args]
        found = _result(code, node, args)
        if node.memory is not None and isinstance(found, Tensor):  # to be written, with its strides
            found = Cells(
                torch.empty_like(found, dtype=torch.int64).copy_(code.cells(found).addresses)
            )
        values[node] = found
    return code, argument, [code.map("{0}", values[output]) for output in tape.outputs]


def _has_cells(value: Any) -> bool:
    return isinstance(value, Cells) or (
        type(value) in (list, tuple) and any(map(_has_cells, value))
    )


def _result(code: Statements, node: Node, args: list[Any]) -> Any:
    operation, count = node.operation, len(args) - len(node.keywords)
    keywords = dict(zip(node.keywords, args[count:], strict=True))
    if operation in (listed, getitem) or not _has_cells(args):
        return operation(*args[:count], **keywords)
    if operation in (torch.reshape, Tensor.expand):
        return Cells(operation(args[0].addresses, args[1]))
    if operation is nan_if_failed:
        return args[0]
    name = operation.overloadpacket.__name__
    if name in _FACTORIES.split():
        blank = torch.zeros(args[0].shape, dtype=node.dtype, device="cpu")
        made = operation(blank, *args[1:count], **keywords)
        return made.zero_() if "empty" in name else made
    if name in _MOVES.split():
        if name in ("cat", "stack"):
            first: Any = [code.cells(each).addresses for each in args[0]]
        else:  # a change of shape in place must leave the earlier node as it was
            first = args[0].addresses.detach()
        found = operation(first, *args[1:count], **keywords)
        return Cells(found) if isinstance(found, Tensor) else [*map(Cells, found)]
    given = {each.name: each.default_value for each in operation._schema.arguments}
    given |= dict(zip(given, args[:count], strict=False)) | keywords
    found = _computed(code, node, name.removesuffix("_"), given)
    if not name.endswith("_"):
        return found
    args[0].addresses.copy_(code.cells(found).addresses.clone())  # its views then see it too
    return args[0]


def _computed(code: Statements, node: Node, name: str, given: dict[str, Any]) -> Any:
    first, *rest = given.values()
    if name.startswith("bitwise") and node.dtype != torch.bool:
        raise Unsupported("it works on the bits of integers")
    if formula := formula_of(name, given):
        return pointwise(code, formula, given)
    if name in ("view", "_unsafe_view"):
        return Cells(first.addresses.reshape(rest[0]))
    if name in ("copy", "fill", "zero"):
        return _converted(code, rest[0], node) if rest else 0.0
    if name == "_to_copy":
        return _converted(code, first, node)
    if name == "constant_pad_nd":
        filler = int(code.cells(rest[1]).addresses)
        return Cells(torch.constant_pad_nd(first.addresses, rest[0], filler))
    if name not in RULES:
        raise Unsupported(f"it uses torch's {name}")
    # Options that only say how, and not what.
    return RULES[name](code, *(v for k, v in given.items() if k not in ("dtype", "stable")))


def _converted(code: Statements, value: Any, node: Node) -> Any:
    """Every cell is a double, so one float is as good as another."""
    if node.dtype is not None and node.dtype.is_floating_point:
        return moved(code.cells(value), Tensor.clone)
    return code.map("{0} != 0 ? 1.0 : 0.0" if node.dtype == torch.bool else "trunc({0})", value)
