"""The last stage: what is wrong with the draws, in figures and in words."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from ..family.distribution import GaussianCopulaDistribution
from ..model.layout import Layout
from ..model.precision import saturated_sites
from ..model.reading import Reading
from ..numerics.random import even_sample
from ..numerics.start import Start
from ..results.diagnostics import Diagnostics
from ..results.draws import Draws
from ..sampling import checks
from ..sampling.checks import Problem
from .approximate import Variational
from .correct import Correction
from .weigh import Weights

_HOW = {
    None: "the variational fit needs no correction",
    "importance": "the fit was checked and corrected by importance resampling",
    "mcmc": "the fit was corrected by MCMC, and the chains agree",
}
# More names would bury the remedy.
_NAMED_SITES = 3
# Draws, and numbers in them, that are made only to see whether the dtype and the data allow them.
_LOOKED_AT, _LOOKED_AT_ELEMENTS = 256, 2**18
# The share of draws that may lie outside the region of trust, where the density is only guessed.
_MAX_UNTRUSTED = 0.002


class Verdict(NamedTuple):
    problems: Sequence[Problem]
    unchecked: Sequence[str]
    converged: bool


def judge(
    reading: Reading, start: Start, fit: Variational, weights: Weights, correction: Correction
) -> Verdict:
    proposal, distribution = weights.proposal, fit.approximation.family.forward()
    points = some_points(distribution, correction.draws)
    found = [
        _beyond_precision(reading, points),
        None if weights.exact else checks.rough_density(weights.target, start.gaussian),
        _invalid_draws(reading, points),
        _beyond_trust(reading, points),
        weights.missed_modes,
        checks.failing_model(weights.pool, is_table=weights.places is not None),
        correction.problem,
    ]
    problems = [problem for problem in found if problem is not None]
    if not fit.converged and not correction.chains:
        remedy = "Check that the posterior is proper, and compare with NUTS"
        problems.append(Problem("the fit never settled", proposal.scale, remedy))
    problems = [
        p._replace(where=distribution.in_order(p.where)) if isinstance(p.where, Tensor) else p
        for p in problems
    ]
    if problems and (cause := checks.failing_gradient(reading.target, points[:4])):
        problems.insert(0, cause)
    return Verdict(problems, [], fit.converged or not problems)


def some_points(fit: GaussianCopulaDistribution, draws: Draws | None) -> Tensor:
    if draws and fit.rest_size:
        return draws.evenly(max(32, min(_LOOKED_AT, _LOOKED_AT_ELEMENTS // fit.size))).whole(fit)
    return draws.points if draws else even_sample(fit, _LOOKED_AT, fit.like)[0]


def uncheckable(fit: Variational, reason: str, remedy: str) -> Verdict:
    problem = Problem(f"the draws could not be checked, because {reason}", [], remedy)
    return Verdict(
        [problem], ["importance weights, log evidence and separate modes"], fit.converged
    )


def stopped(how: str) -> Verdict:
    problem = Problem(f"the fit {how} before it converged", [], "Let it run longer")
    return Verdict([problem], ["whatever the fit had not yet reached"], False)


def _beyond_precision(reading: Reading, points: Tensor) -> Problem | None:
    sites = saturated_sites(reading.readout, points)
    what = f"the draws reach the limits of {str(points.dtype).removeprefix('torch.')}"
    remedy = "Check that the posterior is proper; if it is, rescale the site or use float64"
    return Problem(what, sites, remedy) if sites else None


def _beyond_trust(reading: Reading, points: Tensor) -> Problem | None:
    trust = reading.joint.trust
    if trust is None or (shares := trust.share_outside(points)).max() <= _MAX_UNTRUSTED:
        return None
    what = "some draws lie so far beyond the prior that the model was not run there"
    return Problem(what, shares, "Check that the posterior is proper, and widen the prior")


def _invalid_draws(reading: Reading, points: Tensor) -> Problem | None:
    if reading.joint.tape and not reading.readout.may_object:  # nor can another branch be taken
        return None
    sites = [site for point in points[:4] if (site := reading.readout.objection(point))]
    what = "Pyro's validation finds the data impossible at some of the draws"
    return Problem(what, sites[:1], "State the constraint in the prior") if sites else None


def in_words(problems: Sequence[Problem], layout: Layout, how: str) -> tuple[str, tuple[str, ...]]:
    """The verdict and the worst sites. `how` says why draws with no problem can be trusted."""
    faults, sites = [], list[str]()
    for what, where, _ in problems:
        worst = layout.worst_sites(where) if isinstance(where, Tensor) else where
        sites += (named := worst[:_NAMED_SITES])
        faults.append(f"{what} (worst sites: {', '.join(map(repr, named))})" if named else what)
    if not faults:
        return f"Reliable: {how}.", ()
    text = f"Not reliable: {'; '.join(dict.fromkeys(faults))}. {problems[0].remedy}."
    return text, tuple(dict.fromkeys(sites))


def diagnose(
    reading: Reading, fit: Variational, weights: Weights | None, fix: Correction, verdict: Verdict
) -> Diagnostics:
    why_slow = reading.target.why_slow
    text, sites = in_words(verdict.problems, fit.approximation.layout, _HOW[fix.method])
    if any(mode.relabels is not None for mode in fix.modes):
        text += " Means that pool relabelled modes are meaningless."
    if reading.view.program.in_float64:
        text += " The model was run in float64."
    if not fix.modes:
        text += " Some margins have several modes, whose combinations were not counted."
    if verdict.unchecked:
        text += f" Not checked: {'; '.join(verdict.unchecked)}."
    pool, chains = weights.pool if weights else None, fix.chains
    estimates = [e for e in (fix.log_evidence, pool and pool.log_evidence) if e]
    evidence = next((e for e in estimates if math.isfinite(sum(e))), (None, None))
    return Diagnostics(
        reliable=not verdict.problems,
        verdict=f"{text} {slow_notice(why_slow)}" if why_slow else text,
        converged=verdict.converged,
        correction=fix.method,
        pareto_k=pool.pareto_k if pool else None,
        ess=float(chains.ess.min()) if chains else pool.ess if pool else None,
        elbo=weights.elbo if weights else fit.elbo,
        log_evidence=evidence[0],
        log_evidence_error=evidence[1],
        r_hat=float(chains.r_hat.max()) if chains else None,
        divergences=chains.divergences if chains else None,
        failed_fraction=pool.failed_fraction if pool else None,
        worst_sites=sites,
        unchecked=tuple(verdict.unchecked),
        why_slow=why_slow,
        modes=fix.modes if len(fix.modes) > 1 or not verdict.problems else (),
    )


def slow_notice(why_slow: str) -> str:
    return f"The model runs slowly, one draw at a time, because {why_slow}."
