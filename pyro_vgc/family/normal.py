"""Standard normal functions that stay accurate in the far tails."""

import math

import torch
from torch import Tensor
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)


def widest_dtype(device: torch.device) -> torch.dtype:
    """float64 wherever the device has it."""
    return torch.float32 if device.type == "mps" else torch.float64


def log_pdf(z: Tensor) -> Tensor:
    return -0.5 * z.square() - LOG_SQRT_2PI


def log_joint_pdf(z: Tensor) -> Tensor:
    """Of each row, summed in float64."""
    squares = z.square().sum(-1, dtype=widest_dtype(z.device))
    return -0.5 * squares - z.shape[-1] * LOG_SQRT_2PI


def cdf(z: Tensor) -> Tensor:
    """Φ(z); unlike `torch.special.ndtr`, accurate in the lower tail."""
    return 0.5 * torch.erfc(z * -math.sqrt(0.5))


def _log_limit(like: Tensor) -> float:
    return 0.9 * math.log(torch.finfo(like.dtype).tiny)


def _may_underflow(log_p: Tensor) -> bool:
    """Always so in a trace or on a tape, which must hold for values that it has not seen."""
    is_recorded = torch.jit.is_tracing() or is_in_torch_dispatch_mode()
    return is_recorded or bool(log_p.numel() and log_p.min() < _log_limit(log_p))


def log_cdf_pair(z: Tensor) -> Tensor:
    """log Φ(z) and log Φ(−z), stacked along a new first dimension."""
    both = torch.stack([z, -z])
    logs = cdf(both).log_()
    # erfc is several times faster than log_ndtr, and as exact until it underflows.
    if _may_underflow(logs):
        return torch.special.log_ndtr(both)
    return logs


def quantile_of_log(log_p: Tensor) -> Tensor:
    """Φ⁻¹(exp(log_p)) for p ≤ ½, including where p itself underflows."""
    limit = _log_limit(log_p)
    near = torch.special.ndtri(log_p.exp())
    if not _may_underflow(log_p):
        return near
    deep = log_p.clamp(max=limit)
    far = (-2 * deep).sqrt()
    for _ in range(5):  # solves log p = −x²/2 + log(erfcx(x/√2)/2); each pass gains a factor x²
        far = (2 * (torch.special.erfcx(far * math.sqrt(0.5)) / 2).log() - 2 * deep).sqrt()
    return torch.where(log_p < limit, -far, near)
