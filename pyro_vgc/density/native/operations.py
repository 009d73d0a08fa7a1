"""Reductions, products, scans and scatters, as statements.

Each rule takes the statements and then its operation's arguments, in the order of the schema.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .statements import Cells, Statements, Unsupported

aten = torch.ops.aten

Dims = int | Sequence[int] | None

# From a first place, an index, its stride and its range. Where torch would raise, it is NaN.
_PLACE = "pick(({1} >= 0) & ({1} < {3}), {0} + {1} * {2}, NAN)"
# A sort here takes time as the square of its length.
_LONGEST_SORT = 256


def moved(value: Any, move: Callable[[Tensor], Tensor]) -> Any:
    return Cells(move(value.addresses)) if isinstance(value, Cells) else move(value)


def _places(shape: Sequence[int]) -> Tensor:
    return torch.arange(math.prod(shape), device="cpu").view(tuple(shape))


def _dims(x: Any, dim: Dims) -> list[int]:
    count = len(x.shape)
    chosen = [dim] if isinstance(dim, int) else dim or range(count)
    return sorted(each % count for each in chosen) if count else []


def _reduced(
    join: str,
    formula: str,
    code: Statements,
    x: Any,
    dim: Dims = None,
    keepdim: Any = False,
    *_: Any,
) -> Cells:
    dims = _dims(x, dim)
    kept = [1 if axis in dims else size for axis, size in enumerate(x.shape)]
    shape = kept if keepdim else [size for axis, size in enumerate(x.shape) if axis not in dims]
    if math.prod(kept) == math.prod(x.shape):
        return Cells(code.map(formula, x).addresses.view(shape))
    return code.reduce(join, formula, [x], _places(kept), shape)


_sum, _amax, _amin = (partial(_reduced, join, "{0}") for join in ("sum", "larger", "smaller"))
_TRUTH = "{0} != 0 ? 1.0 : 0.0"


def _mean(code: Statements, x: Any, dim: Dims = None, keepdim: Any = False, *_: Any) -> Cells:
    count = math.prod(x.shape[axis] for axis in _dims(x, dim))
    return code.map("{0} / {1}", _sum(code, x, dim, keepdim), count)


def _norm(code: Statements, x: Any, order: float, dim: Dims, keepdim: bool, *_: Any) -> Cells:
    if order != 2:
        raise Unsupported(f"it takes a norm of order {order}")
    return code.map("sqrt({0})", _reduced("sum", "{0} * {0}", code, x, dim, keepdim))


def _extreme(
    reduce: Callable[..., Cells], code: Statements, x: Any, dim: Any = None, keepdim: bool = False
) -> Any:
    """With a dimension, the first place of it too."""
    if dim is None:
        return reduce(code, x)
    ranks = _places(
        [size if axis == dim % len(x.shape) else 1 for axis, size in enumerate(x.shape)]
    )
    hits = code.map("pick({0} == {1}, {2}, INFINITY)", x, top := reduce(code, x, dim, True), ranks)
    first = _amin(code, hits, dim, keepdim)
    return Cells(top.addresses.view(first.shape)), first


def _logsumexp(code: Statements, x: Any, dim: Dims, keepdim: bool = False) -> Cells:
    top = code.map("pick(fabs({0}) == INFINITY, 0, {0})", _amax(code, x, dim, True))
    total = _sum(code, code.map("exp({0} - {1})", x, top), dim, keepdim)
    return code.map("log({0}) + {1}", total, Cells(top.addresses.view(total.shape)))


def _softmax(formula: str, code: Statements, x: Any, dim: int, *_: Any) -> Cells:
    return code.map(formula, x, _logsumexp(code, x, dim, True))


def _softmax_backward(code: Statements, grad: Any, output: Any, dim: int, *_: Any) -> Cells:
    inner = _sum(code, code.map("{0} * {1}", grad, output), dim, True)
    return code.map("{0} * ({1} - {2})", output, grad, inner)


def _log_softmax_backward(code: Statements, grad: Any, output: Any, dim: int, *_: Any) -> Cells:
    return code.map("{0} - exp({1}) * {2}", grad, output, _sum(code, grad, dim, True))


def _product(code: Statements, left: Any, right: Any) -> Cells:
    if len(right.shape) == 1:
        column = _product(code, left, moved(right, lambda each: each[:, None]))
        return Cells(column.addresses[..., 0])
    if len(left.shape) == 1:
        return Cells(_product(code, moved(left, lambda row: row[None]), right).addresses[..., 0, :])
    pair = moved(left, lambda a: a[..., None]), moved(right, lambda b: b.unsqueeze(-3))
    rows = [
        max(a, b) for a, b in zip(*(_padded(p.shape[:-3], left, right) for p in pair), strict=True)
    ]
    shape = (*rows, left.shape[-2], right.shape[-1])
    if left.shape[-1] == 1:
        return Cells(code.map("{0} * {1}", *pair).addresses.view(shape))
    return code.reduce("sum", "{0} * {1}", pair, _places(shape).unsqueeze(-2), shape)


def _padded(batch: Sequence[int], *matrices: Any) -> tuple[int, ...]:
    return (1,) * (max(len(each.shape) for each in matrices) - 2 - len(batch)) + tuple(batch)


def _added_product(code: Statements, base: Any, left: Any, right: Any, *weights: Any) -> Cells:
    return code.map("{2} * {0} + {3} * {1}", base, _product(code, left, right), *weights)


def _along(routine: str, code: Statements, x: Any, dim: int, *_: Any) -> Cells:
    rows = moved(x, lambda each: each.transpose(dim, -1))
    *leading, length = rows.shape
    found = code.call(f"{routine}({math.prod(leading)}, {length}, ", [rows], rows.shape)
    return Cells(found.addresses.transpose(dim, -1))


def _each(routine: str, code: Statements, x: Any) -> Cells:
    return code.call(f"{routine}({math.prod(x.shape)}, ", [x], x.shape)


def _cholesky(code: Statements, x: Any, upper: bool, *_: Any) -> tuple[Cells, Tensor]:
    """One that fails is NaN."""
    *batch, _rows, size = x.shape
    factor = code.call(f"cholesky({math.prod(batch)}, {size}, ", [x], x.shape)
    return Cells(factor.addresses.mT) if upper else factor, torch.zeros(batch, device="cpu")


def _solve_triangular(
    code: Statements, matrix: Any, sides: Any, upper: bool, left: bool, unitriangular: bool
) -> Cells:
    """Every case is a lower triangle on the left, once transposed or reversed."""
    if unitriangular:
        raise Unsupported("it solves a unitriangular system")
    a, b = code.cells(matrix).addresses, code.cells(sides).addresses
    a, b, upper = (a, b, upper) if left else (a.mT, b.mT, not upper)
    a, b = (a.flip(-1, -2), b.flip(-2)) if upper else (a, b)
    a, b = (
        each.expand(*torch.broadcast_tensors(a[..., 0, 0], b[..., 0, 0])[0].shape, -1, -1)
        for each in (a, b)
    )
    *batch, size, columns = b.shape
    call = f"solve_lower({math.prod(batch)}, {size}, {columns}, "
    found = code.call(call, [Cells(a), Cells(b)], b.shape).addresses
    found = found.flip(-2) if upper else found
    return Cells(found if left else found.mT)


def _sort(code: Statements, x: Any, dim: int, descending: bool) -> tuple[Cells, Cells]:
    if x.shape[dim] > _LONGEST_SORT:
        raise Unsupported("it sorts a long vector")
    order = _along("argsort", code, code.map("-{0}", x) if descending else x, dim)
    return gather(code, x, dim, order), order


def _take(code: Statements, x: Any, places: Any) -> Cells:
    if not isinstance(places, Cells):
        return Cells(code.cells(x).addresses.reshape(-1)[places])
    sizes = f"{math.prod(places.shape)}, {math.prod(x.shape)}"
    return code.call(f"take({sizes}, ", [x, places], places.shape)


def _sums_at(code: Statements, places: Any, terms: Any, shape: Sequence[int]) -> Cells:
    if not isinstance(places, Cells):
        return code.reduce("sum", "{0}", [terms], places, shape)
    terms = Cells(code.cells(terms).addresses.expand(places.shape))
    sizes = f"{math.prod(places.shape)}, {math.prod(shape)}"
    return code.call(f"sums_at({sizes}, ", [terms, places], shape)


def _put(code: Statements, base: Any, places: Any, terms: Any, accumulate: bool) -> Cells:
    if not accumulate and not isinstance(places, Cells):
        found = code.cells(base).addresses.clone(memory_format=torch.contiguous_format)
        found.view(-1)[places] = code.cells(terms).addresses
        return Cells(found)
    sums = _sums_at(code, places, terms, base.shape)
    if accumulate:
        return code.map("{0} + {1}", base, sums)
    hits = _sums_at(code, places, 1.0, base.shape)
    return code.map("pick({2} > 0, {1} / {2}, {0})", base, sums, hits)


def _places_along(code: Statements, x: Any, dim: int, index: Any) -> Any:
    """The flat places that `gather` reads."""
    every = _places(x.shape)
    if not isinstance(index, Cells):
        return every.gather(dim, index)
    first = every.gather(dim, torch.zeros_like(index.addresses))
    return code.map(_PLACE, first, index, every.stride(dim), x.shape[dim])


def _places_of(code: Statements, x: Any, indices: Sequence[Any]) -> Any:
    """The flat places that indexing reads."""
    every = _places(x.shape)
    nil = [torch.zeros_like(i.addresses) if isinstance(i, Cells) else i for i in indices]
    places = aten.index(every, nil)
    for dim, index in enumerate(indices):
        if isinstance(index, Cells):  # laid out as the result is, by indexing its own addresses
            line = index.addresses.reshape(-1, *[1] * (every.dim() - dim - 1))
            source = line.expand(*x.shape[:dim], -1, *x.shape[dim + 1 :])
            own = Cells(aten.index(source, [*nil[:dim], _places(index.shape), *nil[dim + 1 :]]))
            own = code.map("pick({0} < 0, {0} + {1}, {0})", own, x.shape[dim])
            places = code.map(_PLACE, places, own, every.stride(dim), x.shape[dim])
    return places


def gather(code: Statements, x: Any, dim: int, index: Any, *_: Any) -> Cells:
    return _take(code, x, _places_along(code, x, dim, index))


def _scatter(adds: bool, code: Statements, base: Any, dim: int, index: Any, terms: Any) -> Cells:
    if isinstance(terms, Cells | Tensor):
        terms = moved(terms, lambda each: each[tuple(map(slice, index.shape))])
    return _put(code, base, _places_along(code, base, dim, index), terms, adds)


def _index_put(code: Statements, base: Any, indices: Any, terms: Any, adds: bool, *_: Any) -> Cells:
    return _put(code, base, _places_of(code, base, indices), terms, adds)


def _index_add(code: Statements, base: Any, dim: int, index: Any, terms: Any, alpha: Any) -> Cells:
    terms = terms if alpha == 1 else code.map("{0} * {1}", terms, alpha)
    return _index_put(code, base, [*[None] * (dim % len(base.shape)), index], terms, True)


RULES: dict[str, Callable[..., Any]] = {
    "sum": _sum,
    "mean": _mean,
    "prod": partial(_reduced, "product", "{0}"),
    "amax": _amax,
    "amin": _amin,
    "all": partial(_reduced, "smaller", _TRUTH),
    "any": partial(_reduced, "larger", _TRUTH),
    "max": partial(_extreme, _amax),
    "min": partial(_extreme, _amin),
    "linalg_vector_norm": _norm,
    "logsumexp": _logsumexp,
    "_softmax": partial(_softmax, "exp({0} - {1})"),
    "_log_softmax": partial(_softmax, "{0} - {1}"),
    "_softmax_backward_data": _softmax_backward,
    "_log_softmax_backward_data": _log_softmax_backward,
    "log_sigmoid_forward": lambda code, x: (code.map("-softplus(-{0})", x), x),
    **dict.fromkeys(("mm", "bmm", "mv", "dot", "matmul"), _product),
    **dict.fromkeys(("addmm", "addmv", "baddbmm"), _added_product),
    **{name: partial(_along, name) for name in ("cumsum", "cumprod", "logcumsumexp")},
    "lgamma": partial(_each, "log_gamma"),
    "digamma": partial(_each, "digamma"),
    "linalg_cholesky_ex": _cholesky,
    "linalg_solve_triangular": _solve_triangular,
    "sort": _sort,
    "gather": gather,
    "index": lambda code, x, indices: _take(code, x, _places_of(code, x, indices)),
    "scatter": partial(_scatter, False),
    "scatter_add": partial(_scatter, True),
    "index_put": _index_put,
    "_index_put_impl": _index_put,
    "index_add": _index_add,
}
