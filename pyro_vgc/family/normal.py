"""Standard normal functions that stay accurate in the far tails."""

import math
from functools import cache

import torch
from torch import Tensor

from .arrays import Array, is_recorded, namespace

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)


@cache
def widest_dtype(device: torch.device) -> torch.dtype:
    """float64 wherever the device has it."""
    if device.type != "cpu":
        try:
            torch.ones(1, dtype=torch.float64, device=device).exp()
        except (TypeError, RuntimeError):
            return torch.float32
    return torch.float64


def log_pdf(z: Tensor) -> Tensor:
    return -0.5 * z**2 - LOG_SQRT_2PI


def log_joint_pdf(z: Tensor) -> Tensor:
    """Of each row, summed in float64."""
    squares = z.square().sum(-1, dtype=widest_dtype(z.device))
    return -0.5 * squares - z.shape[-1] * LOG_SQRT_2PI


def cdf(z: Tensor) -> Tensor:
    """Φ(z); unlike `torch.special.ndtr`, accurate in the lower tail."""
    found: Tensor = 0.5 * namespace(z).erfc(z * -math.sqrt(0.5))
    return found


def _log_limit(like: Array) -> float:
    dtype = like.dtype if isinstance(like, Tensor) else torch.float64
    return 0.9 * math.log(torch.finfo(dtype).tiny)


def _may_underflow(log_p: Array) -> bool:
    """Always so in a trace or on a tape, which must hold for values that it has not seen,
    and on a device that would have to be waited for.
    """
    if isinstance(log_p, Tensor) and (is_recorded() or not log_p.is_cpu):
        return True
    return 0 not in log_p.shape and bool(log_p.min() < _log_limit(log_p))


def log_cdf_pair(z: Array) -> Array:
    """log Φ(z) and log Φ(−z), stacked along a new first dimension."""
    xp = namespace(z)
    logs = xp.log(cdf(both := xp.stack([z, -z])))
    # erfc is several times faster than log_ndtr, and as exact until it underflows.
    return xp.log_ndtr(both) if _may_underflow(logs) else logs


def quantile_of_log(log_p: Array) -> Array:
    """Φ⁻¹(exp(log_p)) for p ≤ ½, including where p itself underflows."""
    xp = namespace(log_p)
    near = xp.ndtri(xp.exp(log_p))
    if not _may_underflow(log_p):
        return near
    deep = xp.clip(log_p, max=(limit := _log_limit(log_p)))
    far = xp.sqrt(-2 * deep)
    for _ in range(5):  # solves log p = −x²/2 + log(erfcx(x/√2)/2); each pass gains a factor x²
        far = xp.sqrt(2 * xp.log(xp.erfcx(far * math.sqrt(0.5)) / 2) - 2 * deep)
    return xp.where(log_p < limit, -far, near)
