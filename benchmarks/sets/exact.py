"""Hierarchies with exact draws: the scales on a grid, and the rest in closed form given them."""

from functools import partial

import numpy as np
from scipy.interpolate import CubicSpline, RectBivariateSpline

from ..backend import Backend, Data
from ..problem import Problem
from ..score import Draws, scored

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
    """In the walk's eigenbasis, which is of sines, the elements are independent given the scales.

    The draws have the right margins, but not the dependence between the levels.
    """
    rng, length = np.random.default_rng(1), len(d["y"])
    period, odd = 4 * length + 2, np.arange(1, 2 * length, 2)
    angle, norm = 2 * np.pi * odd / period, np.sqrt(8 / period)
    stiffness = 4 * np.sin(angle / 2) ** 2
    rotated = -norm * np.fft.rfft(np.append(0.0, d["y"]), period).imag[odd]

    def log_mass(drift: float, noise: float) -> float:
        variance = drift**2 / stiffness + noise**2
        fit = -0.5 * (np.log(variance) + rotated**2 / variance).sum()
        return fit - drift**2 / 2 - noise**2 / 8 + np.log(drift * noise)

    # Splines carry these smooth functions of the log scales from a coarse grid to a fine one.
    width = 15 / np.sqrt(length)
    drifts = np.log(d["step"]) + np.linspace(-2 * width, 1.5 * width, 901)
    noises = np.linspace(-width / 2, width / 2, 301)
    coarse = [[log_mass(a, b) for b in np.exp(noises[::10])] for a in np.exp(drifts[::15])]
    fine = RectBivariateSpline(drifts[::15], noises[::10], coarse)(drifts, noises)
    rows, columns = np.unravel_index(pick(rng, fine), fine.shape)
    drift, noise = np.exp(drifts[rows, None]), np.exp(noises[columns, None])

    ratio = noises[columns] - drifts[rows]
    knots = np.linspace(ratio.min(), ratio.max(), 60)
    share = 1 / (1 + stiffness * np.exp(2 * knots[:, None]))
    back = norm * np.sin(np.outer(angle, scored(length) + 1))
    mean = CubicSpline(knots, (share * rotated) @ back)(ratio)
    sd = noise * CubicSpline(knots, np.sqrt(share @ back**2))(ratio)
    return {"drift": drift, "noise": noise, "level": rng.normal(mean, sd)}


def groups(size: int, spread: float = 1.0, centred: bool = True) -> Problem:
    return Problem(random_effects, partial(studies, size, spread, centred), exact_effects)


def chain(length: int) -> Problem:
    return Problem(local_level, partial(noisy_walk, length), exact_level)


PROBLEMS = {
    "alike_200_centred": groups(200, 0.05),
    "alike_200": groups(200, 0.05, centred=False),
    "apart_200": groups(200, 5.0, centred=False),
    "mixed_1000_centred": groups(1000),
    "mixed_20000_centred": groups(20_000),
    "level_150": chain(150),
    "level_2000": chain(2000),
}
