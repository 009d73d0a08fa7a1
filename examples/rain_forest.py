"""The paper's rain forest regression: fit it by SVI, set it beside NUTS, and draw both."""

import argparse
from pathlib import Path

import arviz
import pandas as pd
import pyro
from pyro.infer import SVI, Trace_ELBO
from pyro.optim import ClippedAdam
from torch import Tensor
from tqdm.auto import trange

from pyro_vgc import AutoGaussianCopulaBP, compare_with_nuts, plot_pairs, run_nuts, to_arviz
from pyro_vgc.experiments.rain_forest import load_data, model

BASELINES = {"VG": {"margins": "gaussian"}, "mean field": {"copula": "independent"}}


def train(name: str, data: tuple[Tensor, ...], steps: int, **options: str) -> AutoGaussianCopulaBP:
    guide = AutoGaussianCopulaBP(model, **options)
    svi = SVI(model, guide, ClippedAdam({"lr": 0.02, "lrd": 0.02 ** (1 / steps)}), Trace_ELBO())
    with trange(steps, desc=name, disable=None) as bar:
        for _ in bar:
            bar.set_postfix_str(f"ELBO {-svi.step(*data):.1f}", refresh=False)
    return guide


def count(text: str) -> int:
    if not text.isdigit() or int(text) < 10:
        raise argparse.ArgumentTypeError(f"must be an integer of at least 10; got {text!r}")
    return int(text)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default="rain_forest.png", help="the figure's file")
    parser.add_argument("--steps", type=count, default=3000, help="SVI steps per guide")
    parser.add_argument("--nuts-samples", type=count, default=1500, help="in each of two chains")
    parser.add_argument("--baselines", action="store_true", help="add VG and mean field")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(argv)
    options.output.parent.mkdir(parents=True, exist_ok=True)

    pyro.set_rng_seed(options.seed)
    data = load_data()
    guide = train("VGC-BP", data, options.steps)
    print("\nArviZ's summary of the fit\n")
    print(arviz.summary(to_arviz(guide, *data), kind="stats").to_string(), end="\n\n")

    warmup_steps = min(500, options.nuts_samples)
    nuts = run_nuts(guide, *data, num_samples=options.nuts_samples, warmup_steps=warmup_steps)
    tables = {"VGC-BP": compare_with_nuts(guide, *data, mcmc=nuts)}
    print(f"\nThe fit beside NUTS\n\n{tables['VGC-BP']}\n")
    figure = plot_pairs(guide, *data, sites=["beta", "tau"], mcmc=nuts)[0, 0].figure

    if options.baselines:
        for name, choice in BASELINES.items():
            baseline = train(name, data, options.steps, **choice)
            tables[name] = compare_with_nuts(baseline, *data, mcmc=nuts)
        rows = {
            name: {**table["distance"], "rank_corr_gap": table["rank_corr_gap"].max()}
            for name, table in tables.items()
        }
        print("\nDistance from NUTS in its sds, and the largest gap in rank correlation\n")
        print(pd.DataFrame(rows).T.to_string(float_format="{:.3f}".format), end="\n\n")

    figure.savefig(options.output, dpi=150)
    print(f"Saved the figure to {options.output}")


if __name__ == "__main__":
    main()
