"""How the time and memory of `fit` grow with the number of groups or steps.

The peak is the resident size of a new process when `fit` returns, and growth is over the row
above. `get_samples()` is shown apart: 4,000 draws of 100,000 latents alone take 3 GiB.
"""

import argparse
from functools import partial

from .backend import PYRO
from .measure import prepare
from .methods import ABLATIONS, with_pyro
from .options import count
from .processes import in_new_process, peak_gib
from .records import Record
from .score import error
from .sets import counts, exact
from .tables import heading, number, row

KINDS = {
    "groups": exact.groups,
    "steps": exact.chain,
    "poisson": counts.groups,
    "binary": partial(counts.groups, is_binary=True),
    "logistic": counts.logistic,
    "crossed": counts.crossed,
}
VERDICT = ("error", "reliable", "correction")
FIGURES = {"seconds": "`fit`, s", "peak_gib": "peak, GiB", "added": "above imports, GiB"}


def measure(kind: str, size: int, options: argparse.Namespace) -> Record:
    """Exact draws are made last, so that they add nothing to the peak."""
    prepare(options.seed)
    problem = KINDS[kind](size)
    data = problem.data()
    model, before = PYRO.bind(problem.model, data), peak_gib()
    settings = ABLATIONS.get(options.ablation, {}) | {"max_seconds": options.max_seconds}
    outcome = with_pyro.fit(model, options.seed, times_draws=False, **settings)
    return outcome.facts | {
        "seconds": outcome.seconds["wall"],
        "added": outcome.facts["peak_gib"] - before,
        "drawing": (outcome.facts["draw_seconds"]["wall"], peak_gib()),
        "error": error(outcome.draws, problem.reference(data), problem.views)
        if callable(problem.reference)
        else None,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--sizes", nargs="+", type=count, default=[1000, 10_000, 100_000])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--max-seconds", type=float, help="cut each fit short, for a quick trial")
    parser.add_argument("--ablation", choices=ABLATIONS, help="leave out the correction, and more")
    options = parser.parse_args()
    for kind in options.kinds:
        titles = (cell for title in FIGURES.values() for cell in (title, "growth"))
        heading(kind, *VERDICT, *titles, "`get_samples`, s", "peak with it, GiB")
        last = dict.fromkeys(FIGURES, 0.0)
        for size in options.sizes:
            run, cells = in_new_process(measure, kind, size, options), []
            for key in FIGURES:
                cells += [f"{run[key]:.2f}", f"{run[key] / last[key]:.1f}" if last[key] else ""]
            verdict = number(run["error"], 3), "yes" if run["reliable"] else "no", run["correction"]
            row(f"{size:,}", *verdict, *cells, *(f"{figure:.2f}" for figure in run["drawing"]))
            last = run


if __name__ == "__main__":
    main()
