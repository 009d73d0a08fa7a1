"""How the time and memory of `fit` grow with the number of groups or steps.

The peak is the resident size of a new process when `fit` returns, and growth is over the row
above. `get_samples()` is shown apart: 4,000 draws of 100,000 latents alone take 3 GiB.
"""

import argparse

from . import exact, fitting
from .harness import count, heading, in_new_process, row

KINDS = {"groups": exact.groups, "steps": exact.chain}
FIGURES = {"seconds": "`fit`, s", "peak": "peak, GiB", "added": "above imports, GiB"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--sizes", nargs="+", type=count, default=[1000, 10_000, 100_000])
    fitting.add_options(parser)
    options = parser.parse_args()
    for kind in options.kinds:
        titles = (cell for title in FIGURES.values() for cell in (title, "growth"))
        heading(kind, *fitting.VERDICT, *titles, "`get_samples`, s", "peak with it, GiB")
        last = dict.fromkeys(FIGURES, 0.0)
        for size in options.sizes:
            run, cells = in_new_process(fitting.measure, KINDS[kind](size), options), []
            for key in FIGURES:
                cells += [f"{run[key]:.2f}", f"{run[key] / last[key]:.1f}" if last[key] else ""]
            drawing = (f"{run[key]:.2f}" for key in ("draw_seconds", "draw_peak"))
            row(f"{size:,}", *fitting.verdict(run), *cells, *drawing)
            last = run


if __name__ == "__main__":
    main()
