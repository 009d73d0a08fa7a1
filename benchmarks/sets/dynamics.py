"""A differential equation, scored against a long run. Its data are simulated."""

from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from ..backend import Backend, Data
from ..problem import LongRun, Problem

YEARS, STEPS_A_YEAR = 20, 2


def pelts() -> Data:
    """Yearly counts of prey and predators, of the size of the Hudson's Bay hares and lynx."""

    def slope(_: float, z: np.ndarray) -> np.ndarray:
        return z * (np.array([0.55, -0.8]) + np.array([-0.028, 0.024]) * z[::-1])

    path = solve_ivp(slope, (0, YEARS), [34.0, 6.0], t_eval=np.arange(YEARS + 1), rtol=1e-9).y.T
    return {"y": path * np.exp(0.25 * np.random.default_rng(0).normal(size=path.shape))}


def lotka_volterra(b: Backend, d: Data) -> None:
    """Solved by Runge and Kutta's fourth-order steps. Wrong periods make many poor modes."""
    xp, dist = b.xp, b.dist
    alpha, gamma = (b.ppl.sample(n, dist.LogNormal(0.0, 0.5)) for n in ("alpha", "gamma"))
    beta, delta = (b.ppl.sample(n, dist.LogNormal(-3.0, 1.0)) for n in ("beta", "delta"))
    z = b.vector("start", dist.LogNormal(2.3, 1.0), 2)
    noise = b.vector("noise", dist.LogNormal(-1.0, 1.0), 2)
    own, other, h = xp.stack([alpha, -gamma]), xp.stack([-beta, delta]), 1 / STEPS_A_YEAR

    def slope(log_z: Any) -> Any:
        return own + other * xp.exp(xp.flip(log_z, (0,)))

    def step(x: Any) -> Any:
        k1 = slope(x)
        k2 = slope(x + h / 2 * k1)
        k3 = slope(x + h / 2 * k2)
        return x + h / 6 * (k1 + 2 * (k2 + k3) + slope(x + h * k3))

    path = b.iterate(step, xp.log(z), YEARS * STEPS_A_YEAR)[::STEPS_A_YEAR]
    b.observe(dist.LogNormal(path, noise).to_event(1), d["y"])


PROBLEMS = {
    "lotka_volterra": Problem(lotka_volterra, pelts, LongRun(dense_mass=True, acceptance=0.9))
}
