"""Simulated models of any size: groups of counts, crossed effects, and a dense regression."""

from functools import partial

import numpy as np
from scipy import special, stats

from ..backend import Backend, Data
from ..problem import LongRun, Problem
from ..score import Draws, scored

EXACT_DRAWS = 40_000
TRIALS = 4


def _groups(b: Backend, d: Data) -> None:
    effects = b.effects("effect", len(d["y"]), b.normal("mean", 5.0), b.scale("spread", 1.0))
    if d["is_binary"]:
        b.observe(b.dist.Binomial(TRIALS, logits=effects), d["y"])
    else:
        b.observe(b.dist.Poisson(b.xp.exp(effects)), d["y"])


def _group_data(size: int, is_binary: bool) -> Data:
    random = np.random.default_rng(0)
    effects = 0.5 + 0.8 * random.normal(size=size)
    y = (
        random.binomial(TRIALS, special.expit(effects))
        if is_binary
        else random.poisson(np.exp(effects))
    )
    return {"y": y.astype(float), "is_binary": is_binary}


def _exact_groups(d: Data) -> Draws:
    """The two hyperparameters on a grid, and each group on a line given them."""
    random, y, width = np.random.default_rng(1), d["y"], 16 / np.sqrt(len(d["y"]))
    steps, line = np.linspace(-1, 1, 161), np.linspace(-9, 9, 1501)
    mean, spread = (
        each.ravel() for each in np.meshgrid(0.5 + width * steps, 0.8 * np.exp(width * steps))
    )
    values, times = np.unique(y, return_counts=True)

    def likelihood(counts: np.ndarray) -> np.ndarray:
        if d["is_binary"]:
            return stats.binom.pmf(counts[:, None], TRIALS, special.expit(line))
        return stats.poisson.pmf(counts[:, None], np.exp(line))

    priors = stats.norm.pdf(line, mean[:, None], spread[:, None])
    log_mass = np.log(priors @ likelihood(values).T) @ times
    mass = special.softmax(log_mass - mean**2 / 50 - spread**2 / 2 + np.log(spread))
    margins = (mass / (priors @ (own := likelihood(y[scored(len(y))])).T).T) @ priors * own
    rows, cell = random.choice(len(mass), EXACT_DRAWS, p=mass), width * (steps[1] - steps[0])
    jitter = cell * random.uniform(-0.5, 0.5, (2, EXACT_DRAWS))
    effects = [random.choice(line, EXACT_DRAWS, p=each / each.sum()) for each in margins]
    return {
        "mean": mean[rows] + jitter[0],
        "spread": spread[rows] * np.exp(jitter[1]),
        "effect": np.stack(effects, 1),
    }


def groups(size: int, is_binary: bool = False) -> Problem:
    """One Poisson count for each group, or four binary answers."""
    return Problem(_groups, partial(_group_data, size, is_binary), _exact_groups)


def _logistic(b: Backend, d: Data) -> None:
    effects = b.scale("spread", 1.0) * b.normal("white", 1.0, len(d["y"]) // TRIALS)
    b.observe(
        b.dist.Bernoulli(logits=d["x"] @ b.normal("beta", 2.0, 4) + effects[d["group"]]), d["y"]
    )


def logistic(size: int) -> Problem:
    """Four covariates, and four rows for each group."""

    def data() -> Data:
        random, group = np.random.default_rng(0), np.arange(TRIALS * size) // TRIALS
        x = np.column_stack([np.ones(len(group)), random.normal(size=(len(group), 3))])
        logits = x @ [-0.5, 0.5, -0.3, 0.0] + random.normal(size=size)[group]
        return {
            "x": x,
            "group": group,
            "y": random.binomial(1, special.expit(logits)).astype(float),
        }

    return Problem(_logistic, data, LongRun())


def _crossed(b: Backend, d: Data) -> None:
    log_mean, shape = b.normal("mean", 5.0), b.ppl.sample("shape", b.dist.Gamma(2.0, 0.2))
    for name in ("row", "column"):
        effects = b.scale(f"{name}_spread", 1.0) * b.normal(f"{name}_white", 1.0, d[f"{name}s"])
        log_mean = log_mean + effects[d[name]]
    b.observe(b.dist.GammaPoisson(shape, shape * b.xp.exp(-log_mean)), d["y"])


def crossed(size: int) -> Problem:
    """Negative binomial counts, ten for each row effect and twenty for each column's."""

    def data() -> Data:
        random, d = np.random.default_rng(0), {"rows": size, "columns": size // 2}
        d |= {name: random.integers(d[f"{name}s"], size=10 * size) for name in ("row", "column")}
        effects = (
            0.6 * random.normal(size=size)[d["row"]] + 0.4 * random.normal(size=size)[d["column"]]
        )
        return d | {"y": random.negative_binomial(4, 4 / (4 + np.exp(1 + effects))).astype(float)}

    return Problem(_crossed, data, LongRun())


def _regression(b: Backend, d: Data) -> None:
    mean = d["x"] @ b.normal("beta", 1.0, d["x"].shape[1])
    b.observe(b.dist.Normal(mean, b.scale("noise", 2.0)), d["y"])


def _exact_regression(d: Data) -> Draws:
    """The noise on a grid, and the coefficients given it by an SVD."""
    random, (left, values, right) = np.random.default_rng(1), np.linalg.svd(d["x"], False)
    noise, along = np.linspace(0.5, 1.6, 4001)[:, None], left.T @ d["y"]
    rest, variances = d["y"] @ d["y"] - along @ along, noise**2 + values**2
    log_mass = -(np.log(variances) + along**2 / variances).sum(1, keepdims=True) / 2 - noise**2 / 8
    log_mass -= (len(left) - len(values)) * np.log(noise) + rest / noise**2 / 2
    noise = noise[random.choice(len(noise), EXACT_DRAWS // 4, p=special.softmax(log_mass[:, 0]))]
    shrunk = noise**2 + values**2
    turned = along * values / shrunk + noise / np.sqrt(shrunk) * random.normal(size=shrunk.shape)
    return {"noise": noise[:, 0], "beta": turned @ right[:, scored(len(values))]}


def regression(size: int) -> Problem:
    """Gaussian, with three rows for each coefficient."""

    def data() -> Data:
        random = np.random.default_rng(0)
        x = random.normal(size=(3 * size, size))
        return {"x": x, "y": 0.1 * x @ random.normal(size=size) + random.normal(size=3 * size)}

    return Problem(_regression, data, _exact_regression)


def _gamma_counts(b: Backend, d: Data) -> None:
    shape, rate = (b.ppl.sample(name, b.dist.Exponential(0.2)) for name in ("shape", "rate"))
    b.observe(b.dist.Poisson(b.vector("own", b.dist.Gamma(shape, rate), len(d["y"]))), d["y"])


def _exact_gamma_counts(d: Data) -> Draws:
    random, line = np.random.default_rng(1), np.linspace(0.3, 5.0, 900)
    shape, rate = (each.ravel() for each in np.meshgrid(line, line))
    log_mass = -0.2 * (shape + rate)
    for count, times in zip(*np.unique(d["y"], return_counts=True), strict=True):
        log_mass += times * stats.nbinom.logpmf(count, shape, rate / (1 + rate))
    rows = random.choice(len(shape), EXACT_DRAWS, p=special.softmax(log_mass))
    own = random.gamma(shape[rows, None] + d["y"][scored(len(d["y"]))], 1 / (1 + rate[rows, None]))
    return {"shape": shape[rows], "rate": rate[rows], "own": own}


def _small_counts() -> Data:
    return {"y": np.random.default_rng(0).negative_binomial(1.5, 0.5, 600).astype(float)}


PROBLEMS = {
    "gamma_counts_600": Problem(_gamma_counts, _small_counts, _exact_gamma_counts),
    "poisson_20000": groups(20_000),
    "regression_1000": regression(1000),
}
