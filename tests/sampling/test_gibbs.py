import math

import pytest
import torch

from pyro_vgc.density.slices import Region, tabulate
from pyro_vgc.density.target import Target
from pyro_vgc.sampling.checks import poor_chains
from pyro_vgc.sampling.gibbs import chain_starts, warm_up_gibbs
from pyro_vgc.sampling.run import run_chains


@torch.no_grad()
def test_chains_find_coupled_signs_from_a_table_of_one_corner(float64):
    """Each coordinate is near ±3, and like signs are e times as likely as unlike ones."""
    target = Target(lambda x: -(x.abs() - 3).square().sum(1) / 0.5 + x.sign().prod(1) / 2)
    corner, region = (
        torch.full((1, 2), 3.0),
        Region(torch.zeros(2), torch.full((2,), 3.0), torch.zeros(1, 2)),
    )
    table = tabulate(target, corner, torch.full((2,), 0.5), region, torch.arange(2))
    sampler = warm_up_gibbs(target, table, chain_starts(target, table, corner), corner)
    *_, (_, chains) = run_chains(sampler, wanted_ess=4000, wanted_draws=4000)
    signs = chains.history.point.flatten(0, 1).sign()
    assert poor_chains(chains) is None and signs.mean(0).abs().max() < 0.05
    assert signs.prod(1).mean().item() == pytest.approx(math.tanh(0.5), abs=0.04)
