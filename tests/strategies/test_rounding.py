import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_vgc.strategies.copula import copula
from pyro_vgc.strategies.rounding import NeedsFloat64, check_rounding


def about(offset):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(offset + x, 0.1), obs=torch.tensor(offset))

    return model


def test_only_a_density_that_rounding_spoils_needs_float64(task_of, to_the_end):
    near, far = (to_the_end(copula(task_of(about(x), "importance"), []))[0] for x in (10.0, 1e6))
    check_rounding(near.components[0], is_in_trouble=True)
    with pytest.raises(NeedsFloat64):
        check_rounding(far.components[0], is_in_trouble=False)
