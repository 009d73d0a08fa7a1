import torch

from pyro_vgc.sampling.chains import Sampler, State, Transition
from pyro_vgc.sampling.checks import poor_chains
from pyro_vgc.sampling.run import run_chains


class Autoregression:
    """An exact kernel for standard normals."""

    cost, field_size = 1.0, 0

    def step(self, state):
        point = 0.6 * state.point + 0.8 * torch.randn_like(state.point)
        log_p, ones = -point.square().sum(1) / 2, torch.ones(len(point))
        moved = Transition(point, ones.long(), log_p, ones, 0 * ones, ones < 0, ones, ones.long())
        return State(point, log_p, (), state.gradients + 1), moved


def test_a_chain_that_warm_up_left_far_out_is_not_kept_until_it_has_come_in():
    points = torch.randn(20, 3).index_fill(0, torch.tensor(0), 30.0)
    sampler = Sampler(Autoregression(), State(points, -points.square().sum(1) / 2))
    blocks = run_chains(sampler, wanted_ess=1200, wanted_draws=8000)
    assert "before they were warm" in poor_chains(next(blocks)[1]).what
    *_, (_, chains) = blocks
    assert poor_chains(chains) is None and chains.history.point.abs().max() < 5.5
