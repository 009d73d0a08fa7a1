"""How often `fit`'s verdict is wrong, on posteriors with exact answers."""

import argparse
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
import pyro
import torch

import pyro_vgc

from .exact_posteriors import EASY, HARD, Case
from .posteriors import error

WRONG = 0.10


def score(case: Case, result: pyro_vgc.FitResult) -> float:
    if case.exact is None:
        return np.inf
    draws = result.get_samples()
    reference = {
        n: case.bounded(np.asarray(v)).reshape(len(v), -1) for n, v in case.exact().items()
    }
    found = {
        name: case.bounded(draws[name].numpy()).reshape(len(draws[name]), -1)[:, : truth.shape[1]]
        for name, truth in reference.items()
    }
    return error(found, reference)


def measure(name: str, seed: int, correction: str | None) -> dict[str, Any]:
    pyro.set_rng_seed(seed)
    case = (EASY | HARD)[name]()
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=pyro_vgc.UnreliableFitWarning):
        result = pyro_vgc.fit(case.model, seed=seed, progress=False, correction=correction)
    found = result.diagnostics
    is_known = found.reliable and None not in (found.log_evidence, case.log_evidence)
    return {
        "case": name,
        "easy": name in EASY,
        "seconds": time.perf_counter() - start,
        "correction": found.correction,
        "reliable": found.reliable,
        "error": score(case, result),
        "evidence gap": abs(found.log_evidence - case.log_evidence) if is_known else np.nan,
        "verdict": "" if found.reliable else found.verdict[14:110],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--cases", nargs="+", default=[""], help="parts of the names to run")
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float32")
    parser.add_argument("--uncorrected", action="store_true", help="use correction=None")
    options = parser.parse_args()
    torch.set_default_dtype(getattr(torch, options.dtype))
    rows = []
    for name in (n for n in EASY | HARD if any(part in n for part in options.cases)):
        for seed in options.seeds:
            rows.append(measure(name, seed, None if options.uncorrected else "auto"))
            line = "{case:30} {seconds:5.1f} s  {correction!s:10} error {error:6.3f}  evidence gap"
            print((line + " {evidence gap:.3f}  {verdict}").format(**rows[-1]), flush=True)
    runs = pd.DataFrame(rows)
    easy, hard, wrong = runs[runs.easy], runs[~runs.easy], runs[runs.error > WRONG]
    print(f"\nWrong but marked reliable: {wrong.reliable.sum()} of {len(wrong)} wrong answers")
    print(f"False alarms: {(~easy.reliable).sum()} of {len(easy)} easy runs")
    solved = hard.reliable & (hard.error <= WRONG)
    print(f"Right and marked reliable: {solved.sum()} of {len(hard)} hard runs")
    print(f"Largest error marked reliable: {runs.error[runs.reliable].max():.3f}")
    print(f"Largest log evidence gap marked reliable: {runs['evidence gap'].max():.3f}")


if __name__ == "__main__":
    main()
