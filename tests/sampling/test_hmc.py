import pytest
import torch

from pyro_vgc.family.gaussians import Moments
from pyro_vgc.sampling.checks import poor_chains
from pyro_vgc.sampling.run import run_chains
from pyro_vgc.sampling.warmup import warm_up_hmc


def test_chains_find_a_gaussian_from_a_poor_map(gaussian):
    metric = Moments(torch.zeros(2), torch.tensor([3.0, 0.5]))
    *_, (_, chains) = run_chains(
        warm_up_hmc(gaussian, torch.randn(50, 2), metric), wanted_ess=3000, wanted_draws=4000
    )
    draws = chains.history.point.flatten(0, 1)
    assert poor_chains(chains) is None
    assert draws.mean(0).tolist() == pytest.approx([1, -2], abs=0.15)
    assert draws.std(0).tolist() == pytest.approx([1, 3], rel=0.05)
