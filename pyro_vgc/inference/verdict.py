"""One set of checks for any attempt, whatever made its draws, and their result in words."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from torch import Tensor

from ..family.distribution import GaussianCopulaDistribution
from ..model import shortcuts
from ..model.assumptions import cut_angles
from ..model.layout import Layout
from ..model.precision import saturated_sites
from ..model.reading import Reading
from ..model.validation import repeats
from ..randomness import aside, even_sample
from ..results.diagnostics import AttemptReport, Diagnostics, Mode
from ..sampling import checks
from ..sampling.checks import Problem, Remedy
from ..sampling.draws import Draws
from ..sampling.settings import LIMITS
from ..strategies.attempt import Attempt, Component, Task
from ..strategies.by_mode import missed_modes
from .advice import NAMED_SITES, advice

_HOW = {
    None: "the variational fit needs no correction",
    "importance": "the fit was checked and corrected by importance resampling",
    "mcmc": "the fit was corrected by MCMC, and the chains agree",
}
# In plausible ranges: chains that spread so far without mixing follow an improper direction.
_RUN_OFF = 30.0
_FOR_CHAINS = Remedy.LONGER, Remedy.SHORTER_STEPS
# Draws, and numbers in them, that are made only to see whether the dtype and the data allow them.
_LOOKED_AT, _LOOKED_AT_ELEMENTS = 256, 2**18
# Draws at which the model failed that are run again, to name the site.
_NAMED_FAILURES = 4


class Verdict(NamedTuple):
    problems: Sequence[Problem]
    unchecked: Sequence[str]
    converged: bool
    is_model_at_fault: bool = False


def judge(attempt: Attempt, earlier: Sequence[Attempt] = ()) -> Verdict:
    """It must also have found as many modes as any `earlier` attempt."""
    components = attempt.components
    if obstacle := components[0].reading.obstacle:
        problem = Problem(f"the draws could not be checked, because {obstacle[0]}", [], obstacle[1])
        unchecked = "importance weights, log evidence and separate modes"
        return Verdict([problem], [unchecked], components[0].converged)
    each, faults = zip(*map(_problems_of, components), strict=True)
    problems = [problem for own in each for problem in own][: 3 if len(each) > 1 else None]
    converged = all(c.converged or not own for c, own in zip(components, each, strict=True))
    problems += [attempt.problem] if attempt.problem else []
    known = (e.modes for e in earlier if e.modes and e.mode_count > attempt.mode_count)
    return Verdict(
        problems + [missed_modes(modes) for modes in known][:1], [], converged, any(faults)
    )


def _problems_of(fit: Component) -> tuple[list[Problem], bool]:
    """And whether one of them is the model's own."""
    assert fit.weights is not None
    reading, weights, distribution = fit.reading, fit.weights, fit.family.forward()
    points = some_points(distribution, fit.draws)
    found = [
        saturated := _beyond_precision(reading, points),
        checks.rough_density(weights.target, fit.start.gaussian) if fit.has_gradient else None,
        untrusted := _beyond_trust(reading, points),
        _cut_angles(reading, points),
        fit.missed_modes,
        _failing_model(fit),
        fit.problem,
    ]
    if not fit.converged and not fit.chains:
        remedy = "Check that the posterior is proper"
        found.append(Problem("the fit never settled", weights.proposal.scale, remedy))
    problems = [
        p._replace(where=distribution.in_order(p.where)) if isinstance(p.where, Tensor) else p
        for p in found
        if p
    ]
    cause = problems and checks.failing_gradient(reading.target, points[:4])
    has_run_off = fit.problem and (points.std(0) > _RUN_OFF * reading.region.scale).any()
    if has_run_off:
        remedy = "Check that the posterior is proper"
        problems = [p._replace(remedy=remedy) if p.remedy in _FOR_CHAINS else p for p in problems]
    is_at_fault = cause or saturated or untrusted or has_run_off
    return [cause, *problems] if cause else problems, bool(is_at_fault)


def some_points(fit: GaussianCopulaDistribution, draws: Draws | None) -> Tensor:
    if draws and (fit.field_size or draws.field_map):
        return draws.evenly(max(32, min(_LOOKED_AT, _LOOKED_AT_ELEMENTS // fit.size))).whole(fit)
    return draws.points if draws else even_sample(fit, _LOOKED_AT, fit.like)[0]


def stopped(how: str, is_near: bool, known: Sequence[Problem]) -> Verdict:
    """Of a fit that was cut short, whose best attempt may have `known` problems."""
    what = f"the fit {how} before it converged"
    if not is_near:
        what += ", and no attempt was shown to be near the posterior, so the draws are of no use"
    return Verdict([Problem(what, [], Remedy.GO_ON), *known], ["other modes, and the tails"], False)


def _beyond_precision(reading: Reading, points: Tensor) -> Problem | None:
    sites = saturated_sites(reading.readout, points)
    what = f"the draws reach the limits of {str(points.dtype).removeprefix('torch.')}"
    remedy = "Check that the posterior is proper; if it is, rescale the site or use float64"
    return Problem(what, sites, remedy) if sites else None


def _cut_angles(reading: Reading, points: Tensor) -> Problem | None:
    with aside():
        sites = cut_angles(reading.view, points)
    what = "an angle is kept within π of its prior's centre, and the model is not periodic in it"
    remedy = (
        "Use it only through sines, cosines and circular distributions, or give it another prior"
    )
    return Problem(what, sites, remedy) if sites else None


def _beyond_trust(reading: Reading, points: Tensor) -> Problem | None:
    trust = reading.joint.trust
    if trust is None or (shares := trust.share_outside(points)).max() <= LIMITS.untrusted_fraction:
        return None
    what = "some draws lie so far beyond the prior that the model was not run there"
    return Problem(what, shares, "Check that the posterior is proper, and widen the prior")


def _failing_model(fit: Component) -> Problem | None:
    assert fit.weights is not None
    target, _, pool, *_ = fit.weights
    if (problem := checks.failing_model(pool, fit.is_table)) is None or pool.points is None:
        return problem
    if checks.fails_beyond_a_wall(target, pool):
        return None
    points = pool.whole(pool.log_p.isnan().nonzero()[:_NAMED_FAILURES, 0])
    if size := pool.field_noise.shape[1]:
        points = fit.family.forward().complete(points[:, :-size], points[:, -size:])[0]
    if (fault := fit.reading.joint.fault_among(points)) is None:
        return problem
    return problem._replace(what=f"{problem.what}: {fault[1]}", where=fault[:1])


def in_words(problems: Sequence[Problem], layout: Layout, how: str) -> tuple[str, tuple[str, ...]]:
    """The verdict and the worst sites. `how` says why draws with no problem can be trusted."""
    faults, sites = [], list[str]()
    for what, where, _ in problems:
        worst = layout.worst_sites(where) if isinstance(where, Tensor) else where
        sites += (named := worst[:NAMED_SITES])
        faults.append(f"{what} (worst sites: {', '.join(map(repr, named))})" if named else what)
    if not faults:
        return f"Reliable: {how}.", ()
    text = f"Not reliable: {'; '.join(dict.fromkeys(faults))}. {problems[0].remedy}."
    return text, tuple(dict.fromkeys(sites))


def diagnose(
    task: Task, attempt: Attempt, verdict: Verdict, attempts: tuple[AttemptReport, ...]
) -> Diagnostics:
    heaviest, modes = attempt.components[0], tuple(Mode(*each) for each in attempt.shares)
    why_slow = heaviest.reading.target.why_slow
    problems = [each._replace(remedy=advice(task, each.remedy)) for each in verdict.problems[:1]]
    how = _HOW[attempt.correction]
    text, sites = in_words([*problems, *verdict.problems[1:]], attempt.layout, how)
    if not problems and (count := attempt.chains.divergences if attempt.chains else 0):
        text += f" {count} transition{'s' * (count > 1)} diverged, too few to move a margin."
    if attempt.is_relabelled or any(mode.relabels is not None for mode in modes):
        text += " The labels mean nothing, and means that pool relabelled modes are meaningless."
    text += "".join(f" {notice}" for notice in _notices(heaviest.reading))
    if not modes and not attempt.is_relabelled:
        text += " Some margins have several modes, whose combinations were not counted."
    if verdict.unchecked:
        text += f" Not checked: {'; '.join(verdict.unchecked)}."
    pool, chains = heaviest.weights.pool if heaviest.weights else None, attempt.chains
    evidence = attempt.log_evidence
    is_known = evidence is not None and math.isfinite(sum(evidence))
    log_evidence, error = evidence if evidence and is_known else (None, None)
    return Diagnostics(
        reliable=not verdict.problems,
        verdict=f"{text} {slow_notice(why_slow)}" if why_slow else text,
        converged=verdict.converged,
        correction=attempt.correction,
        pareto_k=pool.pareto_k if pool else None,
        ess=float(chains.ess.min()) if chains else heaviest.ess,
        elbo=attempt.elbo,
        log_evidence=log_evidence,
        log_evidence_error=error,
        r_hat=float(chains.r_hat.max()) if chains else None,
        divergences=chains.divergences if chains else None,
        transitions=chains.transitions if chains else None,
        remedies=tuple(dict.fromkeys(_name_of(each.remedy) for each in verdict.problems)),
        failed_fraction=pool.failed_fraction if pool else None,
        worst_sites=sites,
        unchecked=tuple(verdict.unchecked),
        why_slow=why_slow,
        modes=modes if len(modes) > 1 or not verdict.problems else (),
        attempts=attempts,
    )


def _notices(reading: Reading) -> Iterator[str]:
    """What is worth knowing of how the model was run, and is no fault."""
    view = reading.view
    if not any(visit.role in ("observed", "factor") for visit in view.visits.values()):
        yield "Nothing is observed, so the draws are the prior's."
    for name, visit in view.visits.items():
        if visit.role == "observed" and visit.value.numel() > 1 and (sizes := repeats(visit)):
            yield f"Each datum of site {name!r} counts {math.prod(sizes)} times, by broadcasting."
    if view.program.in_float64:
        yield "The model was run in float64."
    if words := shortcuts.in_words(view.program.dropped):
        yield f"It was run without {words}, which failed or differed from Pyro."
    if operation := reading.joint.lacks_derivative:
        yield f"Gradients were found by differences, since torch has none for {operation}."


def _name_of(remedy: str | Remedy) -> str:
    return remedy.name.lower() if isinstance(remedy, Remedy) else "other"


def slow_notice(why_slow: str) -> str:
    return f"The model runs slowly, one draw at a time, because {why_slow}."
