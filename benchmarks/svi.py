"""The guide alone under the README's recipe: its error, and its step beside a low-rank guide's."""

import argparse

from pyro.infer.autoguide import AutoLowRankMultivariateNormal

from pyro_vgc import AutoGaussianCopulaBP

from . import references, sets
from .backend import PYRO
from .measure import prepare
from .methods.with_pyro import GUIDE_STEPS, train
from .options import add_names, add_sources, checked_sources, chosen_names, count
from .processes import in_new_process
from .records import Record
from .score import error
from .sources import Sources
from .step_time import seconds_per_step, stepper
from .tables import heading, row
from .timing import NUM_DRAWS, Stopwatch

GROUPS = ("alike_200_centred", "alike_200", "apart_200", "mixed_1000_centred")
DEFAULT = (*GROUPS, "level_150", "level_2000", "radon", "election", "crossed_ratings")


def measure(name: str, options: argparse.Namespace, sources: Sources) -> Record:
    prepare(options.seed)
    problem = sets.build(name)
    model = PYRO.bind(problem.model, data := problem.load(sources))
    watch, guide = Stopwatch(), AutoGaussianCopulaBP(model)
    train(model, guide, options.steps)
    seconds, draws = watch.read()["wall"], guide.get_samples(NUM_DRAWS)
    reference = references.load(name, problem, data, sources)
    run = {"seconds": seconds, "error": error(draws, reference, problem.views)}
    guides = {"ours": guide, "peer": AutoLowRankMultivariateNormal(model)}
    steppers = {key: stepper(model, each) for key, each in guides.items()}
    return run | seconds_per_step(steppers, rounds=11, steps=10)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=count, default=GUIDE_STEPS, help="fewer for a quick trial")
    add_names(parser, DEFAULT)
    add_sources(parser)
    options = parser.parse_args()
    names = chosen_names(parser, options)
    sources = checked_sources(parser, options, names)
    heading("problem", "error", "training, s", "step, ms", "low-rank peer's step, ms", "ratio")
    for name in names:
        references.make_if_missing(name, sources)
        run = in_new_process(measure, name, options, sources)
        steps = (f"{run[key] * 1e3:.2f}" for key in ("ours", "peer"))
        ratio = run["ours"] / run["peer"]
        row(name, f"{run['error']:.3f}", f"{run['seconds']:.1f}", *steps, f"{ratio:.2f}")


if __name__ == "__main__":
    main()
