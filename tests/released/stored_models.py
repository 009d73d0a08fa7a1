"""The models behind the stored files. Pickles name this module, so nothing here may change."""

import pyro
import pyro.distributions as dist
import torch


def data(groups):
    return 1 + 2 * torch.arange(float(groups)).square().sin()


def hierarchy(y):
    mean = pyro.sample("mean", dist.Normal(0.0, 5.0))
    spread = pyro.sample("spread", dist.HalfNormal(2.0))
    with pyro.plate("groups", len(y)):
        effect = pyro.sample("effect", dist.Normal(mean, spread))
        pyro.sample("y", dist.Normal(effect, 0.5), obs=y)


# The number of groups at which default options gave each copula.
GROUPS = {"full": 40, "low_rank": 260}
