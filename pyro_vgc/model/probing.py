"""Which sites have a support that moves with other latents, and which are partly padding."""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from . import density
from .batching import MODEL_FAILURES, quietly
from .constraints import has_own_bounds, latent_support
from .layout import choose_feasible
from .program import Program, Visit
from .supports import is_batched

# A model that cannot be batched is tried at the prior's draws, and this much further out.
_STRETCH = 1.5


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

    if any(v.role in ("latent", "enumerated") and v.free is None for v in visits.values()):
        with torch.no_grad():
            for name in sorted(moved(program.run(partial(choose_among, points)))):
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
    return dependent, padded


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
    masked = [n for n in free if n in run and isinstance(run[n].message["mask"], Tensor)]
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
