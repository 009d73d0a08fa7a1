"""Random numbers: private seeds, and normal noise spread more evenly than chance."""

import math
import random
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from .family import normal
from .family.maps import NoiseMap

# Past this many dimensions Sobol points are no more even than random ones, and slower to make.
_SOBOL_DIMENSIONS = 1000
_BITS = SobolEngine.MAXBIT


def _accelerator() -> Any:
    """Its module, such as `torch.cuda`, if one is in use. Asking must not start it."""
    for name in ("cuda", "xpu", torch._C._get_privateuse1_backend_name()):
        module: Any = getattr(torch, name, None)
        if hasattr(module, "get_rng_state") and module.is_initialized():
            return module
    is_mps = torch.backends.mps.is_available() and torch.mps.current_allocated_memory() > 0
    return torch.mps if is_mps else None


def _accelerator_states() -> list[Tensor]:
    module = _accelerator()
    return [module.get_rng_state(i) for i in range(module.device_count())] if module else []


@contextmanager
def _torch_seeded(seed: int) -> Iterator[None]:
    state, module, states = torch.get_rng_state(), _accelerator(), _accelerator_states()
    try:
        torch.default_generator.manual_seed(seed)
        if module:
            (getattr(module, "manual_seed_all", None) or module.manual_seed)(seed)
        yield
    finally:
        torch.set_rng_state(state)
        for index, own in enumerate(states):
            module.set_rng_state(own, index)


def torch_state() -> bytes:
    return b"".join(s.numpy().tobytes() for s in (torch.get_rng_state(), *_accelerator_states()))


@contextmanager
def seeded(seed: int | None) -> Iterator[None]:
    """Seed every generator that a model may use, and put them back. None does nothing."""
    if seed is None:
        yield
        return
    python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
    try:
        with _torch_seeded(seed):
            random.seed(seed)
            np.random.seed(seed % 2**32)  # noqa: NPY002
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002


@contextmanager
def aside() -> Iterator[None]:
    """Random numbers of its own, so that a look which finds nothing changes no later draw."""
    with _torch_seeded(zlib.crc32(torch_state())):
        yield


def generator_state() -> tuple[Any, ...]:
    """Equal before and after any code that draws no random number."""
    _, key, *position = np.random.get_state()  # noqa: NPY002
    return (torch_state(), random.getstate(), np.asarray(key).tobytes(), position)


def even_normal(count: int, size: int, like: Tensor) -> Tensor:
    """Noise (count, size) from scrambled Sobol points; each row is standard normal."""
    if not 0 < size <= _SOBOL_DIMENSIONS:
        return like.new_empty(count, size).normal_()
    levels = (_sobol(count, size) + 0.5) * 2.0**-_BITS  # off the grid's zero
    return torch.special.ndtri(torch.from_numpy(levels)).to(like)


@lru_cache(maxsize=16)
def _directions(size: int) -> np.ndarray:
    found: np.ndarray = SobolEngine(size).sobolstate.cpu().numpy().T.astype(np.int32)
    return found


def _sobol(count: int, size: int) -> np.ndarray:
    """Matoušek's scrambling of only the digits that these points use: ten times torch's speed."""
    digits = max(1, (count - 1).bit_length())
    noise = torch.randint(2**_BITS, (digits + 1, size), dtype=torch.int32, device="cpu").numpy()
    marks = (1 << (_BITS - 1 - np.arange(digits, dtype=np.int32)))[:, None]
    flips = marks | (noise[1:] & (marks - 1))
    has_digit = _directions(size)[:digits, None] & marks > 0
    points = np.empty((2**digits, size), np.int32)
    points[0] = noise[0]
    for digit, direction in enumerate(np.bitwise_xor.reduce(has_digit * flips, 1)):
        np.bitwise_xor(points[: 2**digit], direction, out=points[2**digit : 2 ** (digit + 1)])
    return points[:count]


@torch.no_grad()
def even_sample(fit: NoiseMap, count: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Draws (count, p) and their log density: in random order, yet more even than chance."""
    return fit.transport(
        even_normal(count, fit.noise_size, like)[torch.randperm(count, device="cpu")]
    )


def scattered_normal(count: int, size: int, widths: Tensor) -> tuple[Tensor, Tensor]:
    """Noise (count, size) from normals of these widths in equal shares, and its log density."""
    noise = even_normal(count, size, widths)
    noise = noise * widths.repeat_interleave(count // len(widths))[:, None]
    by_width = (normal.log_pdf(noise[..., None] / widths) - widths.log()).sum(1)
    return noise, by_width.logsumexp(-1) - math.log(len(widths))


def matched_normal(count: int, size: int, like: Tensor) -> Tensor:
    """Noise in opposite pairs with exact second moments, so a Gaussian is fitted without error.

    With fewer than `size` pairs only the variances can be matched.
    """
    half = even_normal(count // 2, size, like)
    if len(half) > size:
        values, vectors = torch.linalg.eigh(half.T @ half / len(half))
        half = half @ (vectors * values.rsqrt()) @ vectors.T
    else:
        half = half / half.square().mean(0).sqrt()
    return torch.cat([half, -half])


def stratified_pairs(count: int, size: int, like: Tensor) -> Tensor:
    """Noise in opposite pairs, of which every column is the same quadrature rule in another order.

    The rule has a normal's variance and nearly its fourth moment, so that the shape of each of
    many margins can be fitted with few draws.
    """
    pairs = count // 2
    levels = torch.special.ndtri(0.5 + (torch.arange(pairs).to(like) + 0.5) / count)
    stretches = torch.linspace(0, 0.2, 400).to(like)[:, None]
    rules = levels * (1 + stretches * levels.square())
    rules = rules / rules.square().mean(1, keepdim=True).sqrt()
    rule = rules[((rules.abs() ** 3).mean(1) - math.sqrt(8 / math.pi)).abs().argmin()]
    # Shuffling every column would cost more than the draws do, so columns share shuffles.
    shuffles = torch.rand(pairs, min(size, 1024), device=like.device).argsort(0)
    columns = torch.arange(size, device=like.device)
    rows = (
        torch.arange(pairs, device=like.device)[:, None] + torch.randint_like(columns, pairs)
    ) % pairs
    signs = 2 * torch.randint(2, (pairs, size), dtype=torch.int8, device=like.device) - 1
    half = rule[shuffles[rows, columns % 1024]] * signs
    return torch.cat([half, -half])
