"""Records over time: animal tracks, annual maxima, advertising and the economy."""

import numpy as np
from scipy.special import expit

from ...backend import Backend, Data
from ...problem import LongRun, Problem
from .parts import covariance_root, equicorrelated, ordered, softplus, with_intercept


def movement_hmm(b: Backend, d: Data) -> None:
    """Gamma step lengths in two hidden states, whose switching follows the time of day."""
    log_mean = ordered(b, "log_mean", b.dist.Normal(-1.0, 1.5), 2)
    shape = b.vector("shape", b.dist.LogNormal(0.5, 0.5), 2)
    switch = b.vector("switch", b.dist.Normal(-1.5, 1.0), 2)
    switch = switch + d["clock"] @ b.normal("daily", 1.0, 2, 2)
    start = b.ppl.sample("start", b.dist.Dirichlet(b.xp.ones(2)))
    emit = b.dist.Gamma(shape, shape / b.xp.exp(log_mean)).log_prob(d["steps"][..., None])
    moves = (1 - b.xp.eye(2)) * switch[..., None] - softplus(b, switch)[..., None]
    opening = b.xp.stack([b.xp.log(start)] * 2)[None]
    chain = b.xp.concatenate([opening, moves[1:]]) + emit[:, :, None, :]
    # The forward algorithm, with its matrices multiplied in pairs: the length is a power of two.
    while chain.shape[1] > 1:
        paths = chain[:, 0::2, :, :, None] + chain[:, 1::2, None, :, :]
        chain = b.xp.logaddexp(paths[..., 0, :], paths[..., 1, :])
    b.ppl.factor("y", b.xp.logaddexp(chain[:, 0, 0, 0], chain[:, 0, 0, 1]).sum())


def movement_hmm_data() -> Data:
    """Six animals over 128 hours, resting or travelling; steps are in kilometres."""
    rng = np.random.default_rng(7401)
    angle = 2 * np.pi * np.arange(128) / 24
    clock = np.column_stack([np.cos(angle), np.sin(angle)])
    switch = expit(clock @ np.array([[-0.9, 0.7], [0.4, -0.2]]) + [-1.9, -1.4])
    state = np.zeros((6, 128), dtype=int)
    state[:, 0] = rng.random(6) < 0.4
    for t in range(1, 128):
        state[:, t] = state[:, t - 1] ^ (rng.random(6) < switch[t, state[:, t - 1]])
    shape, mean = np.array([1.3, 2.2])[state], np.array([0.12, 0.9])[state]
    return {"clock": clock, "steps": rng.gamma(shape, mean / shape)}


def rainfall_extremes(b: Backend, d: Data) -> None:
    """Generalised extreme values at many gauges, with a shared shape and a shared trend."""
    own = {}
    for name, guess in (("location", 3.8), ("scale", 2.5)):
        typical = b.ppl.sample(f"typical_{name}", b.dist.Normal(guess, 1.0))
        own[name] = b.effects(f"log_{name}", d["gauges"], typical, b.scale(f"sd_{name}", 0.5))
    location = b.xp.exp(own["location"][d["gauge"]] + b.normal("trend", 0.1) * d["decade"])
    log_scale = own["scale"][d["gauge"]]
    shape = b.ppl.sample("shape_plus_half", b.dist.Beta(9.0, 6.0)) - 0.5
    z = (d["maximum"] - location) / b.xp.exp(log_scale)
    inside, gumbel = shape * z > -1, b.xp.abs(shape) < 1e-8
    divisor = b.xp.where(gumbel, 1.0, shape)
    reduced = b.xp.log1p(b.xp.where(inside, shape * z, 0.0)) / divisor
    reduced = b.xp.where(gumbel, z - 0.5 * shape * z**2, reduced)
    density = -log_scale - (1 + shape) * reduced - b.xp.exp(-reduced)
    b.ppl.factor("y", b.xp.where(inside, density, -np.inf).sum())


def rainfall_extremes_data() -> Data:
    """Each year's wettest day in millimetres, at 25 gauges with records of 15 to 60 years."""
    rng = np.random.default_rng(7402)
    lengths = rng.integers(15, 61, 25)
    gauge = np.repeat(np.arange(25), lengths)
    decade = np.concatenate([2.0 - np.arange(length) / 10 for length in lengths])
    location = rng.lognormal(3.9, 0.2, 25)[gauge] * np.exp(0.015 * decade)
    scale = rng.lognormal(2.6, 0.25, 25)[gauge]
    maximum = location + scale * np.expm1(0.12 * rng.gumbel(size=len(gauge))) / 0.12
    return {"gauges": 25, "gauge": gauge, "decade": decade, "maximum": maximum}


def media_mix(b: Backend, d: Data) -> None:
    """Weekly sales from four channels, each with geometric adstock and logistic saturation."""
    weights = b.vector("decay", b.dist.Beta(1.0, 3.0), 4) ** d["lags"][:, None]
    stock = (d["spend"] * weights).sum(1) / weights.sum(0)
    reach = b.xp.tanh(0.5 * b.vector("saturation", b.dist.Gamma(3.0, 1.0), 4) * stock)
    mean = b.normal("baseline", 2.0) + reach @ b.vector("lift", b.dist.HalfNormal(1.0), 4)
    mean = mean + d["controls"] @ b.normal("control", 1.0, 2)
    mean = mean + d["waves"] @ b.vector("season", b.dist.Laplace(0.0, 0.5), 4)
    b.observe(b.dist.Normal(mean, b.scale("noise", 0.5)), d["sales"])


def media_mix_data() -> Data:
    """Three years of weeks; two channels always run and two come in bursts."""
    rng = np.random.default_rng(7403)
    week, lags = np.arange(156), np.arange(8)
    spend = np.exp(0.5 * equicorrelated(rng, 163, 4, 0.3))
    spend *= rng.random((163, 4)) < [1.0, 1.0, 0.35, 0.2]
    spend = (spend / spend.max(0))[7 + week[:, None] - lags]
    weights = np.array([0.2, 0.45, 0.6, 0.3]) ** lags[:, None]
    reach = np.tanh(
        0.5 * np.array([4.0, 2.5, 3.5, 2.0]) * (spend * weights).sum(1) / weights.sum(0)
    )
    angle = 2 * np.pi * week[:, None] * [1, 2] / 52.18
    waves = np.column_stack([np.sin(angle), np.cos(angle)])
    controls = np.column_stack([week / 156 - 0.5, rng.random(156) < 0.06])
    mean = 0.3 + reach @ [0.25, 0.15, 0.25, 0.12] + controls @ [0.1, 0.12]
    return {
        "lags": lags.astype(float),
        "spend": spend,
        "controls": controls,
        "waves": waves,
        "sales": rng.normal(mean + waves @ [0.04, -0.015, 0.03, 0.01], 0.03),
    }


def vector_autoregression(b: Backend, d: Data) -> None:
    """Five series on two lags, under a Minnesota prior whose tightness is learned."""
    tightness = b.scale("tightness", 0.5)
    prior = b.dist.Normal(d["prior_mean"], tightness * d["prior_scale"])
    lagged = b.ppl.sample("lagged", prior.to_event(2))
    mean = b.normal("intercept", 2.0, 5) + d["past"] @ lagged
    root = covariance_root(b, "shock", b.dist.HalfNormal(1.0), 5)
    b.observe(b.dist.MultivariateNormal(mean, scale_tril=root), d["present"])


def vector_autoregression_data() -> Data:
    """160 quarters of five persistent series with correlated shocks."""
    rng = np.random.default_rng(7404)
    first = np.diag([0.45, 0.7, 0.95, 0.6, 0.8]) + rng.normal(0.0, 0.1, (5, 5)) * (1 - np.eye(5))
    second = rng.normal(0.0, 0.04, (5, 5)) - 0.12 * np.eye(5)
    shocks = equicorrelated(rng, 262, 5, 0.4) * [0.8, 0.5, 0.3, 1.0, 0.4]
    level, path = rng.normal(0.3, 0.2, 5), np.zeros((262, 5))
    for t in range(2, 262):
        path[t] = level + path[t - 1] @ first + path[t - 2] @ second + shocks[t]
    path = path[100:]
    # The usual yardstick for each series is its residual spread on its own first lag.
    fits = [np.linalg.lstsq(with_intercept(s[:-1]), s[1:], rcond=None) for s in path.T]
    spread = np.sqrt([fit[1][0] for fit in fits])
    scale = (0.5 + 0.5 * np.eye(5)) * spread / spread[:, None]
    return {
        "past": np.column_stack([path[1:-1], path[:-2]]),
        "present": path[2:],
        "prior_mean": 0.8 * np.eye(10, 5),
        "prior_scale": np.concatenate([scale, scale / 2]),
    }


PROBLEMS = {
    "movement_hmm": Problem(movement_hmm, movement_hmm_data, LongRun(dense_mass=True)),
    "rainfall_extremes": Problem(rainfall_extremes, rainfall_extremes_data, LongRun(centred=True)),
    "media_mix": Problem(media_mix, media_mix_data, LongRun(dense_mass=True, acceptance=0.99)),
    "vector_autoregression": Problem(
        vector_autoregression, vector_autoregression_data, LongRun(dense_mass=True)
    ),
}
