"""The guide alone under the README's recipe: its error, and its step beside a low-rank guide's."""

import argparse

import pyro
from pyro.infer.autoguide import AutoLowRankMultivariateNormal

from benchmarks.pyro_methods import GUIDE_STEPS, train
from benchmarks.records import Record
from benchmarks.step_time import seconds_per_step, stepper
from benchmarks.timing import NUM_DRAWS, Stopwatch
from pyro_vgc import AutoGaussianCopulaBP

from . import references
from .backend import PYRO
from .harness import PROBLEMS, count, heading, in_new_process, parse, row
from .problem import Draws, error

GROUPS = ("alike_200_centred", "alike_200", "apart_200", "mixed_1000_centred")
DEFAULT = (*GROUPS, "level_150", "level_2000", "radon", "election", "crossed_ratings")


def measure(name: str, options: argparse.Namespace, reference: Draws) -> Record:
    problem = PROBLEMS[name]
    model = PYRO.bind(problem.model, problem.load(options.posteriordb))
    pyro.set_rng_seed(options.seed)
    watch, guide = Stopwatch(), AutoGaussianCopulaBP(model)
    train(model, guide, options.steps)
    run = {"seconds": watch.read()["wall"], "error": error(guide.get_samples(NUM_DRAWS), reference)}
    guides = {"ours": guide, "peer": AutoLowRankMultivariateNormal(model)}
    steppers = {key: stepper(model, each) for key, each in guides.items()}
    return run | seconds_per_step(steppers, rounds=11, steps=10)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=count, default=GUIDE_STEPS, help="fewer for a quick trial")
    options = parse(parser, DEFAULT)
    heading("problem", "error", "training, s", "step, ms", "low-rank peer's step, ms", "ratio")
    for name in options.names:
        run = in_new_process(measure, name, options, references.load(name, options))
        steps = (f"{run[key] * 1e3:.2f}" for key in ("ours", "peer"))
        ratio = run["ours"] / run["peer"]
        row(name, f"{run['error']:.3f}", f"{run['seconds']:.1f}", *steps, f"{ratio:.2f}")


if __name__ == "__main__":
    main()
