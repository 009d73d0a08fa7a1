"""Pieces that several of the models and simulations share."""

from typing import Any

import numpy as np

from ...backend import Backend


def softplus(b: Backend, x: Any) -> Any:
    """log(1 + exp(x)), without overflow."""
    return b.xp.logaddexp(b.xp.zeros_like(x), x)


def ordered(b: Backend, name: str, prior: Any, size: int) -> Any:
    """An increasing vector with `prior` on each element."""
    value = b.flat(name, size, support="ordered_vector")
    b.ppl.factor(f"{name}_prior", prior.log_prob(value).sum())
    return value


def covariance_root(b: Backend, name: str, prior: Any, size: int) -> Any:
    """A Cholesky factor from standard deviations under `prior` and an LKJ(2) correlation."""
    sd = b.vector(f"sd_{name}", prior, size)
    return sd[:, None] * b.ppl.sample(f"corr_{name}", b.dist.LKJCholesky(size, 2.0))


def correlated(b: Backend, name: str, prior: Any, groups: int, size: int) -> Any:
    """Non-centred effects with mean zero, `size` correlated ones for each group."""
    root = covariance_root(b, name, prior, size)
    return b.normal(f"z_{name}", 1.0, groups, size) @ root.T


def equicorrelated(rng: np.random.Generator, rows: int, size: int, rho: float) -> np.ndarray:
    """Standard normal columns, each pair with correlation `rho`."""
    root = np.linalg.cholesky((1 - rho) * np.eye(size) + rho)
    return rng.normal(size=(rows, size)) @ root.T


def with_intercept(*columns: np.ndarray) -> np.ndarray:
    """A design matrix whose first column is ones."""
    return np.column_stack([np.ones(len(columns[0])), *columns])
