"""Hierarchies with exact draws: the scales on a grid, and the rest in closed form given them."""

from functools import partial

import numpy as np
from scipy import linalg

from .backend import Backend, Data
from .problem import Draws, Problem, scored

DRAWS = 40_000


def pick(rng: np.random.Generator, log_mass: np.ndarray) -> np.ndarray:
    """Flat indices into a grid, drawn in proportion to its mass."""
    mass = np.exp(log_mass - log_mass.max()).ravel()
    return rng.choice(mass.size, DRAWS, p=mass / mass.sum())


def random_effects(b: Backend, d: Data) -> None:
    """A meta-analysis. The groups' standard errors run from 0.3 to 3."""
    mu, tau = b.normal("mu", 10.0), b.scale("tau", 10.0)
    with b.ppl.plate("groups", len(d["y"])):
        if d["centred"]:
            theta = b.ppl.sample("theta", b.dist.Normal(mu, tau))
        else:
            offset = b.ppl.sample("offset", b.dist.Normal(0.0, 1.0))
            theta = b.record_in_plate("theta", mu + tau * offset)
        b.ppl.sample("y", b.dist.Normal(theta, d["noise"]), obs=d["y"])


def studies(size: int, spread: float, centred: bool) -> Data:
    rng = np.random.default_rng(0)
    noise = np.exp(rng.uniform(np.log(0.3), np.log(3.0), size))
    y = 1 + spread * rng.normal(size=size) + noise * rng.normal(size=size)
    return {"y": y, "noise": noise, "spread": spread, "centred": centred}


def exact_effects(d: Data) -> Draws:
    rng, y, noise = np.random.default_rng(1), d["y"], d["noise"]

    def given(tau: float) -> tuple[float, float, float]:
        weight = 1 / (tau**2 + noise**2)
        precision, shift = weight.sum() + 0.01, weight @ y
        fit = np.log(weight).sum() - np.log(precision) - weight @ y**2 + shift**2 / precision
        return 0.5 * (fit - (tau / 10) ** 2), shift / precision, precision**-0.5

    # A coarse pass finds the mass, which is narrow when the groups are many.
    coarse, step = np.linspace(1e-5, 3 * d["spread"] + 3, 500, retstep=True)
    height = np.array([given(tau)[0] for tau in coarse])
    near = coarse[height > height.max() - 30]
    taus = np.linspace(max(near[0] - step, 1e-5), near[-1] + step, 4000)
    log_mass, mean, sd = np.array([given(tau) for tau in taus]).T
    index = pick(rng, log_mass)
    tau, mu = taus[index, None], rng.normal(mean[index], sd[index])[:, None]
    some = scored(len(y))
    share = tau**2 / (tau**2 + noise[some] ** 2)
    theta = rng.normal(mu + share * (y[some] - mu), noise[some] * np.sqrt(share))
    return {"mu": mu, "tau": tau, "theta": theta}


def local_level(b: Backend, d: Data) -> None:
    """A random walk seen through noise, with both scales unknown."""
    drift, noise = b.scale("drift", 1.0), b.scale("noise", 2.0)
    level = b.flat("level", len(d["y"]))
    steps = b.xp.diff(level, prepend=b.xp.zeros(1))
    b.ppl.factor("walk", b.dist.Normal(0.0, drift).log_prob(steps).sum())
    b.ppl.sample("y", b.dist.Normal(level, noise).to_event(1), obs=d["y"])


def noisy_walk(length: int, step: float = 0.2) -> Data:
    rng = np.random.default_rng(0)
    return {"y": step * rng.normal(size=length).cumsum() + rng.normal(size=length), "step": step}


def exact_level(d: Data) -> Draws:
    """In the walk's eigenbasis the elements are independent given the scales."""
    rng, length = np.random.default_rng(1), len(d["y"])
    diagonal = np.append(np.full(length - 1, 2.0), 1.0)
    stiffness, basis = linalg.eigh_tridiagonal(diagonal, -np.ones(length - 1))
    rotated, width = basis.T @ d["y"], 15 / np.sqrt(length)
    drifts = d["step"] * np.exp(np.linspace(-2 * width, width, 900))
    noises = np.exp(np.linspace(-width / 3, width / 3, 300))
    log_mass = np.empty((len(drifts), len(noises)))
    for row, drift in enumerate(drifts):
        variance = drift**2 / stiffness + noises[:, None] ** 2
        fit = -0.5 * (np.log(variance) + rotated**2 / variance).sum(1)
        log_mass[row] = fit - drift**2 / 2 - noises**2 / 8 + np.log(drift * noises)
    rows, columns = np.unravel_index(pick(rng, log_mass), log_mass.shape)
    drift, noise = drifts[rows, None], noises[columns, None]
    levels, back = [], basis[scored(length)].T
    for part in np.array_split(np.arange(DRAWS), 40):
        share = drift[part] ** 2 / (drift[part] ** 2 + stiffness * noise[part] ** 2)
        levels.append(rng.normal(share * rotated, noise[part] * share**0.5) @ back)
    return {"drift": drift, "noise": noise, "level": np.concatenate(levels)}


def groups(size: int, spread: float = 1.0, centred: bool = True) -> Problem:
    return Problem(random_effects, partial(studies, size, spread, centred), exact=exact_effects)


def chain(length: int) -> Problem:
    return Problem(local_level, partial(noisy_walk, length), exact=exact_level)


PROBLEMS = {
    "alike_200_centred": groups(200, 0.05),
    "alike_200": groups(200, 0.05, centred=False),
    "apart_200": groups(200, 5.0, centred=False),
    "mixed_1000_centred": groups(1000),
    "mixed_20000_centred": groups(20_000),
    "level_150": chain(150),
    "level_2000": chain(2000),
}
