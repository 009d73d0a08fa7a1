"""Stan's NUTS and Pathfinder through CmdStanPy, timed with and without compilation.

CmdStan is found by the CMDSTAN variable, which conda-forge's package sets when activated.
"""

import logging
import tempfile

from cmdstanpy import CmdStanModel

from ..backend import Data
from ..sources import CACHE
from ..timing import NUM_DRAWS, Outcome, Stopwatch
from .stan_models import PROGRAMS

WARMUP = 500
BUILDS = CACHE / "stan"


def run(method: str, problem: str, data: Data, seed: int) -> Outcome:
    """A model is compiled once for all runs, and each is charged the time that took."""
    logging.getLogger("cmdstanpy").disabled = True
    code = PROGRAMS[problem]
    source, note = BUILDS / f"{problem}.stan", BUILDS / f"{problem}.seconds"
    if not note.is_file() or source.read_text() != code:
        BUILDS.mkdir(parents=True, exist_ok=True)
        source.write_text(code)
        watch = Stopwatch()
        CmdStanModel(stan_file=source, force_compile=True, stanc_options={"O1": True})
        note.write_text(str(watch.read()["wall"]))
    model = CmdStanModel(exe_file=source.with_suffix(""))
    sizes = dict(zip("NK", data["X"].shape, strict=True)) if "X" in data else {}
    with tempfile.TemporaryDirectory() as folder:
        common = {"data": {**data, **sizes}, "seed": seed + 1, "output_dir": folder}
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
