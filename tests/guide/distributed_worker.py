"""One rank of test_distributed.py. Its arguments are the rank and a folder to meet in."""

import os
import sys

import pyro
import pyro.distributions as dist
import torch
import torch.distributed as distributed
from pyro.infer import Trace_ELBO
from pyro.optim import ClippedAdam

from pyro_vgc import AutoGaussianCopulaBP, DistributedSVI

# Unequal and unlike shards, under a prior strong enough that counting it twice would show.
SHARDS = [torch.tensor([1.0, 2.0]), torch.tensor([6.0, 7.0, 9.0])]


def pooled(y):
    mean = pyro.sample("mean", dist.Normal(0.0, 0.5))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(mean, 1.0), obs=y)


def with_row_latents(y):
    mean = pyro.param("mean", lambda: torch.randn(()))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(mean, 1.0)), 1.0), obs=y)


def sized_by_the_shard(y):
    pyro.sample("w", dist.Normal(torch.zeros(len(y)), 1.0).to_event(1))
    pooled(y)


def train(model, y, steps, plate="rows", rate=0.15):
    pyro.clear_param_store()
    guide = AutoGaussianCopulaBP(model)
    optimiser = ClippedAdam({"lr": rate, "lrd": 0.02 ** (1 / steps)})
    elbo = Trace_ELBO(num_particles=16, vectorize_particles=True, max_plate_nesting=1)
    svi = DistributedSVI(model, guide, optimiser, elbo, plate=plate)
    try:
        for _ in range(steps):
            svi.step(y)
    except ValueError as error:
        return str(error)
    found = guide.quantiles([0.158655, 0.5, 0.841345])
    return found | {
        "loss": sum(svi.evaluate_loss(y) for _ in range(20)) / 20,
        "param": pyro.param("mean", torch.zeros(())).detach(),
    }


if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), sys.argv[2]
    distributed.init_process_group("gloo", f"file://{folder}/meet", rank=rank, world_size=2)
    pyro.set_rng_seed(rank)
    results = {
        "pooled": train(pooled, SHARDS[rank], 400, rate=0.05),
        "row latents": train(with_row_latents, SHARDS[rank], 400),
        "wrong plate": train(pooled, SHARDS[rank], 1, plate="row"),
        "disagreement": train(sized_by_the_shard, SHARDS[rank], 1),
    }
    torch.save(results, f"{folder}/{rank}.pt")
    distributed.destroy_process_group()
    # Now and then a gloo process aborts in the interpreter's shutdown, after its work is done.
    os._exit(0)
