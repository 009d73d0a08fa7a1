"""One spelling for torch and NumPy, whose operations cost a quarter as much on a few numbers."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from scipy import special
from scipy.linalg import blas, lapack
from torch import Tensor
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

# A tensor, or a NumPy array in float64.
Array = Any

# Beyond this many numbers, torch's vectorised special functions win.
_FEW = 1024

_PLAIN = ["arcsin", "clip", "concatenate", "cosh", "diag", "exp", "log", "log1p", "minimum", "sin"]
_PLAIN += ["sinh", "sqrt", "stack", "tanh", "where", "zeros_like"]
_SPECIAL = ["erfc", "erfcx", "log_ndtr", "ndtri"]


def _namespace(plain: Any, others: Any, **own: Any) -> SimpleNamespace:
    found = {name: getattr(plain, name) for name in _PLAIN}
    return SimpleNamespace(**found | {name: getattr(others, name) for name in _SPECIAL} | own)


_TORCH = _namespace(
    torch,
    torch.special,
    addmm=torch.addmm,
    addcmul=torch.addcmul,
    cast=Tensor.to,
    softmax=torch.softmax,
    # Unlike `cholesky`, it does not wait for another device to say whether it failed.
    cholesky=lambda matrix: torch.linalg.cholesky_ex(matrix).L,
    solve_lower=lambda tril, right: torch.linalg.solve_triangular(tril, right, upper=False),
    solve_upper=lambda triu, right: torch.linalg.solve_triangular(triu, right, upper=True),
)
_NUMPY = _namespace(
    np,
    special,
    addmm=lambda first, a, b: first + a @ b,
    addcmul=lambda first, a, b: first + a * b,
    cast=lambda array, dtype: array,
    cholesky=lambda matrix: lapack.dpotrf(matrix, lower=True)[0],
    solve_lower=lambda tril, right: blas.dtrsm(1.0, tril, right, lower=True),
    solve_upper=lambda triu, right: blas.dtrsm(1.0, triu, right),
    softmax=lambda x, axis: (own := np.exp(x - x.max(axis))) / own.sum(axis),
    stack=np.array,
    clip=lambda x, min=-np.inf, max=np.inf: np.minimum(np.maximum(x, min), max),
)


def namespace(array: Array) -> Any:
    return _TORCH if isinstance(array, Tensor) else _NUMPY


def is_recorded() -> bool:
    """Whether a trace or a tape is taking down torch's operations, to repeat on other values."""
    return bool(torch.jit.is_tracing() or is_in_torch_dispatch_mode())


def suits_numpy(tensor: Tensor) -> bool:
    return not is_recorded() and tensor.is_cpu and 0 < tensor.numel() <= _FEW


def tensor_of(value: Any) -> Tensor:
    """Unlike `torch.as_tensor`, it never moves a tensor to the default device."""
    return value if isinstance(value, Tensor) else torch.as_tensor(value, device="cpu")


def as_array(tensor: Tensor) -> Array:
    return tensor.detach().numpy().astype(np.float64)


def as_tensor(array: Array, dtype: torch.dtype) -> Tensor:
    if not isinstance(array, Tensor):
        array = torch.from_numpy(array.astype(np.float32) if dtype is torch.float32 else array)
    found: Tensor = array if array.dtype is dtype else array.to(dtype)
    return found
