import pytest
import torch

from pyro_vgc.sampling import run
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


@pytest.mark.parametrize(("limit", "suffices"), [(170, True), (120, False)])
def test_only_chains_that_nearly_suffice_may_pass_their_limit(monkeypatch, limit, suffices):
    # A quarter of this kernel's draws are effective, so 200 iterations suffice.
    monkeypatch.setattr(run, "_shortfall", lambda chains, ess, _: 4 * ess / chains.transitions)
    points = torch.randn(20, 3)
    state = State(points, -points.square().sum(1) / 2)
    sampler = Sampler(Autoregression(), state, max_gradients=limit)
    *_, (last, _) = run_chains(sampler, wanted_ess=1200, wanted_draws=2000)
    used = last.state.gradients
    assert 200 <= used <= round(1.4 * limit) if suffices else used <= limit


class Counter:
    """Its hyperparameter and its field both count the iterations, from each chain's own start."""

    cost, field_size = 1.0, 2

    def step(self, state):
        point, ones = state.point + 1, torch.ones(len(state.point))
        moved = Transition(point[:, :1], ones.long(), ones, ones, ones, ones < 0, ones, ones.long())
        return State(point, ones, (), state.gradients + 1), moved


def test_a_full_buffer_thins_the_states_and_their_fields_alike():
    points = torch.tensor([[0.0], [100.0]]).expand(2, 3)
    stretch = run._Stretch(0, run.DrawBuffer(2, 10, 20, points))
    _, chains = stretch.extend(Sampler(Counter(), State(points, points[:, 0])), 36, False)
    expected = points[:, :1] + torch.tensor([1.0, 5, 9, 13, 17, 21, 25, 29, 33])
    assert torch.equal(chains.history.point[..., 0], expected)
    assert torch.equal(chains.field_noise[chains.history.place][..., 1], expected)
