"""Sufficient statistics: a long sum of squares of what is linear in a few numbers is a short one.

With residuals r = (f, 1)C and Cᵀ = QR, ‖r‖ = ‖(f, 1)Rᵀ‖. So a Gaussian regression's likelihood
costs the same for any number of rows, and is as exact, since nothing is squared before it cancels.
"""

from collections.abc import Sequence
from operator import getitem

import torch
from torch import Tensor

from ...memory import CHUNK_ELEMENTS
from .graph import ROWS, Graph, Node, listed, made_by, needed
from .kernels import aten
from .replay import Replay

# The most numbers that residuals may be linear in, and the fewest terms for each of those.
# A dense design's columns come on top, since R is smaller than the design that it replaces.
_MOST_FEATURES, _TERMS_EACH, _TERMS_EACH_COLUMN, _FEWEST_TERMS = 64, 4, 2, 32
# Numbers that the design may hold.
_MAX_ELEMENTS = 2**27
# A step so long that the residuals' constant part is lost in its rounding, and not the reverse.
_STEP = 2.0**200

_ADDING = {"add", "sub", "rsub", "neg", "cat", "stack", "sum", "mean", "cumsum", "clone", "flip"}
_MOVING = {"permute", "t", "transpose", "select", "slice", "split_with_sizes", "unbind", "expand"}
# Linear in their first argument, and in either one.
_BY_FIRST, _BY_EITHER = {"div", "index", "index_select", "gather"}, {"mul", "mm", "bmm", "matmul"}


def _is_linear(node: Node) -> bool:
    """In all of its inputs that vary, up to a constant."""
    if node.is_pinned or not (node.dtype is None or node.dtype.is_floating_point):
        return False
    if node.operation in (torch.reshape, Tensor.expand, listed, getitem):
        return node.operation is not getitem or _is_linear(node.args[0])
    if getattr(node.operation, "namespace", None) != "aten" or "rounding_mode" in node.keywords:
        return False
    name, varying = node.operation.overloadpacket.__name__, [n for n in node.inputs if n.varies]
    if name in _BY_FIRST:
        return len(varying) == 1 and varying[0] is node.args[0]
    return name in _ADDING or name in _MOVING or (name in _BY_EITHER and len(varying) == 1)


def _dense_columns(residuals: Node) -> int:
    """Of the widest constant matrix, with a row for each of them and few zeros, that makes them."""
    seen, waiting, widest = set[Node](), [residuals], 0
    while waiting:
        if (node := waiting.pop()) in seen or not (node.varies and _is_linear(node)):
            continue
        seen.add(node)
        waiting += node.inputs
        for data in node.args if made_by(node, aten.mm.default) else ():
            is_design = isinstance(data, Tensor) and max(data.shape) == residuals.width
            if is_design and data.count_nonzero() > data.numel() / 2:
                widest = max(widest, min(data.shape))
    return widest


def _features(residuals: Node) -> tuple[list[Node], set[Node]] | None:
    """The nearest short results that they are linear in, and the nodes in between."""
    most = min(_MOST_FEATURES, residuals.width // _TERMS_EACH)
    if (columns := _dense_columns(residuals)) > most:
        most = max(most, min(columns + most, residuals.width // _TERMS_EACH_COLUMN))
    features: list[Node] = []
    between, waiting = set[Node](), [residuals]
    while waiting:
        if (node := waiting.pop()) in between or node in features:
            continue
        is_by_row = node.shape and node.shape[0] == ROWS and min(node.shape[1:], default=1) > 0
        if node.varies and is_by_row and node.width <= most:
            if node.memory is not None or not (node.dtype and node.dtype.is_floating_point):
                return None
            features.append(node)
        elif node.varies and not _is_linear(node):
            return None
        elif node.operation is not None:
            between.add(node)
            waiting += node.inputs
    size = sum(feature.width for feature in features)
    return (features, between) if 0 < size <= min(most, _MAX_ELEMENTS // residuals.width) else None


def _summed_by_row(node: Node) -> Node | None:
    """The terms, if the node sums all those of each row."""
    if not made_by(node, aten.sum.dim_IntList) or node.shape != (ROWS,):
        return None
    terms: Node = node.args[0]
    terms = terms.args[0] if made_by(terms, torch.reshape) else terms
    is_by_row = terms.shape and terms.shape[0] == ROWS and min(terms.shape[1:], default=0) > 0
    return terms if is_by_row else None


def _squared(terms: Node | None) -> Node | None:
    is_product = made_by(terms, aten.mul.Tensor) and terms and terms.args[0] is terms.args[1]
    is_power = made_by(terms, aten.pow.Tensor_Scalar) and terms and terms.args[1] == 2
    return terms.args[0] if terms and (is_product or is_power) else None


def _root(graph: Graph, residuals: Node, device: torch.device) -> tuple[list[Node], Tensor] | None:
    """The features, and Rᵀ in float64."""
    if residuals.width < _FEWEST_TERMS or (found := _features(residuals)) is None:
        return None
    features, between = found
    nodes, sizes = [n for n in graph.nodes if n in between], [f.width for f in features]
    replay = Replay(graph, features, [residuals], nodes, is_wide=True)
    steps = _STEP * torch.eye(sum(sizes) + 1, sum(sizes), dtype=torch.float64, device=device)
    design = steps.new_empty(len(steps), residuals.width)
    chunk = max(1, CHUNK_ELEMENTS // max(node.width for node in nodes))
    for rows, own in zip(design.split(chunk), steps.split(chunk), strict=True):
        pieces = zip(own.split(sizes, 1), features, strict=True)
        rows[:] = replay(*(piece.reshape(f.shape or ()) for piece, f in pieces))[0].flatten(1)
    design[:-1].sub_(design[-1]).div_(_STEP)
    root = torch.linalg.qr(design.T, mode="r").R.T
    return (features, root) if root.isfinite().all() else None


def _sum_of_squares(dtype: torch.dtype, offset: Tensor, root: Tensor, *features: Tensor) -> Tensor:
    columns = [each if each.dim() == 2 else each.reshape(len(each), -1) for each in features]
    joined = torch.cat(columns, 1) if len(columns) > 1 else columns[0]
    return torch.addmm(offset, joined.double(), root).square().sum(1).to(dtype)


def shorten_sums(graph: Graph, outputs: Sequence[Node], device: torch.device) -> None:
    for node in needed(graph.nodes, outputs):
        residuals = _squared(_summed_by_row(node))
        if residuals and (found := _root(graph, residuals, device)):
            features, root = found
            node.operation, node.keywords = _sum_of_squares, ()
            node.args = node.dtype, root[-1], root[:-1], *features
