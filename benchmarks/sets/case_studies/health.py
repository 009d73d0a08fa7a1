"""Survival, pharmacology and the synthesis of clinical studies."""

import numpy as np
from scipy.special import expit

from ...backend import Backend, Data
from ...problem import LongRun, Problem
from .parts import correlated, equicorrelated, softplus


def frailty_survival(b: Backend, d: Data) -> None:
    """Censored Weibull times to infection, with a gamma frailty for each patient."""
    variance = b.ppl.sample("frailty_variance", b.dist.Exponential(1.0))
    with b.ppl.plate("patients", d["patients"]):
        frailty = b.ppl.sample("frailty", b.dist.Gamma(1 / variance, 1 / variance))
    shape = b.ppl.sample("shape", b.dist.LogNormal(0.0, 0.5))
    risk = b.normal("intercept", 5.0) + d["x"] @ b.normal("beta", 1.0, 4)
    log_cumulative = risk + b.xp.log(frailty)[d["patient"]] + shape * b.xp.log(d["years"])
    log_hazard = log_cumulative + b.xp.log(shape / d["years"])
    b.ppl.factor("y", (d["infected"] * log_hazard - b.xp.exp(log_cumulative)).sum())


def frailty_survival_data() -> Data:
    """180 patients with two to five catheters each, removed at random times if not infected."""
    rng = np.random.default_rng(7301)
    patient = np.repeat(np.arange(180), rng.integers(2, 6, 180))
    rows = len(patient)
    traits = np.column_stack([rng.normal(size=180), rng.random((180, 2)) < [0.5, 0.25]])
    x = np.column_stack([traits[patient], rng.random(rows) < 0.5])
    rate = rng.gamma(1 / 0.6, 0.6, 180)[patient] * np.exp(0.8 + x @ [0.2, -0.7, 0.5, -0.4])
    infection, removal = (
        (rng.exponential(size=rows) / rate) ** (1 / 1.25),
        rng.uniform(0.2, 2, rows),
    )
    return {
        "patients": 180,
        "patient": patient,
        "x": x,
        "years": np.minimum(infection, removal),
        "infected": (infection < removal).astype(float),
    }


def oral_pharmacokinetics(b: Backend, d: Data) -> None:
    """One compartment with absorption faster than elimination; three parameters per subject."""
    own = {}
    for name, guess, power in (("clearance", 1.0, 0.75), ("volume", 3.5, 1.0), ("excess", 0.0, 0)):
        typical = b.ppl.sample(f"typical_{name}", b.dist.Normal(guess, 0.7))
        expected = typical + power * d["log_weight"]
        logs = b.effects(f"log_{name}", len(expected), expected, b.scale(f"sd_{name}", 0.5))
        own[name] = b.xp.exp(logs)[d["subject"]]
    elimination, excess = own["clearance"] / own["volume"], own["excess"]
    absorbed = -b.xp.expm1(-excess * d["hours"]) * (1 + elimination / excess)
    log_level = b.xp.log(d["dose"] * absorbed / own["volume"]) - elimination * d["hours"]
    b.observe(b.dist.LogNormal(log_level, b.scale("noise", 0.5)), d["level"])


def oral_pharmacokinetics_data() -> Data:
    """32 subjects, each sampled nine times in the day after one dose of 320 mg."""
    rng = np.random.default_rng(7302)
    log_weight, subject = rng.normal(0.0, 0.18, 32), np.repeat(np.arange(32), 9)
    hours = np.tile([0.25, 0.5, 1, 2, 4, 6, 9, 12, 24], 32) * rng.lognormal(0.0, 0.05, 288)
    volume = rng.lognormal(3.45 + log_weight, 0.22)[subject]
    elimination = rng.lognormal(1.05 + 0.75 * log_weight, 0.3)[subject] / volume
    excess = rng.lognormal(0.3, 0.55, 32)[subject]
    curve = np.exp(-elimination * hours) - np.exp(-(elimination + excess) * hours)
    level = rng.lognormal(np.log(320 / volume * (1 + elimination / excess) * curve), 0.15)
    return {
        "log_weight": log_weight,
        "subject": subject,
        "hours": hours,
        "dose": 320.0,
        "level": level,
    }


def diagnostic_meta_analysis(b: Backend, d: Data) -> None:
    """The bivariate model of a test's sensitivity and specificity across studies."""
    study = correlated(b, "study", b.dist.HalfNormal(1.0), len(d["tested"]), 2)
    logits = b.normal("pooled", 2.0, 2) + study
    b.observe(b.dist.Binomial(d["tested"], logits=logits).to_event(1), d["correct"])


def diagnostic_meta_analysis_data() -> Data:
    """24 studies, each with a small group of the ill and a larger one of the healthy."""
    rng = np.random.default_rng(7303)
    tested = 5 + rng.lognormal([3.2, 4.4], 0.8, (24, 2)).astype(int)
    logits = equicorrelated(rng, 24, 2, -0.5) * [0.7, 0.9] + [1.3, 2.4]
    correct = rng.binomial(tested, expit(logits))
    return {"tested": tested.astype(float), "correct": correct.astype(float)}


def sigmoid_emax(b: Backend, d: Data) -> None:
    """A four-parameter dose-response curve from a trial whose top dose is short of the plateau."""
    placebo, most = b.normal("placebo", 10.0), b.normal("emax", 20.0)
    log_ed50 = b.ppl.sample("log_ed50", b.dist.Normal(3.5, 1.0))
    hill = b.ppl.sample("hill", b.dist.LogNormal(0.0, 0.5))
    share = d["treated"] * b.xp.exp(-softplus(b, hill * (log_ed50 - d["log_dose"])))
    b.observe(b.dist.Normal(placebo + most * share, b.scale("noise", 10.0)), d["response"])


def sigmoid_emax_data() -> Data:
    """Placebo and five doses, with 35 patients in each arm."""
    rng = np.random.default_rng(7304)
    dose = np.repeat([0.0, 5.0, 12.5, 25.0, 50.0, 100.0], 35)
    return {
        "treated": (dose > 0).astype(float),
        "log_dose": np.log(np.where(dose > 0, dose, 1.0)),
        "response": rng.normal(3.0 + 14.0 * dose**1.4 / (30.0**1.4 + dose**1.4), 6.0),
    }


PROBLEMS = {
    "frailty_survival": Problem(frailty_survival, frailty_survival_data, LongRun()),
    "oral_pharmacokinetics": Problem(
        oral_pharmacokinetics, oral_pharmacokinetics_data, LongRun(centred=True)
    ),
    "diagnostic_meta_analysis": Problem(
        diagnostic_meta_analysis, diagnostic_meta_analysis_data, LongRun()
    ),
    "sigmoid_emax": Problem(
        sigmoid_emax, sigmoid_emax_data, LongRun(dense_mass=True, acceptance=0.99)
    ),
}
