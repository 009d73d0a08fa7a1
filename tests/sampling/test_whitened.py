import pytest
import torch

from pyro_vgc.density.target import Target
from pyro_vgc.sampling.adaptive import Weights
from pyro_vgc.sampling.checks import poor_chains, psis_failure
from pyro_vgc.sampling.importance import draw_pool
from pyro_vgc.sampling.missed_mass import where_whitening_fails
from pyro_vgc.sampling.proposal import Proposal
from pyro_vgc.sampling.run import run_chains
from pyro_vgc.sampling.warmup import warm_up_split_hmc
from pyro_vgc.sampling.whitened import WhitenedTarget


class Funnel:
    """A map that follows Neal's funnel, but a little too narrowly."""

    def complete(self, hyper, noise):
        log_scale = hyper - 0.05
        return torch.cat([hyper, log_scale.exp() * noise], 1), 9 * log_scale[:, 0]

    def resolves(self, hyper):
        return torch.ones(len(hyper), dtype=torch.bool)


@pytest.fixture
def white(float64):
    def log_density(x):
        hyper = torch.distributions.Normal(0.0, 3.0).log_prob(x[:, 0])
        field_noise = torch.distributions.Normal(0.0, x[:, :1].exp(), validate_args=False)
        return hyper + field_noise.log_prob(x[:, 1:]).sum(1)

    return WhitenedTarget(Target(log_density), Funnel(), 1)


def test_chains_correct_a_poor_map_of_a_funnel(white, shifted):
    with torch.no_grad():
        sampler = warm_up_split_hmc(white, shifted([2.0], [1.5]), 9, 40)
        *_, (_, chains) = run_chains(sampler, wanted_ess=3000, wanted_draws=4000)
    assert poor_chains(chains) is None
    hyper = chains.history.point
    assert abs(hyper.mean()) < 0.15 and hyper.std() == pytest.approx(3, rel=0.04)
    assert chains.field_noise.std() == pytest.approx(1.0513, rel=0.01)


@pytest.mark.parametrize("covers", [False, True])
def test_weights_give_a_funnel_s_evidence(covers, white, shifted):
    proposal = Proposal(shifted([0.5], [3.0]), 9)
    if covers:
        first = draw_pool(white, proposal, 2000)
        proposal = proposal.after(first.points, first.log_weights)
    pool = draw_pool(white, proposal, 8000)
    assert psis_failure(proposal, pool) is None
    assert pool.log_evidence[0] == pytest.approx(0, abs=0.02)


@pytest.mark.parametrize("edge", [-6.0, -12.0])
def test_a_tail_where_the_map_fails_is_noticed(edge, white, shifted, monkeypatch):
    """The weights there are nil, so they look tame. The tails hold 2.3% and 0.003%."""
    complete = white.fit.complete
    monkeypatch.setattr(
        white.fit, "complete", lambda hyper, noise: complete(hyper, noise + 20 * (hyper < edge))
    )
    proposal = Proposal(fit := shifted([0.0], [3.0]), 9)
    pool = draw_pool(white, proposal, 4000)
    assert psis_failure(proposal, pool) is None
    problem = where_whitening_fails(Weights(white, proposal, pool, None), fit.log_prob, 50)
    assert (problem is None) == (edge == -12)
