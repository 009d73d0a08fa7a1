"""A mixture with a component for each mode. Each is fitted alone; its evidence sets its share."""

from collections.abc import Callable, Generator, Sequence

import torch
from torch import Tensor

from ..modes.finding import Modes
from ..optimize.newton import Mode
from ..randomness import even_sample
from ..sampling.checks import Problem, Remedy
from ..sampling.draws import Draws
from ..sampling.settings import LIMITS
from ..variational.conditional import ConditionalFit, why_partial
from ..variational.mixture import has_few_modes, mixed, with_relabellings
from .attempt import Attempt, Attempts, Component, PutOff, Task, with_modes
from .settings import WEIGHING

# A mode with less of the mass is left out: it would get no draw.
_LEAST_SHARE = 1e-4
# Draws at which the symmetry of the partition is checked.
_LOOKED_AT = 128


def mode_by_mode(
    task: Task,
    found: Modes,
    at_mode: Callable[[Task, Mode], Attempts],
    first: ConditionalFit | None = None,
) -> Generator[Attempt | PutOff, None, bool]:
    """Returns whether each mode could be fitted. Only one of a set of relabellings is weighed."""
    may_mix = task.options.may_mix and not why_partial(task.reading)
    if found.are_several and not (may_mix and has_few_modes(found, first)):
        return False
    components: list[Component] = []
    for index, (orbit, reading) in enumerate(found.by_mode()):
        last = None
        for each in with_modes(at_mode(task._replace(reading=reading), orbit.mode), found):
            last = each.components[0] if isinstance(each, Attempt) else last
            if not index or isinstance(each, PutOff):  # until the last, the heaviest is the best
                yield each
        if last is None:
            return False
        if len(orbit.codes) > 1 and not found.is_symmetric(index, _points(last, _LOOKED_AT)):
            return False
        components.append(last)
    if not found.are_several and task.options.copula != "mixture":
        return True
    if mixture := _mixture(task, found, first, components):
        yield mixture
        if task.correction == "auto" and len(components) == 1 and _has_long_tail(components[0]):
            yield PutOff("its weights have a long tail, as where a cluster can empty")
    return mixture is not None


def _has_long_tail(fit: Component) -> bool:
    """Weights of infinite variance pass PSIS, but can lack a tail that moves an sd."""
    pool = fit.weights.pool if fit.weights and not fit.chains else None
    return bool(pool and not pool.is_even and pool.pareto_k > WEIGHING.infinite_variance)


def missed_modes(found: Modes, seen: Problem | None = None) -> Problem:
    """Of a fit that leaves these modes unparted. `seen` is what its weights showed."""
    gaussian, layout = found.orbits[0].mode.gaussian, found.reading.view.layout
    badness = ((found.places - gaussian.loc) / gaussian.scale).abs().amax(0)
    badness[found.splits] = badness.max() + 1
    what = "the posterior has separate modes, and the fit misses at least one"
    if not found.is_complete:
        what = "the posterior has separate modes, and the search keeps finding more that matter"
    elif seen:
        return seen
    return Problem(what, layout.worst_sites(badness), Remedy.MODES)


def _mixture(
    task: Task, found: Modes, first: ConditionalFit | None, components: Sequence[Component]
) -> Attempt | None:
    evidences = [own.log_evidence or (-1e300, torch.nan) for own in components]
    log_masses, errors = torch.tensor(evidences, dtype=torch.float64, device="cpu").T
    copies = log_masses.new_tensor([len(orbit.codes) for orbit in found.orbits])
    shares = (totals := log_masses + copies.log()).softmax(0)
    order = log_masses.argsort(descending=True).tolist()
    kept = {k: components[k] for k in order if shares[k] >= _LEAST_SHARE}
    families = [
        with_relabellings(found, found.orbits[k], own.family, task.options, first)
        for k, own in kept.items()
    ]
    if [len(own) for own in families] != copies[[*kept]].tolist():
        return None
    modes: list[tuple[float, int | None]] = []
    for k in kept:
        share = float(shares[k] / copies[k] / shares[[*kept]].sum())
        modes += [(share, None), *[(share, len(modes))] * (int(copies[k]) - 1)]
    elbos = {k: (own.elbo or 0.0) - (shares / copies)[k].log() for k, own in kept.items()}
    return Attempt(
        tuple(components[k] for k in order),
        *mixed(components[0].layout, families, log_masses[[*kept]].tolist()),
        _pooled(task.num_samples, found, kept, [share for share, _ in modes]),
        sum(float(shares[k] * elbo) for k, elbo in elbos.items()),
        (float(totals.logsumexp(0)), float((shares * errors).norm())),
        found,
        tuple(modes),
        _doubtful_shares(shares, errors),
    )


def _points(component: Component, count: int) -> Tensor:
    distribution = component.family.forward()
    if component.draws is None:
        return even_sample(distribution, count, distribution.like)[0]
    return component.draws.evenly(count).whole(distribution)


def _doubtful_shares(shares: Tensor, errors: Tensor) -> Problem | None:
    if len(shares) == 1:
        return None
    variances = (shares * errors).square()
    others = variances.sum() - variances
    spread = ((1 - shares).square() * variances + shares.square() * others).sqrt()
    if (spread <= LIMITS.share_error * (shares * (1 - shares)).sqrt() + _LEAST_SHARE).all():
        return None
    what = f"the shares of the separate modes are uncertain by about {spread.max():.2g}"
    return Problem(what, [], Remedy.MODES)


def _pooled(
    count: int, found: Modes, components: dict[int, Component], shares: Sequence[float]
) -> Draws:
    """In random order, with each mode's exact share of them, and as one chain."""
    levels = (torch.arange(count, dtype=torch.float64, device="cpu") + 0.5) / count
    edges = levels.new_tensor(shares).cumsum(0)[:-1]
    labels, start = torch.bucketize(levels, edges), 0
    codes = torch.cat([found.orbits[k].codes for k in components])
    points = found.reading.view.point.new_empty(count, found.reading.view.layout.size)
    order = torch.randperm(count)
    for k, own in components.items():
        ends = start, (start := start + len(found.orbits[k].codes))
        (rows,) = ((ends[0] <= labels) & (labels < ends[1])).nonzero().T
        if len(rows):
            points[order[rows]] = _points(own, len(rows))[torch.randperm(len(rows))].to(points)
        for label in range(ends[0] + 1, ends[1]):
            rows = order[labels == label]
            points[rows] = found.relabeller(codes[label, None], points[rows])
    has_copies = len(codes) > len(components)
    return Draws(points, 1, {"mode": labels[order.argsort()]}, codes=codes if has_copies else None)
