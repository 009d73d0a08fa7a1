"""The rain forest model with its cells shared among processes.

Run with: torchrun --standalone --nproc-per-node 2 examples/distributed.py
"""

import argparse

import pyro
import torch.distributed as distributed
from pyro.infer import Trace_ELBO
from pyro.optim import ClippedAdam

from pyro_vgc import AutoGaussianCopulaBP, DistributedSVI
from pyro_vgc.experiments import rain_forest


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=2000)
    steps = parser.parse_args().steps
    distributed.init_process_group("gloo")
    rank, ranks = distributed.get_rank(), distributed.get_world_size()
    pyro.set_rng_seed(rank)
    shard = [column[rank::ranks] for column in rain_forest.load_data()]

    guide = AutoGaussianCopulaBP(rain_forest.model)
    optimiser = ClippedAdam({"lr": 0.02, "lrd": 0.02 ** (1 / steps)})
    svi = DistributedSVI(rain_forest.model, guide, optimiser, Trace_ELBO(), plate="cells")
    for _ in range(steps):
        svi.step(*shard)

    if rank == 0:
        for name, draws in guide.get_samples(4000).items():
            print(
                f"{name}: mean {draws.mean(0).numpy().round(3)}, sd {draws.std(0).numpy().round(3)}"
            )
    distributed.destroy_process_group()


if __name__ == "__main__":
    main()
