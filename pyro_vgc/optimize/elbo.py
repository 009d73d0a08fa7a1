"""The ELBO with its draws held fixed: a deterministic function that L-BFGS can climb."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..density.budget import OPERATION
from ..density.target import Target
from ..family.mixture import MixtureFamily
from ..family.modules import Family
from ..memory import CACHE_ELEMENTS
from .lbfgs import minimise

# How far below the worst usable draw a failed one counts. The true ELBO would be −inf, which
# no optimiser can leave.
_FAILURE_PENALTY = 3.0
# The work of drawing from a family and differentiating: for each coordinate, and in all.
_DRAW_ELEMENTS, _DRAW_OPERATIONS = 10, 100
# Natural steps: their first length, the most that one moves a parameter, and how many are taken
# in all and for the average.
_RATE, _LONGEST_STEP, _MAX_STEPS, _AVERAGED = 0.7, 0.5, 24, 6
# In nats: a step that still gains, and, times √p, a fall beyond any noise.
_GAIN, _SETBACK = 0.1, 0.1


def average(log_weights: Tensor) -> float:
    """The ELBO from log p − log q at each draw, with a finite penalty for failed draws."""
    usable = log_weights.isfinite()
    if not usable.any():
        return -torch.inf
    # Steep in the share that fails, or a few lucky draws could vouch for any spread.
    worst = log_weights[usable].min() - _FAILURE_PENALTY / usable.float().mean() ** 2
    return float(torch.where(usable, log_weights, worst).mean())


@torch.no_grad()
def log_weights(target: Target, family: Family, noise: Tensor) -> Tensor:
    points, log_q = family.forward().transport(noise)
    return target(points) - log_q


@torch.enable_grad()
def _accumulate(
    target: Target, family: Family, noise: Tensor, own: Sequence[Tensor], others: Sequence[Tensor]
) -> float:
    """The ELBO. Its gradient, summed over the draws, is added to the tensors' own."""
    if isinstance(family, MixtureFamily):
        return _accumulate_by_component(target, family, noise, own)
    weights = []
    target.budget.spend(_DRAW_ELEMENTS * noise.numel() + _DRAW_OPERATIONS * OPERATION)
    for piece in noise.split(max(1, CACHE_ELEMENTS // noise.shape[1])):
        points, log_q = family.forward().transport(piece)
        log_p, pull = target.value_and_gradient(points.detach(), others)
        weights.append(log_p - log_q.detach())
        usable = weights[-1].isfinite()
        ((points * pull).sum(-1) - log_q)[usable].sum().backward(inputs=own)
    return average(torch.cat(weights))


def _accumulate_by_component(
    target: Target, family: MixtureFamily, noise: Tensor, own: Sequence[Tensor]
) -> float:
    """Every component takes all the noise, so that the ELBO is smooth in the shares too."""
    mixture = family.forward()
    points = torch.cat([each.transport(noise)[0] for each in mixture.components])
    terms = (target.linearised(points) - mixture.log_prob(points)).view(-1, len(noise))
    if not terms.isfinite().all():
        return -torch.inf
    (total := terms.sum(1) @ mixture.log_shares.exp().to(terms)).backward(inputs=own)
    return float(total.detach()) / len(noise)


def ascend_elbo(
    target: Target,
    family: Family,
    learnt: Sequence[Tensor],
    draw: Callable[[], Tensor],
    on_evaluation: Callable[[float], None],
) -> None:
    """Natural gradient steps on fresh noise, for parameters too many for any one fixed sample.

    Steps are level while they gain, and then fall as 1 / n, which averages out their noise.
    """
    natural, rate, best, averaged = family.preconditioner(), _RATE, -torch.inf, 0
    kept = [p.detach().clone() for p in learnt]
    for _ in range(_MAX_STEPS):
        for parameter in learnt:
            parameter.grad = None
        elbo = _accumulate(target, family, noise := draw(), learnt, ())
        on_evaluation(elbo)
        if not elbo > best - _SETBACK * len(noise[0]) ** 0.5:
            for parameter, old in zip(learnt, kept, strict=True):
                parameter.data.copy_(old)
            rate /= 2
            continue
        averaged += bool(averaged or elbo < best + _GAIN)
        best, kept = max(best, elbo), [p.detach().clone() for p in learnt]
        for parameter in learnt:
            if parameter.grad is not None:
                step = natural.get(parameter, torch.clone)(parameter.grad / len(noise))
                step = step.nan_to_num_(0.0, 0.0, 0.0) * min(rate, 1 / (1 + averaged))
                parameter.data.add_(step.clamp_(-_LONGEST_STEP, _LONGEST_STEP))
        if averaged >= _AVERAGED:
            return


def maximise_elbo(
    target: Target,
    family: Family,
    noise: Tensor,
    *,
    tolerance: float,
    max_evaluations: int,
    learnt: Sequence[Tensor] | None = None,
    model_parameters: Sequence[Tensor] = (),
    on_evaluation: Callable[[float], None] = lambda elbo: None,
) -> bool:
    """Move the family, and the model's own parameters, to the best point found. True if converged.

    They end at that point even if the search is interrupted. `learnt` picks the family's tensors.
    """
    own = list(family.parameters() if learnt is None else learnt)
    parameters = [*own, *model_parameters]
    sizes = [parameter.numel() for parameter in parameters]
    start = torch.cat([p.detach().reshape(-1).to(noise) for p in parameters])
    best = (torch.inf, start)

    def assign(flat: Tensor) -> None:
        for parameter, piece in zip(parameters, flat.split(sizes), strict=True):
            parameter.data.copy_(piece.view_as(parameter))
            parameter.grad = None

    def objective(flat: Tensor) -> tuple[float, Tensor]:
        nonlocal best
        assign(flat)
        try:
            elbo = _accumulate(target, family, noise, own, model_parameters)
        except torch.linalg.LinAlgError:
            return torch.inf, flat
        gradients = [torch.zeros_like(p) if p.grad is None else p.grad for p in parameters]
        gradient = torch.cat([g.reshape(-1).to(flat) for g in gradients]) / -len(noise)
        if not gradient.isfinite().all():
            return torch.inf, flat
        best = min(best, (-elbo, flat), key=lambda pair: pair[0])
        on_evaluation(elbo)
        return -elbo, gradient

    natural = family.preconditioner()

    linear = {part.gaussian.loc for part in family.parts if part.gaussian.is_linear}
    reach = [start.new_full((p.numel(),), 1e4 if p in linear else 2.0) for p in parameters]

    def precondition(gradient: Tensor) -> Tensor:
        pieces = [g.view_as(p) for g, p in zip(gradient.split(sizes), parameters, strict=True)]
        scaled = [
            natural[p](g) if p in natural else g for p, g in zip(parameters, pieces, strict=True)
        ]
        return torch.cat([g.reshape(-1) for g in scaled])

    try:
        return minimise(
            objective,
            start,
            precondition=precondition,
            reach=torch.cat(reach),
            tolerance=tolerance,
            max_evaluations=max_evaluations,
        ).converged
    finally:
        assign(best[1])
