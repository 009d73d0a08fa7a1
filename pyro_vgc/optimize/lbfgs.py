"""L-BFGS for well-scaled objectives that may be infinite or noisy in places.

SciPy's line search stops at the first infinite value, and building one of torch's optimisers
costs a second of imports.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

Objective = Callable[[Tensor], tuple[float, Tensor]]


class Minimum(NamedTuple):
    point: Tensor
    value: float
    converged: bool


def minimise(
    objective: Objective,
    point: Tensor,
    *,
    precondition: Callable[[Tensor], Tensor],
    reach: Tensor,
    tolerance: float,
    max_evaluations: int,
) -> Minimum:
    """Stop once less than `tolerance` seems left to gain.

    `precondition` applies a guess at the inverse Hessian. No step moves a coordinate further
    than its `reach`.
    """
    history: deque[tuple[Tensor, Tensor, float]] = deque(maxlen=12)
    value, gradient = objective(point)
    evaluations, gain = 1, 0.0
    while evaluations < max_evaluations and value < float("inf"):
        direction = -_inverse_hessian_times(gradient, history, precondition)
        slope = float(direction @ gradient)
        if -slope < tolerance and gain < tolerance:
            return Minimum(point, value, True)
        length = min(1.0, 1 / max(float((direction / reach).abs().max()), 1e-300))
        for _ in range(8):
            trial = point + length * direction
            trial_value, trial_gradient = objective(trial)
            evaluations += 1
            rise = trial_value - value - length * slope
            if trial_value <= value + 1e-4 * length * slope:
                break
            # The minimum of the parabola through what is known, kept within bounds.
            length *= (
                min(0.5, max(0.1, -0.5 * length * slope / rise)) if rise < float("inf") else 0.1
            )
            if -length * slope < 0.01 * tolerance:
                return Minimum(point, value, True)
        else:
            if not history:
                break
            history.clear()
            continue
        step, change = trial - point, trial_gradient - gradient
        curvature = float(step @ change)
        if curvature > 1e-8 * float(step.norm() * change.norm()):
            history.append((step, change, curvature))
        point, gain, value, gradient = trial, value - trial_value, trial_value, trial_gradient
    return Minimum(point, value, False)


def _inverse_hessian_times(
    vector: Tensor,
    history: deque[tuple[Tensor, Tensor, float]],
    precondition: Callable[[Tensor], Tensor],
) -> Tensor:
    weights = []
    for step, change, curvature in reversed(history):
        weights.append(float(step @ vector) / curvature)
        vector = vector.add(change, alpha=-weights[-1])
    vector = precondition(vector)
    if history:
        _, change, curvature = history[-1]
        if size := float(change @ precondition(change)):  # on a plateau it can underflow
            vector = vector * (curvature / size)
    for (step, change, curvature), weight in zip(history, reversed(weights), strict=True):
        vector = vector.add(step, alpha=weight - float(change @ vector) / curvature)
    return vector
