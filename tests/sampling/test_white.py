import pytest
import torch

from pyro_vgc.numerics.target import Target
from pyro_vgc.sampling.checks import poor_chains, unseen_heads, untamed_weights
from pyro_vgc.sampling.importance import Proposal, draw_pool
from pyro_vgc.sampling.run import run_chains
from pyro_vgc.sampling.white import WhiteSampler, WhiteTarget


class Funnel:
    """A map that follows Neal's funnel, but a little too narrowly."""

    def complete(self, head, noise):
        log_scale = head - 0.05
        return torch.cat([head, log_scale.exp() * noise], 1), 9 * log_scale[:, 0]

    def resolves(self, head):
        return torch.ones(len(head), dtype=torch.bool)


@pytest.fixture
def white(float64):
    def log_density(x):
        head = torch.distributions.Normal(0.0, 3.0).log_prob(x[:, 0])
        rest = torch.distributions.Normal(0.0, x[:, :1].exp(), validate_args=False)
        return head + rest.log_prob(x[:, 1:]).sum(1)

    return WhiteTarget(Target(log_density), Funnel(), 1)


def test_chains_correct_a_poor_map_of_a_funnel(white, shifted):
    with torch.no_grad():
        sampler = WhiteSampler(white, shifted([2.0], [1.5]), 9, 40)
        *_, chains = run_chains(sampler, wanted_ess=3000, wanted_draws=4000)
    assert poor_chains(chains) is None
    head = chains.history.point
    assert abs(head.mean()) < 0.15 and head.std() == pytest.approx(3, rel=0.04)
    assert chains.rest.std() == pytest.approx(1.0513, rel=0.01)


@pytest.mark.parametrize("covers", [False, True])
def test_weights_give_a_funnel_s_evidence(covers, white, shifted):
    proposal = Proposal(shifted([0.5], [3.0]), 9)
    if covers:
        proposal = proposal.after(draw_pool(white, proposal, 2000))
    pool = draw_pool(white, proposal, 8000)
    assert untamed_weights(proposal, pool, None) is None
    assert pool.log_evidence[0] == pytest.approx(0, abs=0.02)


@pytest.mark.parametrize("edge", [-6.0, -12.0])
def test_a_tail_where_the_map_fails_is_noticed(edge, white, shifted, monkeypatch):
    """The weights there are nil, so they look tame. The tails hold 2.3% and 0.003%."""
    sound = white.fit.complete
    monkeypatch.setattr(
        white.fit, "complete", lambda head, noise: sound(head, noise + 20 * (head < edge))
    )
    proposal = Proposal(fit := shifted([0.0], [3.0]), 9)
    pool = draw_pool(white, proposal, 4000)
    assert untamed_weights(proposal, pool, None) is None
    assert (unseen_heads(white, proposal, pool, fit.log_prob, 50) is None) == (edge == -12)
