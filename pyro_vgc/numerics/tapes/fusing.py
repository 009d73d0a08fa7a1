"""One kernel for a few operations, where only the last one's result is wanted."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .graph import Node, made_by
from .kernels import Kernel, aten, sum_by_blocks, summed_by_row

# Terms that are worth summing as a product.
_MANY = 128
# The logarithm of the largest product that float32 holds with ease.
_LOG_LARGEST = 60.0


def fuse(kernels: dict[Node, Kernel], outputs: Sequence[Node]) -> None:
    if not (found := [(node, own) for node in kernels if (own := _fused(node))]):
        return
    readers = Counter([*outputs, *(arg for node in kernels for arg in node.inputs)])
    for node, (spared, kernel) in found:
        if all(readers[each] == 1 for each in spared):
            kernels[node] = kernel
            for each in spared:
                del kernels[each]


def _fused(node: Node) -> tuple[set[Node], Kernel] | None:
    """Results that need not be made if they only lead to this node, and the kernel for that."""
    if node.is_pinned:
        return None
    return _adding_product(node) if node.operation in _SIGNS else _summing_logarithms(node)


_SIGNS: dict[Any, Any] = {
    aten.add.Tensor: torch.addcmul,
    aten.sub.Tensor: partial(torch.addcmul, value=-1),
}


def _adding_product(node: Node) -> tuple[set[Node], Kernel] | None:
    if node.keywords:
        return None
    orders = (node.args, node.args[::-1]) if node.operation is aten.add.Tensor else (node.args,)
    for other, product in orders:
        if made_by(product, aten.mul.Tensor) and product.varies:
            args = other, *product.args
            if all(getattr(arg, "dtype", None) is node.dtype for arg in args):
                return {product}, (_SIGNS[node.operation], args)
    return None


def _summing_logarithms(node: Node) -> tuple[set[Node], Kernel] | None:
    """Logarithms cost most, and a sum of them is that of a product."""
    terms = summed_by_row(node)
    if terms is None or terms.width < _MANY or terms.keywords:
        return None
    if made_by(terms, aten.softplus.default) and _is_plain_softplus(*terms.args[1:]):
        return {terms, node.args[0]}, (_SumOfLogarithms.apply, (terms.args[0], None, node.dtype))
    if made_by(terms, aten.logsumexp.default) and len(dims := terms.args[1]) == 1:
        return {terms, node.args[0]}, (_SumOfLogarithms.apply, (terms.args[0], dims[0], node.dtype))
    return None


def _is_plain_softplus(beta: float = 1.0, threshold: float = 20.0) -> bool:
    return beta == 1 and threshold >= 20


class _SumOfLogarithms(torch.autograd.Function):
    """Each row's sum of `logsumexp` along a dimension, or with none of `softplus`."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, dim: int | None, dtype: torch.dtype) -> Tensor:
        ctx.save_for_backward(x)
        ctx.dim = dim
        return _sum_of_softplus(x, dtype) if dim is None else _sum_of_logsumexp(x, dim, dtype)

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor, None, None]:
        (x,) = ctx.saved_tensors
        slopes = x.sigmoid() if ctx.dim is None else x.softmax(ctx.dim)
        return slopes * outer.to(x).view(-1, *[1] * (x.dim() - 1)), None, None


def _sum_of_softplus(x: Tensor, dtype: torch.dtype) -> Tensor:
    factors = x.abs().neg_().exp_().add_(1)
    return sum_by_blocks(x.clamp(min=0), dtype) + _log_product(factors, 2, dtype)


def _sum_of_logsumexp(x: Tensor, dim: int, dtype: torch.dtype) -> Tensor:
    """Where the largest is infinite the factor is NaN, and does not matter."""
    if (count := x.shape[dim]) == 2:
        top = torch.maximum(*x.unbind(dim))
        factors = torch.sub(*x.unbind(dim)).abs_().neg_().exp_().add_(1)
    else:
        top = x.amax(dim)
        factors = (x - top.unsqueeze(dim)).exp_().sum(dim)
    return sum_by_blocks(top, dtype) + _log_product(factors, count, dtype).nan_to_num_(0.0)


def _log_product(factors: Tensor, most: int, dtype: torch.dtype) -> Tensor:
    """Of each row's factors, which lie between 1 and `most`."""
    factors = factors.flatten(1)
    size = max(1, min(16, int(_LOG_LARGEST / math.log(most + 1))))
    blocks, rest = factors.tensor_split([factors.shape[1] // size * size], 1)
    products = torch.cat([blocks.unflatten(1, (size, -1)).prod(1), rest], 1)
    return products.log_().sum(1, dtype=dtype)
