"""NumPyro's NUTS in float64: with its defaults as the peer, and in long runs for references."""

from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import NUTS
from numpyro.infer.util import constrain_fn

from benchmarks.posteriors import Model
from benchmarks.records import Record
from benchmarks.timing import NUM_DRAWS, Stopwatch

from .backend import RAW, Backend
from .problem import Draws, Problem, error, scored_part

numpyro.enable_x64()

WARMUP = 500
BLOCK, MOST_BLOCKS = 1000, 100  # a long run's first block is its warm-up
LEAST_ESS, MOST_R_HAT = 2000, 1.01
AMPLE_ESS, SPARE_GRADIENTS = 10_000, 800_000  # a run goes on past the least ESS while it is cheap


def bind(problem: Problem, posteriordb: Path | None, centred: bool = True) -> Model:
    backend = Backend(numpyro, numpyro.distributions, jnp, centred)
    return backend.bind(problem.model, problem.load(posteriordb))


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


def timed(problem: Problem, posteriordb: Path | None, reference: Draws, seed: int) -> Record:
    """One chain's error, and its seconds with and without compilation, on the model as written."""
    model, whole = bind(problem, posteriordb), Stopwatch()
    kernel = NUTS(model)
    first = kernel.init(jax.random.PRNGKey(seed), WARMUP, None, (), {})
    chain = jax.jit(lambda state: advance(model, kernel, WARMUP + NUM_DRAWS, WARMUP, state)[1])
    compiled = chain.lower(first).compile()
    watch = Stopwatch()
    draws = jax.block_until_ready(compiled(first))
    seconds = {"peer_seconds": watch.read()["wall"], "peer_first_seconds": whole.read()["wall"]}
    return seconds | {"peer_error": error(draws, reference)}


def long_run(problem: Problem, posteriordb: Path | None) -> tuple[Draws, Record]:
    """1,000 quantiles of each scored margin, from two chains that run until they agree."""
    model = bind(problem, posteriordb, problem.centred)
    kernel = NUTS(model, target_accept_prob=problem.acceptance, dense_mass=problem.dense_mass)
    starts = [kernel.init(jax.random.PRNGKey(seed), BLOCK, None, (), {}) for seed in (1001, 1002)]
    block = jax.jit(partial(advance, model, kernel, BLOCK, 0))
    states, trials, _, _ = zip(*map(block, starts), strict=True)
    # A site with a constant element, such as a Cholesky factor, has no error in sds.
    sites = [
        site
        for site, value in trials[0].items()
        if not site.endswith(RAW) and site not in problem.unscored and np.ptp(value, 0).min() > 1e-9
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
    levels = (np.arange(1000) + 0.5) / 1000
    facts = {"draws": 2 * every.shape[1], "ess": ess, "r_hat": r_hat, "divergences": divergences}
    return {site: np.quantile(value, levels, (0, 1)) for site, value in kept.items()}, facts
