"""Regressions for outcomes that are ordered, often zero, compositional, skewed or chosen."""

import numpy as np
from scipy.interpolate import BSpline
from scipy.special import expit

from ...backend import Backend, Data
from ...problem import LongRun, Problem
from .parts import correlated, equicorrelated, ordered, with_intercept


def ordinal_monotonic(b: Backend, d: Data) -> None:
    """A cumulative logit for a five-point rating, monotonic in bands of income and schooling."""
    score = d["x"] @ b.normal("beta", 1.0, 3)
    for name, steps in (("income", 6), ("schooling", 3)):
        shares = b.ppl.sample(f"{name}_shares", b.dist.Dirichlet(b.xp.ones(steps)))
        climb = b.xp.concatenate([b.xp.zeros(1), b.xp.cumsum(shares, 0)])
        score = score + b.normal(f"{name}_effect", 2.0) * climb[d[name]]
    cuts = ordered(b, "cuts", b.dist.StudentT(3.0, 0.0, 2.5), 4)
    b.observe(b.dist.OrderedLogistic(score, cuts), d["rating"])


def ordinal_monotonic_data() -> Data:
    """A survey of 800 people, in which income and schooling go together."""
    rng = np.random.default_rng(7101)
    status = equicorrelated(rng, 800, 2, 0.45)
    income = np.digitize(status[:, 0], [-1.4, -0.8, -0.2, 0.4, 1.0, 1.7])
    schooling = np.digitize(status[:, 1], [-1.0, 0.2, 1.2])
    x = np.column_stack([rng.normal(size=800), rng.random((800, 2)) < [0.5, 0.3]])
    score = x @ [0.25, 0.1, -0.6] + rng.logistic(size=800)
    score += 1.8 * np.array([0.0, 0.35, 0.62, 0.8, 0.9, 0.97, 1.0])[income]
    score += 0.5 * np.array([0.0, 0.2, 0.8, 1.0])[schooling]
    rating = np.digitize(score, [-1.2, 0.1, 1.5, 3.2])
    return {"x": x, "income": income, "schooling": schooling, "rating": rating}


def zero_inflated_catch(b: Backend, d: Data) -> None:
    """Negative binomial catches per hour, with a regression for the trips that never fished."""
    mean = d["hours"] * b.xp.exp(d["x"] @ b.normal("beta", 2.0, 5))
    idle = d["x"][:, :3] @ b.normal("idle", 1.5, 3)
    shape = b.ppl.sample("shape", b.dist.Gamma(2.0, 0.5))
    counts = b.dist.GammaPoisson(shape, shape / mean)
    b.observe(b.dist.ZeroInflatedDistribution(counts, gate_logits=idle), d["catch"])


def zero_inflated_catch_data() -> Data:
    """400 trips of unequal length."""
    rng = np.random.default_rng(7102)
    x = with_intercept(rng.random(400) < 0.4, equicorrelated(rng, 400, 3, 0.3))
    hours = rng.gamma(4.0, 1.0, 400)
    mean = hours * np.exp(x @ [0.0, -0.5, 0.4, 0.6, -0.1])
    fished = rng.random(400) > expit(x[:, :3] @ [-1.1, 1.2, -0.5])
    catch = fished * rng.poisson(mean * rng.gamma(1.6, 1 / 1.6, 400))
    return {"x": x, "hours": hours, "catch": catch.astype(float)}


def hurdle_spending(b: Backend, d: Data) -> None:
    """Whether and how much people spend, with correlated district effects on the two parts."""
    district = correlated(b, "district", b.dist.Exponential(1.0), 45, 2)[d["district"]]
    spends = b.normal("spend_intercept", 1.5) + d["x"] @ b.normal("spend_beta", 1.0, 4)
    amount = b.ppl.sample("amount_intercept", b.dist.StudentT(3.0, 6.0, 2.5))
    amount = amount + d["x"] @ b.normal("amount_beta", 1.0, 4) + district[:, 1]
    noise = b.ppl.sample("noise", b.dist.Exponential(1.0))
    with b.ppl.plate("people", len(d["spent"])):
        b.ppl.sample("spent", b.dist.Bernoulli(logits=spends + district[:, 0]), obs=d["spent"])
    b.observe(b.dist.LogNormal(amount[d["spenders"]], noise), d["amount"])


def hurdle_spending_data() -> Data:
    """1,200 people in 45 districts of very unequal size."""
    rng = np.random.default_rng(7103)
    district = rng.choice(45, 1200, p=rng.dirichlet(np.full(45, 1.5)))
    effect = (equicorrelated(rng, 45, 2, 0.5) * [0.6, 0.3])[district]
    x = np.column_stack([equicorrelated(rng, 1200, 2, 0.35), rng.random((1200, 2)) < [0.5, 0.15]])
    spent = rng.random(1200) < expit(0.6 + x @ [0.5, 0.2, 0.3, 1.2] + effect[:, 0])
    amount = rng.lognormal(6.3 + x @ [0.3, 0.1, 0.0, 0.8] + effect[:, 1], 1.1)
    return {
        "x": x,
        "district": district,
        "spent": spent.astype(float),
        "spenders": np.flatnonzero(spent),
        "amount": amount[spent],
    }


def location_scale_smooths(b: Backend, d: Data) -> None:
    """Student t rents whose location and log scale are each a penalised spline of floor area."""
    curves = {}
    for name in ("location", "log_scale"):
        wiggle = b.scale(f"sd_{name}", 1.0) * b.normal(f"z_{name}", 1.0, d["basis"].shape[1])
        curves[name] = d["x"] @ b.normal(f"beta_{name}", 2.0, 3) + d["basis"] @ wiggle
    freedom = b.ppl.sample("freedom", b.dist.Gamma(2.0, 0.1))
    scale = b.xp.exp(curves["log_scale"])
    b.observe(b.dist.StudentT(freedom, curves["location"], scale), d["rent"])


def location_scale_smooths_data() -> Data:
    """600 flats, and a cubic P-spline basis turned so that its coefficients are independent."""
    rng = np.random.default_rng(7104)
    area, central = rng.beta(1.6, 2.4, 600), rng.random(600) < 0.3
    location = 2.5 * np.exp(-4 * area) + 0.3 * np.sin(8 * area) + 0.5 * central
    scale = np.exp(-1.1 + 3.5 * (area - 0.5) ** 2 + 0.25 * central)
    rent = location + scale * rng.standard_t(5, 600)
    splines = BSpline.design_matrix(area, np.arange(-3, 13) / 9, 3).toarray()
    basis = splines @ np.linalg.pinv(np.diff(np.eye(12), 2, axis=0))
    return {
        "x": with_intercept((area - area.mean()) / area.std(), central),
        "basis": basis - basis.mean(0),
        "rent": (rent - rent.mean()) / rent.std(),
    }


def dirichlet_budget(b: Backend, d: Data) -> None:
    """Shares of four kinds of spending, with regressions for their means and their precision."""
    odds = b.xp.exp(d["x"] @ b.normal("beta", 2.0, 4, 3))
    odds = b.xp.concatenate([b.xp.ones_like(odds[:, :1]), odds], 1)
    precision = b.xp.exp(d["x"][:, :2] @ b.normal("log_precision", 3.0, 2))
    b.observe(b.dist.Dirichlet((precision / odds.sum(1))[:, None] * odds), d["shares"])


def dirichlet_budget_data() -> Data:
    """150 households; the first kind of spending is the reference."""
    rng = np.random.default_rng(7105)
    x = with_intercept(equicorrelated(rng, 150, 2, 0.5), rng.random(150) < 0.35)
    beta = [[0, 0.4, -0.6, -1.0], [0, 0.1, 0.35, 0.5], [0, -0.2, 0.0, -0.25], [0, 0.3, -0.4, 0.1]]
    odds = np.exp(x @ np.array(beta))
    amounts = rng.gamma((np.exp(3.1 + 0.3 * x[:, 1]) / odds.sum(1))[:, None] * odds)
    return {"x": x, "shares": amounts / amounts.sum(1, keepdims=True)}


def quantile_birth_weight(b: Backend, d: Data) -> None:
    """The tenth percentile of birth weight, by an asymmetric Laplace likelihood."""
    quantile = b.ppl.sample("intercept", b.dist.Normal(3.0, 1.0))
    quantile = quantile + d["x"] @ b.normal("beta", 1.0, 6)
    scale, level = b.scale("scale", 1.0), 0.1
    residual = d["weight"] - quantile
    loss = 0.5 * b.xp.abs(residual) + (level - 0.5) * residual
    b.ppl.factor("y", (b.xp.log(level * (1 - level) / scale) - loss / scale).sum())


def quantile_birth_weight_data() -> Data:
    """500 births in kilograms, with a long lower tail that is wider for smokers."""
    rng = np.random.default_rng(7106)
    age, gain = equicorrelated(rng, 500, 2, 0.2).T
    boy, smoker, no_care = (rng.random((500, 3)) < [0.51, 0.18, 0.05]).T
    x = np.column_stack([age, age**2, gain, boy, smoker, no_care])
    noise = rng.normal(0.0, 0.35, 500) - rng.exponential(0.25 + 0.1 * smoker + 0.2 * no_care)
    return {"x": x, "weight": 3.6 + x @ [0.05, -0.03, 0.12, 0.11, -0.15, -0.1] + noise}


def conjoint_mixed_logit(b: Backend, d: Data) -> None:
    """A multinomial logit in which each respondent has five correlated tastes."""
    people, _, options, features = d["offers"].shape
    taste = b.normal("mean_taste", 2.0, features)
    taste = taste + correlated(b, "taste", b.dist.HalfNormal(1.0), people, features)
    utility = (d["offers"] * taste[:, None, None, :]).sum(-1)
    b.observe(b.dist.Categorical(logits=utility.reshape(-1, options)), d["choice"])


def conjoint_mixed_logit_data() -> Data:
    """200 respondents who each choose ten times among three offers: a price and four features."""
    rng = np.random.default_rng(7107)
    offers = rng.integers(0, 2, (200, 10, 3, 5)).astype(float)
    offers[..., 0] = rng.choice([-1.0, -0.5, 0.0, 0.5, 1.0], (200, 10, 3))
    taste = equicorrelated(rng, 200, 5, 0.3) * [0.7, 1.0, 0.8, 0.5, 1.2]
    taste += [-1.2, 0.9, 0.5, 0.2, -0.4]
    utility = (offers * taste[:, None, None, :]).sum(-1) + rng.gumbel(size=(200, 10, 3))
    return {"offers": offers, "choice": utility.argmax(-1).reshape(-1)}


PROBLEMS = {
    "ordinal_monotonic": Problem(
        ordinal_monotonic, ordinal_monotonic_data, LongRun(dense_mass=True)
    ),
    "zero_inflated_catch": Problem(
        zero_inflated_catch, zero_inflated_catch_data, LongRun(dense_mass=True)
    ),
    "hurdle_spending": Problem(hurdle_spending, hurdle_spending_data, LongRun()),
    "location_scale_smooths": Problem(
        location_scale_smooths, location_scale_smooths_data, LongRun(dense_mass=True)
    ),
    "dirichlet_budget": Problem(dirichlet_budget, dirichlet_budget_data, LongRun(dense_mass=True)),
    "quantile_birth_weight": Problem(
        quantile_birth_weight, quantile_birth_weight_data, LongRun(dense_mass=True, acceptance=0.9)
    ),
    "conjoint_mixed_logit": Problem(
        conjoint_mixed_logit, conjoint_mixed_logit_data, LongRun(acceptance=0.9)
    ),
}
