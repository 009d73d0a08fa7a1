"""Whether `fit` is ever wrong without a warning, on posteriors written without its code."""

import argparse
import time
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import torch

import pyro_vgc
from benchmarks.structured.problem import error
from benchmarks.verdicts import WRONG

from . import CASES


def measure(name: str, seed: int, max_seconds: float) -> tuple[bool, float, float]:
    case, began = CASES[name](), time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=pyro_vgc.UnreliableFitWarning):
        result = pyro_vgc.fit(case.model, seed=seed, progress=False, max_seconds=max_seconds)
    seconds, found, draws = time.perf_counter() - began, result.diagnostics, result.get_samples()
    for site, node in result.guide.prototype_trace.nodes.items():
        fn = getattr(node["fn"], "base_dist", node["fn"])
        if isinstance(fn, dist.VonMises):  # the references wrap about 0, and not about the prior
            draws[site] = (draws[site] + np.pi) % (2 * np.pi) - np.pi
    missed = error(draws, case.reference)
    gap = abs(found.log_evidence - case.log_evidence) if found.reliable else np.nan
    figures = f"{seconds:5.1f} s  error {missed:6.3f}  evidence gap {gap:.3f}"
    words = f"{len(found.modes)} modes" if found.reliable else found.verdict[14:130]
    print(f"{name:32} {figures}  {found.correction!s:10} {words}", flush=True)
    return found.reliable, missed, gap


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.blind", description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CASES), metavar="NAME")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--max-seconds", type=float, default=60)
    options = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    pyro.set_rng_seed(options.seed)
    runs = [measure(name, options.seed, options.max_seconds) for name in options.names]
    reliable, errors, gaps = map(np.array, zip(*runs, strict=True))
    print(f"\nWrong but marked reliable: {(reliable & (errors > WRONG)).sum()} of {len(runs)}")
    print(f"Right and marked reliable: {(reliable & (errors <= WRONG)).sum()} of {len(runs)}")
    print(f"Largest log evidence gap marked reliable: {np.nanmax(gaps):.3f}")


if __name__ == "__main__":
    main()
