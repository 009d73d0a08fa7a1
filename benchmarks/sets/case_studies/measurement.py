"""Models of what is seen only indirectly: noisy, missing, confounded or latent quantities."""

import numpy as np
from scipy.special import expit

from ...backend import Backend, Data
from ...problem import LongRun, Problem
from .parts import correlated, covariance_root, equicorrelated, with_intercept


def noisy_exposure(b: Backend, d: Data) -> None:
    """A logistic regression on a true exposure that two noisy readings measure."""
    expected = d["x"] @ b.normal("exposure_beta", 2.0, 3)
    exposure = b.effects("exposure", len(d["ill"]), expected, b.scale("sd_exposure", 1.0))
    reading = b.dist.Normal(exposure[:, None], b.scale("sd_reading", 1.0))
    b.ppl.sample("readings", reading.expand(d["readings"].shape).to_event(2), obs=d["readings"])
    logits = d["x"] @ b.normal("beta", 2.5, 3) + b.normal("slope", 2.5) * exposure
    b.observe(b.dist.Bernoulli(logits=logits), d["ill"])


def noisy_exposure_data() -> Data:
    """A cohort of 350 people."""
    rng = np.random.default_rng(7201)
    x = with_intercept(rng.normal(size=350), rng.random(350) < 0.4)
    exposure = rng.normal(x @ [-0.1, 0.4, 0.3], 0.8)
    ill = rng.random(350) < expit(x @ [-1.4, 0.4, 0.5] + 0.9 * exposure)
    readings = rng.normal(exposure[:, None], 0.6, (350, 2))
    return {"x": x, "readings": readings, "ill": ill.astype(float)}


def imputed_covariates(b: Backend, d: Data) -> None:
    """A regression with an interaction of two covariates whose missing values are latent."""
    design, rows = d["x"], len(d["pressure"])
    for name in ("mass", "lipids"):
        mean = design @ b.normal(f"beta_{name}", 1.0, design.shape[1])
        noise = b.ppl.sample(f"sd_{name}", b.dist.Exponential(1.0))
        seen, order = d[name], d[f"{name}_order"]
        known, unknown = mean[order[: len(seen)]], mean[order[len(seen) :]]
        b.ppl.sample(f"{name}_seen", b.dist.Normal(known, noise).to_event(1), obs=seen)
        missing = b.effects(f"{name}_missing", rows - len(seen), unknown, noise)
        column = b.xp.concatenate([seen, missing])[d[f"{name}_place"]]
        design = b.xp.concatenate([design, column[:, None]], 1)
    mean = design @ b.normal("beta", 1.0, 5)
    mean = mean + b.normal("interaction", 1.0) * design[:, 3] * design[:, 4]
    noise = b.ppl.sample("noise", b.dist.Exponential(1.0))
    b.observe(b.dist.Normal(mean, noise), d["pressure"])


def imputed_covariates_data() -> Data:
    """300 patients, whose records have more gaps the younger they are."""
    rng = np.random.default_rng(7202)
    x = with_intercept(rng.normal(size=300), rng.random(300) < 0.5)
    mass = rng.normal(x @ [-0.1, 0.3, 0.2], 0.9)
    lipids = rng.normal(x @ [0.1, 0.35, -0.2] + 0.45 * mass, 0.75)
    mean = x @ [-0.2, 0.3, 0.2] + 0.4 * mass + 0.25 * lipids + 0.15 * mass * lipids
    data = {"x": x, "pressure": rng.normal(mean, 0.6)}
    for name, values, logit in (("mass", mass, -1.5), ("lipids", lipids, -0.8)):
        missing = rng.random(300) < expit(logit - 0.7 * x[:, 1])
        order = np.argsort(missing, kind="stable")  # the complete rows first
        data |= {name: values[~missing], f"{name}_order": order, f"{name}_place": order.argsort()}
    return data


def confirmatory_factors(b: Backend, d: Data) -> None:
    """Three correlated abilities with four tests each, whose first loading is fixed at one."""
    people = len(d["scores"])
    ability = correlated(b, "ability", b.dist.Exponential(1.0), people, 3)
    free = b.vector("loading", b.dist.LogNormal(0.0, 0.5), 3, 3)
    loading = b.xp.concatenate([b.xp.ones((3, 1)), free], 1)
    mean = b.normal("intercept", 10.0, 12) + (ability[:, :, None] * loading).reshape(people, 12)
    noise = b.vector("noise", b.dist.Exponential(1.0), 12)
    b.observe(b.dist.Normal(mean, noise).to_event(1), d["scores"])


def confirmatory_factors_data() -> Data:
    """The scores of 220 pupils on twelve tests."""
    rng = np.random.default_rng(7203)
    ability = equicorrelated(rng, 220, 3, 0.4) * [0.9, 1.0, 0.7]
    loading = np.column_stack([np.ones(3), rng.uniform(0.65, 1.25, (3, 3))])
    mean = rng.uniform(3.0, 6.0, 12) + (ability[:, :, None] * loading).reshape(220, 12)
    return {"scores": rng.normal(mean, rng.uniform(0.6, 1.0, 12))}


def instrumented_wages(b: Backend, d: Data) -> None:
    """The return to schooling from two modest instruments, with correlated errors."""
    schooling = d["x"] @ b.normal("first_stage", 1.0, 3)
    schooling = schooling + d["instruments"] @ b.normal("strength", 1.0, 2)
    wage = d["x"] @ b.normal("beta", 1.0, 3) + b.normal("effect", 1.0) * d["outcomes"][:, 0]
    root = covariance_root(b, "error", b.dist.Exponential(1.0), 2)
    mean = b.xp.stack([schooling, wage], 1)
    b.observe(b.dist.MultivariateNormal(mean, scale_tril=root), d["outcomes"])


def instrumented_wages_data() -> Data:
    """700 workers, whose unseen ability raises both schooling and wages."""
    rng = np.random.default_rng(7204)
    x = with_intercept(rng.normal(size=700), rng.random(700) < 0.55)
    instruments = (rng.random((700, 2)) < [0.5, 0.25]).astype(float)
    error = equicorrelated(rng, 700, 2, 0.5) * [0.9, 0.8]
    schooling = x @ [-0.4, -0.2, 0.3] + instruments @ [0.35, 0.2] + error[:, 0]
    wage = x @ [-0.1, 0.3, 0.2] + 0.3 * schooling + error[:, 1]
    return {"x": x, "instruments": instruments, "outcomes": np.column_stack([schooling, wage])}


def bradley_terry_ties(b: Backend, d: Data) -> None:
    """Players' strengths from wins, draws and losses, with an advantage for moving first."""
    expected = b.normal("seeding_effect", 1.0) * d["seeding"]
    strength = b.effects("strength", len(d["seeding"]), expected, b.scale("sd_strength", 1.0))
    lead = 0.5 * (strength[d["first"]] - strength[d["second"]] + b.normal("advantage", 1.0))
    draw = b.normal("draw", 1.5) + b.xp.zeros_like(lead)
    b.observe(b.dist.Categorical(logits=b.xp.stack([-lead, draw, lead], 1)), d["result"])


def bradley_terry_ties_data() -> Data:
    """1,800 games among 150 players, who mostly meet their near equals and play unequally often."""
    rng = np.random.default_rng(7205)
    seeding, activity = rng.normal(size=150), rng.gamma(2.0, 1.0, 150)
    strength = rng.normal(0.8 * seeding, 0.8)
    meets = np.outer(activity, activity) * np.exp(-np.abs(seeding[:, None] - seeding))
    np.fill_diagonal(meets, 0.0)
    first, second = np.divmod(rng.choice(meets.size, 1800, p=meets.ravel() / meets.sum()), 150)
    lead = 0.5 * (strength[first] - strength[second] + 0.3)
    logits = np.column_stack([-lead, np.full(1800, -0.3), lead])
    result = (logits + rng.gumbel(size=logits.shape)).argmax(1)
    return {"seeding": seeding, "first": first, "second": second, "result": result}


PROBLEMS = {
    "noisy_exposure": Problem(noisy_exposure, noisy_exposure_data, LongRun(centred=True)),
    "imputed_covariates": Problem(
        imputed_covariates, imputed_covariates_data, LongRun(centred=True)
    ),
    "confirmatory_factors": Problem(
        confirmatory_factors, confirmatory_factors_data, LongRun(acceptance=0.9)
    ),
    "instrumented_wages": Problem(
        instrumented_wages, instrumented_wages_data, LongRun(dense_mass=True)
    ),
    "bradley_terry_ties": Problem(bradley_terry_ties, bradley_terry_ties_data, LongRun()),
}
