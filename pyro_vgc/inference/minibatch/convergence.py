"""Whether a minibatched guide's training has converged, and which sites would still move."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...model.batch_density import BatchJoint
from ...model.subsampling import factor_of
from ...results.diagnostics import Diagnostics
from ...strategies.monitor import Monitor, OutOfTime
from .guide_view import GuideView, PairedDraws, paired_draws
from .moves import Move, Pulls, move_of
from .rows import BatchPlan

# In standard deviations. A site moves if its entries surely would by the first on average, or one
# of them by the second. It has settled if they surely would by less than the third.
_MOVING, _MOVING_ENTRY, _SETTLED = 0.25, 1.0, 0.5
# Pairs of draws: as many as the numbers touched in all, and those held in memory, allow.
_FEWEST_PAIRS, _MOST_PAIRS, _WORK, _HELD = 8, 256, 2**29, 2**23
# A model that draws its own batches is run about this often, for this many pairs.
_RANDOM_RUNS, _RANDOM_PAIRS = 2048, 32
# As for `fit`: beyond this share, draws at which the model fails are a fault of their own.
_MAX_FAILED = 0.02
_NAMED_SITES = 3

_CONVERGENCE = "whether training has converged"
_ACCURACY = (
    "how far the guide is from the posterior",
    "importance weights, log evidence and separate modes",
)
_TRAIN = "Train longer, with a falling learning rate or larger batches"


class Convergence(NamedTuple):
    """`moves` has the sites that would still move, the furthest first."""

    finding: str
    converged: bool = False
    moves: tuple[tuple[str, float], ...] = ()
    unchecked: tuple[str, ...] = ()
    elbo: float | None = None
    failed_fraction: float | None = None
    why_slow: str | None = None

    @property
    def sentences(self) -> str:
        return f"{self.finding}. {_TRAIN}." if self.moves else f"{self.finding}."


def _unknown(why: str) -> Convergence:
    return Convergence(f"{_CONVERGENCE} is not known, since {why}", unchecked=(_CONVERGENCE,))


def convergence_of(view: GuideView, plan: BatchPlan, monitor: Monitor) -> Convergence:
    if plan.extent == "none":
        return _unknown("that takes the data")
    monitor.stage("Going through the rows")
    layout, is_random = plan.subsampling.layout, plan.extent == "random"
    work = plan.work * (plan.length if plan.extent == "all" else 1)
    most = min(
        _RANDOM_PAIRS if is_random else _MOST_PAIRS, _WORK / work / 2, _HELD / layout.size / 2
    )
    paired = paired_draws(view, max(_FEWEST_PAIRS, int(most)))
    try:
        values, gradients, why_slow = _gradients(paired.points, plan, monitor)
    except KeyboardInterrupt:
        return _unknown("the check was interrupted")
    except OutOfTime:
        return _unknown("the check reached max_seconds")
    columns, batch_noise = _seen(plan, gradients)
    natural, scores = (t.unflatten(0, (-1, 2)) for t in paired.whiten(gradients))
    works = values.isfinite()
    usable = works.view(-1, 2).all(1) & natural.sum((1, 2)).isfinite()
    failed = 1 - float(works.float().mean())
    if usable.float().mean() < 0.5:
        return _unknown("the model fails at most of the guide's draws")._replace(
            failed_fraction=failed
        )
    moves = {}
    for name, own in columns.items():
        pulls = Pulls.of(natural[..., own][usable], scores[..., own][usable])
        if batch_noise[name]:  # one batch says little of the curvature
            pulls.values[:, 1] = 0
        moves[name] = move_of(pulls, layout.size, paired.blur, batch_noise[name])
    found = _judged(moves, plan, failed)
    return found._replace(
        elbo=_elbo(paired, values, plan), failed_fraction=failed, why_slow=why_slow
    )


def _gradients(
    points: Tensor, plan: BatchPlan, monitor: Monitor
) -> tuple[Tensor, Tensor, str | None]:
    """The log joint and its gradient at each point, and why the model ran slowly if it did."""
    subsampling, is_random = plan.subsampling, plan.extent == "random"
    program = next(plan.steps())[0] if is_random or subsampling.picked else plan.first.program
    joint = BatchJoint(
        subsampling.layout, program, subsampling.point, "same" if is_random else "different"
    )
    joint.budget.on_spend = monitor.tick
    groups, runs = [slice(None)], 1
    if is_random:  # each pair has batches of its own, so that their noise shows among the pairs
        groups = [slice(start, start + 2) for start in range(0, len(points), 2)]
        runs = max(1, min(_RANDOM_RUNS, _WORK // plan.work // 2) // len(groups))
    values, gradients = [], torch.zeros_like(points)
    for rows in groups:
        parts = []
        for _ in range(runs):
            for joint.program, weight in plan.steps():
                value, gradient = joint.value_and_gradient(points[rows])
                parts.append(value * (weight / runs))
                gradients[rows].add_(gradient, alpha=weight / runs)
        values.append(torch.stack(parts).sum(0))
    return torch.cat(values), gradients, joint.batched.why_slow


def _seen(plan: BatchPlan, gradients: Tensor) -> tuple[dict[str, Tensor | slice], dict[str, float]]:
    """Each site's coordinates that the rows bear on, and the noise from the rows left out.

    One batch scales its own latents' gradients up, which is undone here in place.
    """
    layout, batch = plan.subsampling.layout, plan.first
    columns: dict[str, Tensor | slice] = {n: s for n, s in layout.spans.items() if s.stop > s.start}
    noise = dict.fromkeys(columns, 0.0)
    for name in [*columns] if plan.extent == "one" else ():
        site, visit = layout.sites[name], batch.visits.get(name)
        if visit is None:  # a sequential plate has skipped it
            del columns[name]
            continue
        if (factor := factor_of(visit, batch.plates)) > 1:
            rows = {n: own for n, own in visit.rows.items() if n in batch.plates}
            every = layout.columns([name]).to(gradients.device).view(site.free_shape)
            seen = replace(visit, rows=rows).select_rows(every, site.free_event_dim)
            columns[name], repeats = seen.unique(return_counts=True)
            gradients[:, columns[name]] /= factor * repeats
        # By Fisher's identity, a batch's gradient varies by this many standard deviations.
        noise[name] = 0.0 if 1 < factor >= batch.factor else math.sqrt(batch.factor / factor)
    return columns, noise


def _elbo(paired: PairedDraws, values: Tensor, plan: BatchPlan) -> float | None:
    if paired.log_q is None or plan.extent == "one":
        return None
    return float((values - paired.log_q)[values.isfinite()].mean())


def _judged(moves: dict[str, Move], plan: BatchPlan, failed: float) -> Convergence:
    sizes = {name: move.typical for name, move in moves.items() if move.least > _MOVING}
    sizes |= {
        name: move.worst_entry
        for name, move in moves.items()
        if name not in sizes and move.worst_entry > _MOVING_ENTRY
    }
    is_one = plan.extent == "one"
    if sizes:
        ranked = sorted(sizes.items(), key=lambda item: -item[1])
        (name, size), *others = ranked[:_NAMED_SITES]
        text = f"site {name!r} would still move by about {_figure(size)} standard deviations"
        text += "".join(f", {name!r} by {_figure(size)}" for name, size in others)
        if (more := len(ranked) - _NAMED_SITES) > 0:
            text += f", and {more} more by less"
        unchecked = ("smaller moves, which one batch's noise hides",) * is_one
        text = "if this batch is a random one, " * is_one + f"training has not converged: {text}"
        return Convergence(text, False, tuple(ranked), unchecked)
    if failed > _MAX_FAILED:
        return _unknown(f"the model fails at {failed:.0%} of the guide's draws")
    name = max(moves, key=lambda name: moves[name].most)
    if is_one or not moves[name].most <= _SETTLED:
        whose = "one batch's noise" if is_one else "the gradient's noise"
        return _unknown(
            f"no site is seen to move, but {whose} could hide {_figure(moves[name].most)} "
            f"standard deviations in {name!r}"
        )
    bound = _figure(max(moves[name].most, 0.01))
    text = (
        f"training has converged: no site would move by more than about {bound} standard deviations"
    )
    return Convergence(text, True)


def _figure(size: float) -> str:
    size = float(f"{size:.2g}")
    return f"{size:,.0f}" if size >= 10 else f"{size:.1f}" if size >= 1 else f"{size:.2f}"


def partial_verdict(found: Convergence, plan: BatchPlan, has_parameters: bool) -> Diagnostics:
    """The verdict where the posterior was not found. Converged or not, it is never reliable."""
    assert plan.why_not is not None
    unchecked = (*found.unchecked, *_ACCURACY)
    unchecked += ("whether the model's own parameters have converged",) * has_parameters
    why, remedy = plan.why_not
    return Diagnostics(
        reliable=False,
        verdict=(
            f"Not reliable: the guide was not compared with the posterior, because {why}. "
            f"{_capital(found.sentences)} {remedy}. Not checked: {'; '.join(unchecked)}."
        ),
        converged=found.converged,
        elbo=found.elbo,
        failed_fraction=found.failed_fraction,
        worst_sites=tuple(name for name, _ in found.moves),
        unchecked=unchecked,
        why_slow=found.why_slow,
        moves=found.moves,
    )


def with_convergence(found: Convergence, full: Diagnostics, is_compared: bool) -> Diagnostics:
    """A full verdict against the guide, with whether more training would help."""
    moving = (name for name, _ in found.moves)
    return replace(
        full,
        verdict=f"{full.verdict} {_capital(found.sentences)}",
        converged=found.converged,
        worst_sites=full.worst_sites if is_compared else tuple(moving) or full.worst_sites,
        unchecked=full.unchecked + found.unchecked + _ACCURACY[:1] * (not is_compared),
        moves=found.moves,
    )


def _capital(text: str) -> str:
    return text[0].upper() + text[1:]
