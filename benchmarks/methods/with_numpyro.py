"""NumPyro's NUTS in float64: as the peer, and in long runs for references."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import NUTS
from numpyro.infer.util import constrain_fn

from ..backend import RAW, Backend, Data, Model
from ..problem import Problem
from ..records import Record
from ..score import LEVELS, Draws, scored_part
from ..timing import NUM_DRAWS, Outcome, Stopwatch

numpyro.enable_x64()

WARMUP = 500
BLOCK, MOST_BLOCKS = 1000, 100  # a long run's first block is its warm-up
LEAST_ESS, MOST_R_HAT = 2000, 1.01
AMPLE_ESS, SPARE_GRADIENTS = 10_000, 800_000  # a run goes on past the least ESS while it is cheap


def bind(problem: Problem, data: Data, centred: bool = True) -> Model:
    return Backend(numpyro, numpyro.distributions, jnp, centred).bind(problem.model, data)


def advance(model: Model, kernel: NUTS, steps: int, skip: int, state: Any) -> tuple[Any, ...]:
    """The last state, the draws after `skip`, and the counts of gradients and divergences.

    MCMC.run compiles its loop on every call. This can be compiled once, ahead of time.
    """

    def step(state: Any, _: None) -> tuple[Any, Any]:
        state = kernel.sample(state, (), {})
        return state, (state.z, state.num_steps, state.diverging)

    state, (points, gradients, diverging) = jax.lax.scan(step, state, length=steps)
    values = jax.vmap(partial(constrain_fn, model, (), {}, return_deterministic=True))(points)
    return state, {k: v[skip:] for k, v in values.items()}, gradients.sum(), diverging.sum()


def nuts(problem: Problem, data: Data, seed: int, dense_mass: bool) -> Outcome:
    """One chain on the model as written, timed with and without compilation."""
    model, whole = bind(problem, data), Stopwatch()
    kernel = NUTS(model, dense_mass=dense_mass)
    first = kernel.init(jax.random.PRNGKey(seed), WARMUP, None, (), {})
    chain = jax.jit(lambda state: advance(model, kernel, WARMUP + NUM_DRAWS, WARMUP, state)[1])
    compiled = chain.lower(first).compile()
    watch = Stopwatch()
    draws = jax.block_until_ready(compiled(first))
    facts, seconds = {"compiled_seconds": watch.read()}, whole.read()
    return Outcome({site: np.asarray(value) for site, value in draws.items()}, seconds, facts)


def long_run(problem: Problem, data: Data) -> tuple[Draws, Record]:
    """1,000 quantiles of each scored margin, from two chains that run until they agree."""
    plan = problem.reference
    model = bind(problem, data, plan.centred)
    kernel = NUTS(model, target_accept_prob=plan.acceptance, dense_mass=plan.dense_mass)
    starts = [kernel.init(jax.random.PRNGKey(seed), BLOCK, None, (), {}) for seed in (1001, 1002)]
    block = jax.jit(partial(advance, model, kernel, BLOCK, 0))
    states, trials, _, _ = zip(*map(block, starts), strict=True)
    # A site with a constant element, such as a Cholesky factor, has no error in sds.
    sites = [
        site
        for site, value in trials[0].items()
        if not site.endswith(RAW) and site not in plan.unscored and np.ptp(value, 0).min() > 1e-9
    ]
    blocks: list[list[Draws]] = []
    gradients = divergences = 0
    for _ in range(MOST_BLOCKS):
        states, draws, cost, diverged = zip(*map(block, states), strict=True)
        gradients, divergences = gradients + int(sum(cost)), divergences + int(sum(diverged))
        blocks.append([scored_part(chain, sites) for chain in draws])
        kept = {s: np.hstack([[chain[s] for chain in pair] for pair in blocks]) for s in sites}
        every = np.concatenate(list(kept.values()), -1)
        ess, r_hat = effective_sample_size(every).min(), split_gelman_rubin(every).max()
        converged = ess >= LEAST_ESS and r_hat <= MOST_R_HAT
        if converged and (ess >= AMPLE_ESS or gradients >= SPARE_GRADIENTS):
            break
    if not converged:
        raise RuntimeError(f"the long run ended with an ESS of {ess:.0f} and R-hat {r_hat:.3f}")
    facts = {"draws": 2 * every.shape[1], "ess": ess, "r_hat": r_hat, "divergences": divergences}
    return {site: np.quantile(value, LEVELS, (0, 1)) for site, value in kept.items()}, facts
