"""nutpie with its low-rank metric, on NumPyro's compiled density, as PyMC runs it on JAX."""

from functools import partial

import jax
import numpy as np
import nutpie
from jax.flatten_util import ravel_pytree
from numpyro.infer.util import constrain_fn, initialize_model
from nutpie.compiled_pyfunc import from_pyfunc

from ..backend import Data
from ..problem import Problem
from ..timing import NUM_DRAWS, Outcome, Stopwatch
from .with_numpyro import bind


def nuts(problem: Problem, data: Data, seed: int) -> Outcome:
    """One chain, timed with and without compilation."""
    model, whole = bind(problem, data), Stopwatch()
    found = initialize_model(jax.random.PRNGKey(seed), model)
    start, by_site = ravel_pytree(found.param_info.z)
    both = jax.jit(jax.value_and_grad(lambda point: -found.potential_fn(by_site(point))))
    compiled = both.lower(start).compile()

    def log_density(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = compiled(point)
        return float(value), np.asarray(gradient)

    wrapped = from_pyfunc(
        len(start),
        lambda: log_density,
        lambda *seeds: lambda point: {"point": np.array(point)},
        [np.dtype("float64")],
        [(len(start),)],
        ["point"],
    )
    watch = Stopwatch()
    trace = nutpie.sample(
        wrapped,
        draws=NUM_DRAWS,
        chains=1,
        seed=seed,
        progress_bar=False,
        low_rank_modified_mass_matrix=True,
    )
    facts, seconds = {"compiled_seconds": watch.read()}, whole.read()
    values = partial(constrain_fn, model, (), {}, return_deterministic=True)
    draws = jax.vmap(lambda point: values(by_site(point)))(trace.posterior["point"].values[0])
    return Outcome({site: np.asarray(value) for site, value in draws.items()}, seconds, facts)
