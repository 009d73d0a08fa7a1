"""Further models of the same kinds, to test on and never to tune on. Their data are simulated."""

from typing import Any

from ..backend import Backend, Data
from ..problem import LongRun, Problem
from . import held_out_data as data


def offsets(b: Backend, name: str, size: int, loc: Any, scale: Any) -> Any:
    """Effects that the model's author wrote in non-centred form."""
    with b.ppl.plate(f"{name}_plate", size):
        return b.record_in_plate(name, loc + scale * b.ppl.sample(f"z_{name}", b.dist.Normal(0, 1)))


def sigmoid(b: Backend, x: Any) -> Any:
    return 1 / (1 + b.xp.exp(-x))


def first_differences(x: Any) -> Any:
    return x[1:] - x[:-1]


def second_differences(x: Any) -> Any:
    return x[2:] - 2 * x[1:-1] + x[:-2]


def crossed_ratings(b: Backend, d: Data) -> None:
    """Raters by films, with most pairs unseen; centred."""
    rater = b.effects("rater", d["raters"], 0.0, b.scale("sd_rater", 1.0))
    film = b.effects("film", d["films"], b.normal("mean", 5.0), b.scale("sd_film", 1.0))
    b.observe(b.dist.Normal(rater[d["rater"]] + film[d["film"]], b.scale("noise", 2.0)), d["y"])


def crossed_accuracy(b: Backend, d: Data) -> None:
    """Every subject answers every word, in two plates; non-centred."""
    beta = b.normal("beta", 2.0, 2)
    sd_subject, sd_word = (b.ppl.sample(n, b.dist.Exponential(1.0)) for n in ("sd_s", "sd_w"))
    subjects = b.ppl.plate("subjects", d["y"].shape[0], dim=-2)
    words = b.ppl.plate("words", d["y"].shape[1], dim=-1)
    with subjects:
        subject = sd_subject * b.ppl.sample("subject", b.dist.Normal(0.0, 1.0))
    with words:
        word = sd_word * b.ppl.sample("word", b.dist.Normal(0.0, 1.0))
    with subjects, words:
        logits = beta[0] + beta[1] * d["primed"] + subject + word
        b.ppl.sample("y", b.dist.Bernoulli(logits=logits), obs=d["y"])


def growth_linear(b: Backend, d: Data) -> None:
    """Correlated intercepts and slopes from a multivariate normal, with drop-out; centred."""
    mean, noise = b.normal("mean", 20.0, 2), b.scale("noise", 2.0)
    spread = b.vector("spread", b.dist.HalfNormal(3.0), 2)
    factor = b.ppl.sample("factor", b.dist.LKJCholesky(2, 2.0))
    b.ppl.deterministic("correlation", factor[1, 0])
    with b.ppl.plate("children", d["children"]):
        prior = b.dist.MultivariateNormal(mean, scale_tril=spread[:, None] * factor)
        own = b.ppl.sample("line", prior)[d["child"]]
    b.observe(b.dist.Normal(own[:, 0] + own[:, 1] * d["age"], noise), d["y"])


def growth_counts(b: Backend, d: Data) -> None:
    """A quadratic in time for each patient's log rate, with three correlations; non-centred."""
    beta, treatment = b.normal("beta", 2.0, 3), b.normal("treatment", 1.0)
    spread = b.vector("spread", b.dist.HalfNormal(1.0), 3)
    factor = b.ppl.sample("factor", b.dist.LKJCholesky(3, 2.0))
    b.ppl.deterministic("correlation", (factor @ factor.T)[[0, 0, 1], [1, 2, 2]])
    white = b.normal("white", 1.0, len(d["treated"]), 3)
    curve = b.ppl.deterministic("curve", beta + white @ (spread[:, None] * factor).T)
    log_rate = curve @ d["powers"] + treatment * d["treated"][:, None]
    b.observe(b.dist.Poisson(b.xp.exp(log_rate).reshape(-1)), d["y"])


def gamma_poisson(b: Backend, d: Data) -> None:
    """Failures of machines, most of which have had none."""
    shape = b.ppl.sample("shape", b.dist.Exponential(0.5))
    rate = b.ppl.sample("rate", b.dist.Gamma(2.0, 0.5))
    with b.ppl.plate("machines", len(d["y"])):
        hazard = b.ppl.sample("hazard", b.dist.Gamma(shape, rate))
        b.ppl.sample("y", b.dist.Poisson(hazard * d["hours"]), obs=d["y"])


def beta_binomial(b: Backend, d: Data) -> None:
    """Tumours in small litters."""
    mean = b.ppl.sample("mean", b.dist.Beta(1.0, 1.0))
    weight = b.ppl.sample("weight", b.dist.Gamma(2.0, 0.1))
    with b.ppl.plate("litters", len(d["y"])):
        risk = b.ppl.sample("risk", b.dist.Beta(mean * weight, (1 - mean) * weight))
        b.ppl.sample("y", b.dist.Binomial(d["size"], probs=risk), obs=d["y"])


def poisson_lognormal(b: Backend, d: Data) -> None:
    """One small count and one effect for each row; centred."""
    mean = d["design"] @ b.normal("beta", 2.0, 3)
    log_rate = b.effects("log_rate", len(d["y"]), mean, b.scale("spread", 1.0))
    b.observe(b.dist.Poisson(d["exposure"] * b.xp.exp(log_rate)), d["y"])


def detections(b: Backend, d: Data, presence: Any, detection: Any) -> None:
    """Sums out whether each place is occupied. Both arguments are logits."""
    seen = b.dist.Binomial(d["visits"], logits=detection).log_prob(d["y"])
    present = b.xp.log(sigmoid(b, presence)) + seen
    either = b.xp.logaddexp(present, b.xp.log(sigmoid(b, -presence)))
    b.ppl.factor("detections", b.xp.where(d["y"] > 0, present, either).sum())


def occupancy_sites(b: Backend, d: Data) -> None:
    """One species, with an effect of region on presence and of site on detection; non-centred."""
    region = offsets(b, "region", d["regions"], b.normal("mean", 1.5), b.scale("sd_region", 1.0))
    site = offsets(b, "site", len(d["y"]), b.normal("detect", 1.5), b.scale("sd_site", 1.0))
    detections(b, d, region[d["region"]] + b.normal("forest", 1.0) * d["forest"], site)


def occupancy_species(b: Backend, d: Data) -> None:
    """A community, with three effects for each species; centred."""
    presence, slope, detection = (
        b.effects(n, len(d["y"]), b.normal(f"mean_{n}", 1.5), b.scale(f"sd_{n}", 1.5))[:, None]
        for n in ("presence", "slope", "detection")
    )
    detections(b, d, presence + slope * d["elevation"], detection)


def trend_rw2(b: Backend, d: Data) -> None:
    """Yearly counts under a second-order random walk; centred."""
    wiggle = b.ppl.sample("wiggle", b.dist.Exponential(20.0))
    trend = b.field("trend", len(d["y"]), second_differences, wiggle, free=2)
    b.observe(b.dist.Poisson(b.xp.exp(trend)), d["y"])


def trend_spline(b: Backend, d: Data) -> None:
    """Two penalised B-splines in an additive model; centred."""
    size = d["first"].shape[1]
    first = b.field("first", size, second_differences, b.scale("sd_first", 0.5), free=2)
    second = b.field("second", size, second_differences, b.scale("sd_second", 0.5), free=2)
    b.ppl.factor("anchor", b.dist.Normal(0.0, 0.05).log_prob(second.mean()))
    mean = d["first"] @ first + d["second"] @ second
    b.observe(b.dist.Normal(mean, b.scale("noise", 1.0)), d["y"])


def trend_gp(b: Backend, d: Data) -> None:
    """Proportions under a Gaussian process with a Matérn kernel; non-centred."""
    length = b.ppl.sample("length", b.dist.LogNormal(0.5, 0.5))
    height, mean = b.scale("height", 1.5), b.normal("mean", 1.5)
    distance = 3**0.5 * abs(d["x"][:, None] - d["x"]) / length
    kernel = (1 + distance) * b.xp.exp(-distance) + 1e-6 * b.xp.eye(len(d["x"]))
    white = b.normal("white", 1.0, len(d["x"]))
    f = b.ppl.deterministic("f", mean + height * (b.xp.linalg.cholesky(kernel) @ white))
    b.observe(b.dist.Binomial(d["trials"], logits=f), d["y"])


def seasonal_sales(b: Backend, d: Data) -> None:
    """A level, and a quarterly pattern that drifts; centred."""

    def yearly_sums(x: Any) -> Any:
        return x[3:] + x[2:-1] + x[1:-2] + x[:-3]

    level = b.field("level", len(d["y"]), first_differences, b.scale("sd_level", 0.5), free=1)
    season = b.field("season", len(d["y"]), yearly_sums, b.scale("sd_season", 0.5), free=3)
    b.observe(b.dist.Normal(level + season, b.scale("noise", 1.0)), d["y"])


def seasonal_counts(b: Backend, d: Data) -> None:
    """Weekly cases: a cyclic walk over the year, centred, and non-centred years and weeks."""

    def around(x: Any) -> Any:
        return x - x[d["week_before"]]

    season = b.field("season", 52, around, b.scale("sd_season", 0.5), free=1)
    year = offsets(b, "year", d["years"], 0.0, b.scale("sd_year", 0.5))
    extra = offsets(b, "extra", len(d["y"]), 0.0, b.scale("sd_extra", 0.5))
    b.observe(b.dist.Poisson(b.xp.exp(season[d["week"]] + year[d["year"]] + extra)), d["y"])


def many_scales(b: Backend, d: Data) -> None:
    """Seven varying coefficients, whose means and scales and the noise make 15 hyperparameters."""
    size = d["design"].shape[1]
    mean, spread = b.normal("mean", 2.0, size), b.vector("spread", b.dist.HalfNormal(1.0), size)
    with b.ppl.plate("stores", d["stores"]):
        white = b.normal("white", 1.0, size)
    own = b.ppl.deterministic("coefficients", mean + spread * white)[d["store"]]
    b.observe(b.dist.Normal((own * d["design"]).sum(-1), b.scale("noise", 2.0)), d["y"])


def student_t(b: Backend, d: Data) -> None:
    """A few measurements from each laboratory, with outliers; centred."""
    lab = b.effects("lab", d["labs"], b.normal("mean", 10.0), b.scale("spread", 2.0))
    freedom = b.ppl.sample("freedom", b.dist.Gamma(2.0, 0.1))
    mean = lab[d["lab"]] + b.normal("slope", 2.0) * d["x"]
    b.observe(b.dist.StudentT(freedom, mean, b.scale("noise", 2.0)), d["y"])


def nested(b: Backend, d: Data) -> None:
    """Pass rates of classes in schools in districts, each level centred on the one above."""
    district = b.effects("district", d["districts"], b.normal("mean", 2.0), b.scale("sd_d", 1.0))
    school = b.effects("school", len(d["district"]), district[d["district"]], b.scale("sd_s", 1.0))
    room = b.effects("room", len(d["school"]), school[d["school"]], b.scale("sd_r", 1.0))
    b.observe(b.dist.Binomial(d["pupils"], logits=room), d["y"])


def horseshoe(b: Backend, d: Data) -> None:
    """A sparse regression under the regularised horseshoe; non-centred."""
    overall = b.ppl.sample("overall", b.dist.HalfCauchy(0.05))
    with b.ppl.plate("columns", d["design"].shape[1]):
        local = b.ppl.sample("local", b.dist.HalfCauchy(1.0))
        white = b.ppl.sample("white", b.dist.Normal(0.0, 1.0))
    b.ppl.deterministic("log_local", b.xp.log(local))
    width = overall * local / (1 + (overall * local / 2) ** 2) ** 0.5
    mean = b.normal("intercept", 2.0) + d["design"] @ b.ppl.deterministic("beta", width * white)
    b.observe(b.dist.Normal(mean, b.scale("noise", 2.0)), d["y"])


def loop_chain(b: Backend, d: Data) -> None:
    """An autoregressive log abundance, with one site for each step; centred."""
    mean, step = b.normal("mean", 3.0), b.scale("step", 1.0)
    memory, x = b.ppl.sample("memory", b.dist.Beta(4.0, 2.0)), mean
    for t, count in enumerate(d["y"]):
        x = b.ppl.sample(f"x_{t}", b.dist.Normal(mean + memory * (x - mean), step))
        b.ppl.sample(f"y_{t}", b.dist.Poisson(b.xp.exp(x)), obs=count)


def cumsum_walk(b: Backend, d: Data) -> None:
    """Polls on some days, under a walk written as a sum of standard normal steps."""
    start, step = b.normal("start", 1.0), b.scale("step", 0.1)
    walk = start + step * b.xp.cumsum(b.normal("moves", 1.0, d["days"]), 0)
    b.observe(
        b.dist.Binomial(d["asked"], logits=b.ppl.deterministic("walk", walk)[d["day"]]), d["y"]
    )


def icar_lattice(b: Backend, d: Data) -> None:
    """Cases on a grid under an intrinsic autoregression; centred."""

    def gaps(x: Any) -> Any:
        return x[d["left"]] - x[d["right"]]

    risk = b.field("risk", len(d["y"]), gaps, b.scale("spread", 1.0), free=1)
    rate = d["expected"] * b.xp.exp(risk + b.normal("slope", 1.0) * d["x"])
    b.observe(b.dist.Poisson(rate), d["y"])


def car_lattice(b: Backend, d: Data) -> None:
    """Prevalence on a grid under a proper autoregression, scaled outside its prior."""
    pull, spread = b.ppl.sample("pull", b.dist.Beta(4.0, 1.5)), b.scale("spread", 2.0)
    phi = b.flat("phi", len(d["y"]))
    energy = (d["degree"] * phi**2).sum() - 2 * pull * (phi[d["left"]] * phi[d["right"]]).sum()
    b.ppl.factor("car", 0.5 * (b.xp.log1p(-pull * d["eigenvalues"]).sum() - energy))
    b.observe(b.dist.Binomial(d["tested"], logits=b.normal("mean", 2.0) + spread * phi), d["y"])


PROBLEMS = {
    problem.model.__name__: problem
    for problem in (
        Problem(crossed_ratings, data.ratings, LongRun()),
        Problem(crossed_accuracy, data.answers, LongRun()),
        Problem(growth_linear, data.heights, LongRun()),
        Problem(growth_counts, data.seizures, LongRun()),
        Problem(gamma_poisson, data.failures, LongRun(acceptance=0.8)),
        Problem(beta_binomial, data.litters, LongRun(acceptance=0.8)),
        Problem(poisson_lognormal, data.claims, LongRun(acceptance=0.8)),
        Problem(occupancy_sites, data.sightings, LongRun()),
        Problem(occupancy_species, data.community, LongRun()),
        Problem(trend_rw2, data.yearly_counts, LongRun(centred=True, dense_mass=True)),
        Problem(trend_spline, data.two_curves, LongRun()),
        Problem(trend_gp, data.proportions, LongRun(acceptance=0.9)),
        Problem(seasonal_sales, data.sales, LongRun()),
        Problem(seasonal_counts, data.weekly_cases, LongRun()),
        Problem(many_scales, data.stores, LongRun()),
        Problem(student_t, data.assays, LongRun(centred=True)),
        Problem(nested, data.exams, LongRun()),
        Problem(horseshoe, data.sparse_signal, LongRun(acceptance=0.99, unscored=("local",))),
        Problem(loop_chain, data.census, LongRun()),
        Problem(cumsum_walk, data.polls, LongRun()),
        Problem(icar_lattice, data.disease_map, LongRun()),
        Problem(car_lattice, data.prevalence_map, LongRun()),
    )
}
