"""Which sites have a support that moves with other latents, and which are partly padding."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..randomness import aside, seeded
from . import density
from .batching import MODEL_FAILURES, quietly
from .constraints import has_own_bounds, latent_support
from .layout import choose_feasible
from .program import Program, Visit
from .supports import is_batched

# A model that cannot be batched is tried at the prior's draws, and this much further out.
_STRETCH = 1.5
# The most states that are tried, and how far a masked entry is moved.
_STATES, _REACH = 8, 4.0


def choose_among(free: Mapping[str, Tensor], visit: Visit) -> None:
    if visit.name in free:
        visit.take(latent_support(visit.fn), free[visit.name])
    elif visit.is_hidden:
        choose_feasible(visit, torch.randn)


def probe(
    program: Program, visits: Mapping[str, Visit], guesses: Mapping[str, Tensor]
) -> tuple[set[str], set[str]]:
    """The sites whose support moves, and those whose masked entries affect nothing."""
    points = {name: v.free for name, v in visits.items() if v.free is not None}

    def moved(run: Mapping[str, Visit]) -> set[str]:
        supports = {name: run[name].support for name in points if name in run}
        values = {n: s.constrain(points[n])[0] for n, s in supports.items() if s is not None}
        return {
            name
            for name, x in values.items()
            if is_batched(x) or x.requires_grad or (x != visits[name].value).any()
        }

    def moved_by_steps() -> set[str]:
        """A bound that is a step function has no gradient."""
        found: set[str] = set()

        def note(free: dict[str, Tensor]) -> Tensor:
            found.update(moved(program.run(partial(choose_among, free))))
            return next(iter(free.values()))

        try:
            torch.func.vmap(note, randomness="same")({n: y[None] for n, y in points.items()})
        except Exception:  # whatever vmap cannot do, a loop can
            for stretch in (1.0, _STRETCH, -_STRETCH):
                for row in range(len(next(iter(guesses.values())))):
                    with suppress(*MODEL_FAILURES):
                        note({n: y.lerp(guesses[n][row].to(y), stretch) for n, y in points.items()})
        return found

    others = list(_at_other_states(program, visits, points))
    for name in sorted({name for run in others for name in moved(run)}):
        raise ValueError(
            f"the support of site {name!r} depends on a hidden or enumerated site. Let "
            "one guide cover both, or sample the site on a fixed support and rescale it."
        )
    for step in (1e-2, 0.0):
        free = {n: (y + step * torch.randn_like(y)).requires_grad_() for n, y in points.items()}
        try:
            with torch.enable_grad(), quietly():
                run = program.run(partial(choose_among, free))
                dependent, padded = moved(run), _padded(run, free)
            break
        except MODEL_FAILURES:
            if not step:
                raise
    if any(name not in dependent and has_own_bounds(visits[name].fn) for name in [*points][1:]):
        with torch.no_grad(), quietly():
            dependent |= moved_by_steps()
    return dependent, {
        name for name in padded if _is_idle(program, name, [visits, *others], points)
    }


def _at_other_states(
    program: Program, visits: Mapping[str, Visit], points: Mapping[str, Tensor]
) -> Iterator[Mapping[str, Visit]]:
    """Runs with the hidden and enumerated sites drawn afresh, and at each of the first states."""
    if not any(v.role in ("latent", "enumerated") and v.free is None for v in visits.values()):
        return
    with torch.no_grad():
        run = program.run(partial(choose_among, points))
    yield run
    if any(has_own_bounds(visits[n].fn) or _is_masked(visits[n]) for n in points):
        states = [v.fn.enumerate_support(False) for v in visits.values() if v.role == "enumerated"]
        for index in range(min(_STATES, max(map(len, states), default=0))):
            with suppress(*MODEL_FAILURES), torch.no_grad(), aside():
                run = program.run(partial(choose_among, points), state=partial(_take_state, index))
            yield run


def _take_state(index: int, visit: Visit) -> None:
    states = visit.fn.enumerate_support()
    visit.message["value"] = states[index % len(states)]


def _is_masked(visit: Visit) -> bool:
    return isinstance(visit.message["mask"], Tensor)


@torch.no_grad()
def _is_idle(
    program: Program, name: str, runs: Sequence[Mapping[str, Visit]], points: Mapping[str, Tensor]
) -> bool:
    """Whether no state unmasks an entry, and the masked ones change nothing even far out."""
    mask, point = runs[0][name].message["mask"], points[name]
    batch = runs[0][name].fn.batch_shape
    is_shown = mask.expand(batch).reshape(batch + (1,) * (point.dim() - len(batch)))
    if any(not torch.equal(run[name].message["mask"], mask) for run in runs if name in run):
        return False
    totals = []
    for reach in (0.0, _REACH, -_REACH):
        with suppress(*MODEL_FAILURES), seeded(0), quietly():
            free = {n: y + 0.1 * torch.randn_like(y) for n, y in points.items()}
            free[name] = free[name].where(is_shown, free[name] + reach)
            run = program.run(partial(choose_among, free))
            totals.append(float(sum(map(density.total_log_prob, run.values()))))
    return len({*filter(math.isfinite, totals)}) <= 1


@torch.enable_grad()
def nested_sites(program: Program, visits: Mapping[str, Visit]) -> list[str]:
    """The latents whose priors move with other latents, or with parameters."""
    free = {n: v.free.detach().requires_grad_() for n, v in visits.items() if v.free is not None}
    found = []
    with suppress(*MODEL_FAILURES), quietly():
        for name, visit in program.run(partial(choose_among, free)).items():
            if name in free and visit.support is not None:
                visit.take(visit.support, free[name].detach())
                found += [name] * density.log_prob(visit).requires_grad
    return found


def _padded(run: Mapping[str, Visit], free: Mapping[str, Tensor]) -> set[str]:
    masked = [n for n in free if n in run and _is_masked(run[n])]
    if not masked:
        return set()
    log_joint: Any = sum(density.total_log_prob(visit) for visit in run.values())
    gradients = torch.autograd.grad(log_joint, [free[n] for n in masked], materialize_grads=True)
    padded = set()
    for name, gradient in zip(masked, gradients, strict=True):
        pulled = gradient.reshape(*run[name].fn.batch_shape, -1).ne(0).any(-1)
        if not (pulled & ~run[name].message["mask"]).any():
            padded.add(name)
    return padded
