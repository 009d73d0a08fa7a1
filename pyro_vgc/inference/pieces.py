"""Several modes: each goes through the stages alone, and its evidence sets its share."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from ..guide.conditioning import Conditioned, conditioned_at
from ..guide.exploring import Exploration
from ..guide.mixing import mixed, start_at, with_relabellings
from ..numerics.random import even_sample
from ..results.diagnostics import Mode
from ..results.draws import Draws
from ..sampling.checks import MODES_REMEDY, Problem
from .approximate import Variational
from .correct import Correction
from .job import Job, Judged, judged
from .routes import conditionally, plainly

# A share w that is off by δ moves a margin by about δ / √(w(1 − w)) standard deviations.
_MAX_SHARE_ERROR = 0.03
# A mode with less of the mass is left out: it would get no draw.
_LEAST_SHARE = 1e-4
# Draws at which the symmetry of the cells is checked.
_LOOKED_AT = 128


def mode_by_mode(
    job: Job, found: Exploration, first: Conditioned | None, is_trial: bool = False
) -> Judged | None:
    """None if the modes cannot be parted, or one fails a trial.

    Only one of a set of relabellings is weighed.
    """
    pieces: list[Judged] = []
    for orbit, reading in found.pieces():
        own = job._replace(reading=reading)
        job.monitor.stage(f"Mode {len(pieces) + 1} of {len(found.orbits)}")
        if first is None:
            weighed = plainly(own, job.monitor.keep(start_at(reading, orbit.mode)))
        elif fitted := conditioned_at(reading, job.blank.options, first, orbit.mode):
            weighed = conditionally(own, fitted)
        else:
            return None
        pieces.append(piece := judged(own, weighed))
        if is_trial and piece.verdict.problems:
            return None
        if len(orbit.codes) > 1 and not found.is_symmetric(
            len(pieces) - 1, _points(piece, _LOOKED_AT)
        ):
            return None
    return _joined(job, found, first, pieces)


def counted(found: Exploration, correction: Correction) -> Correction:
    """With the modes read from draws that cover them all, if the modes are known and distinct."""
    if not found.is_complete or found.count > len(found.orbits) or correction.draws is None:
        return correction._replace(modes=())
    labels = found.nearest(correction.draws.points)
    counts, order = labels.bincount().sort(descending=True)
    modes = tuple(Mode(count / len(labels)) for count in counts.tolist() if count)
    statistics = correction.draws.statistics | {"mode": order.argsort()[labels]}
    return correction._replace(draws=replace(correction.draws, statistics=statistics), modes=modes)


def _joined(
    job: Job, found: Exploration, first: Conditioned | None, pieces: Sequence[Judged]
) -> Judged | None:
    evidences = [p.correction.log_evidence or p.weights.pool.log_evidence for p in pieces]
    log_masses, errors = torch.tensor(evidences, dtype=torch.float64, device="cpu").T
    copies = log_masses.new_tensor([len(orbit.codes) for orbit in found.orbits])
    totals = log_masses.nan_to_num(-1e300, -1e300, -1e300) + copies.log()
    shares = totals.softmax(0)
    kept = [k for k in log_masses.argsort(descending=True).tolist() if shares[k] >= _LEAST_SHARE]
    problems = [problem for piece in pieces for problem in piece.verdict.problems][:3]
    if doubt := _doubtful_shares(shares, errors):
        problems.append(doubt)

    lead, options = pieces[kept[0]], job.blank.options
    families = [
        with_relabellings(
            found, found.orbits[k], pieces[k].fit.approximation.family, options, first
        )
        for k in kept
    ]
    if [len(own) for own in families] != copies[kept].tolist():
        return None
    layout, family = mixed(lead.fit.approximation.layout, families, log_masses[kept].tolist())
    approximation = replace(lead.fit.approximation, layout=layout, family=family)

    modes: list[Mode] = []
    for k in kept:
        own, count = Mode(float(shares[k] / copies[k] / shares[kept].sum())), int(copies[k])
        modes += [own, *[replace(own, relabels=len(modes))] * (count - 1)]
    draws = _pooled(job, found, {k: pieces[k] for k in kept}, modes)
    chains = [piece.correction.chains for piece in pieces if piece.correction.chains]
    correction = Correction(
        "mcmc" if chains else lead.correction.method,
        draws,
        chains=max(chains, key=lambda own: float(own.r_hat.max()), default=None),
        log_evidence=(float(totals.logsumexp(0)), float((shares * errors).norm())),
        modes=tuple(modes),
    )
    elbo = sum(
        float(shares[k] * (pieces[k].weights.elbo - (shares / copies)[k].log())) for k in kept
    )
    converged = all(piece.verdict.converged for piece in pieces)
    verdict = lead.verdict._replace(problems=problems, converged=converged)
    return Judged(
        Variational(approximation, converged), lead.weights._replace(elbo=elbo), correction, verdict
    )


def _points(piece: Judged, count: int) -> torch.Tensor:
    distribution, draws = piece.fit.approximation.family.forward(), piece.correction.draws
    if draws is None:
        return even_sample(distribution, count, distribution.like)[0]
    return draws.evenly(count).whole(distribution)


def _doubtful_shares(shares: torch.Tensor, errors: torch.Tensor) -> Problem | None:
    if len(shares) == 1:
        return None
    variances = (shares * errors).square()
    others = variances.sum() - variances
    spread = ((1 - shares).square() * variances + shares.square() * others).sqrt()
    if (spread <= _MAX_SHARE_ERROR * (shares * (1 - shares)).sqrt() + _LEAST_SHARE).all():
        return None
    what = f"the shares of the separate modes are uncertain by about {spread.max():.2g}"
    return Problem(what, [], MODES_REMEDY)


def _pooled(
    job: Job, found: Exploration, pieces: dict[int, Judged], modes: Sequence[Mode]
) -> Draws:
    """In random order, with each mode's exact share of them, and as one chain."""
    levels = (torch.arange(job.draws, dtype=torch.float64, device="cpu") + 0.5) / job.draws
    edges = levels.new_tensor([mode.share for mode in modes]).cumsum(0)[:-1]
    labels, start = torch.bucketize(levels, edges), 0
    codes = torch.cat([found.orbits[k].codes for k in pieces])
    points = job.reading.view.point.new_empty(job.draws, job.blank.layout.size)
    order = torch.randperm(job.draws)
    for k, piece in pieces.items():
        ends = start, (start := start + len(found.orbits[k].codes))
        (rows,) = ((ends[0] <= labels) & (labels < ends[1])).nonzero().T
        if len(rows):
            points[order[rows]] = _points(piece, len(rows))[torch.randperm(len(rows))].to(points)
        for label in range(ends[0] + 1, ends[1]):
            rows = order[labels == label]
            points[rows] = found.relabeller(codes[label, None], points[rows])
    has_copies = len(codes) > len(pieces)
    return Draws(points, 1, {"mode": labels[order.argsort()]}, codes=codes if has_copies else None)
