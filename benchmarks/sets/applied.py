"""Everyday models of posteriordb that no shortcut serves, or only just.

Where labels can switch, only sites that do not depend on them are scored.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..backend import Backend, Data
from ..problem import LongRun, Problem


def accel_gp(b: Backend, d: Data) -> None:
    """A curve and its log noise, each a Gaussian process in a basis of sines."""
    curves = {}
    for name, level, suffix in (("mean", (-13.0, 36.0), "1"), ("noise", (0.0, 10.0), "sigma_1")):
        basis, frequency = d[f"Xgp_{suffix}"], d[f"slambda_{suffix}"][:, 0]
        offset = b.ppl.sample(f"{name}_level", b.dist.StudentT(3.0, *level))
        size = b.ppl.sample(
            f"{name}_size", b.dist.FoldedDistribution(b.dist.StudentT(3.0, 0.0, 36.0))
        )
        length = b.ppl.sample(f"{name}_length", b.dist.InverseGamma(1.124909, 0.0177))
        log_power = b.xp.log(length * math.sqrt(2 * math.pi)) - (length * frequency) ** 2 / 2
        white = b.normal(f"{name}_white", 1.0, basis.shape[1])
        curves[name] = offset + basis @ (size * b.xp.exp(log_power / 2) * white)
    b.observe(b.dist.Normal(curves["mean"], b.xp.exp(curves["noise"])), d["Y"])


def ovarian(b: Backend, d: Data) -> None:
    """54 outcomes and 1,536 predictors under the regularised horseshoe."""
    count, half_df = d["d"], d["slab_df"] / 2
    intercept = b.normal("intercept", float(d["scale_icept"]))
    overall = b.ppl.sample("overall", b.dist.HalfCauchy(2 * d["scale_global"]))
    plain = overall * b.vector("local", b.dist.HalfCauchy(1.0), count)
    slab = d["slab_scale"] ** 2 * b.ppl.sample("slab", b.dist.InverseGamma(half_df, half_df))
    weights = b.normal("white", 1.0, count) * plain / b.xp.sqrt(1 + plain**2 / slab)
    logits = b.ppl.deterministic("logits", intercept + d["x"] @ weights)
    b.observe(b.dist.Bernoulli(logits=logits), d["y"])


def prophet(b: Backend, d: Data) -> None:
    """A broken line with Laplace changes of slope, plus seasons."""
    line = b.normal("slope", 5.0) * d["t"] + b.normal("offset", 5.0)
    breaks = d["since_change"] @ b.vector("change", b.dist.Laplace(0.0, d["tau"]), d["S"])
    seasons = d["X"] @ b.vector("season", b.dist.Normal(0.0, d["sigmas"]), len(d["sigmas"]))
    b.observe(b.dist.Normal(line + breaks + seasons, b.scale("noise", 0.5)), d["y"])


def topics(b: Backend, d: Data) -> None:
    """Latent Dirichlet allocation with two topics, which are summed out."""
    shares = b.vector("shares", b.dist.Dirichlet(b.xp.ones(2)), d["M"])
    words = b.vector("words", b.dist.Dirichlet(b.xp.ones(d["V"])), 2)
    b.ppl.deterministic("top_share", b.xp.amax(shares, 1))
    b.ppl.deterministic("top_word_rate", b.xp.amax(words, 0))
    log_rates = b.xp.log(b.ppl.deterministic("word_rates", shares @ words))
    b.ppl.factor("words_seen", (log_rates * d["table"]).sum())


def mixture_collapse(b: Backend, d: Data) -> None:
    """Two normals that overlap, with no order imposed."""
    share = b.ppl.sample("share", b.dist.Beta(5.0, 5.0))
    parts = {
        "weights": b.xp.stack([share, 1 - share]),
        "widths": b.vector("widths", b.dist.HalfNormal(2.0), 2),
        "means": b.normal("means", 2.0, 2),
    }
    for name, values in parts.items():
        b.ppl.deterministic(f"sorted_{name}", values[b.xp.argsort(parts["means"])])
    normals = b.dist.Normal(parts["means"], parts["widths"])
    b.observe(b.dist.MixtureSameFamily(b.dist.Categorical(probs=parts["weights"]), normals), d["y"])


def correlated_pairs(b: Backend, name: str, size: int, loc: Any, spread: Any, eta: float) -> Any:
    factor = b.ppl.sample("factor", b.dist.LKJCholesky(2, eta))
    b.ppl.deterministic("correlation", factor[1, 0])
    return b.vector(name, b.dist.MultivariateNormal(loc, scale_tril=factor * spread[:, None]), size)


def hier_2pl(b: Backend, d: Data) -> None:
    """600 people, and 32 items whose log slopes and levels are correlated."""
    loc = b.xp.stack([b.normal("mean_log_slope", 1.0), b.normal("mean_level", 5.0)])
    spread = b.vector("spread", b.dist.Exponential(0.1), 2)
    log_slope, level = correlated_pairs(b, "item", d["I"], loc, spread, 4.0).T
    logits = (b.normal("ability", 1.0, d["J"])[:, None] - level) * b.xp.exp(log_slope)
    b.observe(b.dist.Bernoulli(logits=logits.reshape(-1)), d["table"])


def augmented(b: Backend, share: Any, log_likelihood: Any, was_seen: Any) -> None:
    """Of units that may not exist, and then are never seen."""
    exists = log_likelihood + b.xp.log(share)
    either = b.xp.logaddexp(exists, b.xp.log1p(-share))
    b.ppl.factor("units", b.xp.where(was_seen, exists, either).sum())


def capture_h(b: Backend, d: Data) -> None:
    """Capture and recapture, with a chance of capture for each animal."""
    share, chance, spread = (
        b.ppl.sample(name, b.dist.Uniform(0.0, top))
        for name, top in (("share", 1.0), ("chance", 1.0), ("spread", 5.0))
    )
    logits = b.xp.log(chance / (1 - chance)) + spread * b.normal("white", 1.0, d["M"])
    augmented(b, share, b.dist.Binomial(d["T"], logits=logits).log_prob(d["y"]), d["y"] > 0)


def butterflies(b: Backend, d: Data) -> None:
    """Species whose presence and detection are correlated, some of them never seen."""
    level = b.vector("level", b.dist.Cauchy(0.0, 2.5), 2)
    spread = b.vector("spread", b.dist.HalfCauchy(2.5), 2)
    logits = level + correlated_pairs(b, "own", d["S"], b.xp.zeros(2), spread, 2.0)
    presence, detection = logits[:, :1], logits[:, 1:]
    absent = -b.xp.logaddexp(presence, b.xp.zeros(1))
    present = absent + presence + b.dist.Binomial(d["K"], logits=detection).log_prob(d["table"])
    places = b.xp.where(d["table"] > 0, present, b.xp.logaddexp(present, absent))
    augmented(b, b.ppl.sample("share", b.dist.Beta(2.0, 2.0)), places.sum(1), d["table"].sum(1) > 0)


def loss_curve(b: Backend, d: Data) -> None:
    """Cohorts' losses, as shares of their premiums, along one Weibull curve."""
    shape, delay, spread, noise = (
        b.ppl.sample(name, b.dist.LogNormal(0.0, sd))
        for name, sd in (("shape", 0.5), ("delay", 0.5), ("spread", 0.5), ("noise", 0.7))
    )
    ratio = b.vector("ratio", b.dist.LogNormal(b.normal("centre", 0.5), spread), d["n_cohort"])
    paid, cohort = -b.xp.expm1(-((d["t_value"] / delay) ** shape)), d["cohort_id"] - 1
    premium = d["premium"][cohort]
    b.observe(
        b.dist.Normal(premium * ratio[cohort] * paid[d["t_idx"] - 1], premium * noise), d["loss"]
    )


def floats(*names: str) -> Callable[[Data], Data]:
    return lambda d: dict(d) | {name: d[name].astype(float) for name in names}


def tabled(rows: str, columns: str, values: str | None = None) -> Callable[[Data], Data]:
    """The sums of the values, or else the counts, in each cell."""

    def with_table(d: Data) -> Data:
        table = np.zeros((d[rows].max(), d["V"] if values is None else d[columns].max()))
        np.add.at(table, (d[rows] - 1, d[columns] - 1), 1 if values is None else d[values])
        return dict(d) | {"table": table if values is None else table.ravel()}

    return with_table


def with_changes(d: Data) -> Data:
    return floats("sigmas")(d) | {"since_change": np.subtract.outer(d["t"], d["t_change"]).clip(0)}


def with_unseen_species(d: Data) -> Data:
    return dict(d) | {"table": np.pad(d["X"].astype(float), ((0, d["S"] - d["n"]), (0, 0)))}


_CAREFUL = LongRun(centred=True, acceptance=0.97)
PROBLEMS = {
    "accel_gp": Problem(accel_gp, dict, _CAREFUL, "mcycle_gp"),
    "ovarian": Problem(ovarian, floats("y"), _CAREFUL, "ovarian"),
    "prophet": Problem(prophet, with_changes, _CAREFUL, "rstan_downloads"),
    "topics": Problem(
        topics, tabled("doc", "w"), LongRun(unscored=("shares", "words")), "three_men1"
    ),
    "mixture_collapse": Problem(
        mixture_collapse,
        dict,
        LongRun(unscored=("share", "widths", "means")),
        "low_dim_gauss_mix_collapse",
    ),
    "hier_2pl": Problem(hier_2pl, tabled("jj", "ii", "y"), _CAREFUL, "sat"),
    "capture_h": Problem(capture_h, floats("y"), _CAREFUL, "Mh_data"),
    "butterflies": Problem(butterflies, with_unseen_species, _CAREFUL, "butterfly"),
    "loss_curve": Problem(
        loss_curve, floats("t_value", "premium", "loss"), _CAREFUL, "loss_curves"
    ),
}
