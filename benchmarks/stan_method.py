"""Stan's NUTS and Pathfinder through CmdStanPy, timed with and without compilation.

CmdStan is found by the CMDSTAN variable, which conda-forge's package sets when activated.
"""

import logging
import tempfile
from pathlib import Path

import numpy as np
from cmdstanpy import CmdStanModel

from benchmarks.posteriors import Data
from benchmarks.stan_models import TWINS
from benchmarks.timing import NUM_DRAWS, Outcome, Stopwatch

WARMUP = 500


def run(method: str, problem: str, data: Data, seed: int, builds: Path) -> Outcome:
    """A model is compiled once for all runs, and each is charged the time that took."""
    logging.getLogger("cmdstanpy").disabled = True
    code, inputs = TWINS[problem](data)
    source, note = builds / f"{problem}.stan", builds / f"{problem}.seconds"
    if not note.is_file() or source.read_text() != code:
        builds.mkdir(parents=True, exist_ok=True)
        source.write_text(code)
        watch = Stopwatch()
        CmdStanModel(stan_file=source, force_compile=True, stanc_options={"O1": True})
        note.write_text(str(watch.read()["wall"]))
    model = CmdStanModel(exe_file=source.with_suffix(""))
    inputs = {name: np.asarray(value) for name, value in inputs.items()}
    with tempfile.TemporaryDirectory() as folder:
        common = {"data": inputs, "seed": seed + 1, "output_dir": folder}
        watch = Stopwatch()
        if method == "stan_pathfinder":
            found = model.pathfinder(draws=NUM_DRAWS, num_single_draws=NUM_DRAWS // 4, **common)
        else:
            lengths = {"iter_warmup": WARMUP, "iter_sampling": NUM_DRAWS}
            found = model.sample(
                chains=1, metric="dense_e", show_progress=False, **lengths, **common
            )
        draws = found.stan_variables()
        seconds = watch.read()["wall"]
    # The work is another process's, which our CPU clock does not see.
    alone, whole = (
        dict.fromkeys(("wall", "cpu"), s) for s in (seconds, seconds + float(note.read_text()))
    )
    return Outcome(draws, whole, {"compiled_seconds": alone})
