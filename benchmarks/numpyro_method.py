"""NumPyro's NUTS, timed with and without compilation."""

from typing import Any

import jax
import numpy as np
from numpyro.infer import MCMC, NUTS

from benchmarks.numpyro_models import twin
from benchmarks.posteriors import Data
from benchmarks.timing import NUM_DRAWS, Outcome, Stopwatch

WARMUP = 500


def nuts(problem: str, data: Data, seed: int) -> Outcome:
    model, key = twin(problem, data), jax.random.PRNGKey(seed)

    def sample(key: jax.Array) -> dict[str, Any]:
        kernel = NUTS(model, dense_mass=True)
        mcmc = MCMC(kernel, num_warmup=WARMUP, num_samples=NUM_DRAWS, progress_bar=False)
        mcmc.run(key)
        return mcmc.get_samples()

    watch = Stopwatch()
    draws = jax.block_until_ready(sample(key))
    seconds = watch.read()

    # A second MCMC.run would compile its loop again, so compile the whole run ahead of time.
    compiled = jax.jit(sample).lower(key).compile()
    watch = Stopwatch()
    jax.block_until_ready(compiled(key))
    facts = {"compiled_seconds": watch.read()}
    return Outcome({site: np.asarray(value) for site, value in draws.items()}, seconds, facts)
