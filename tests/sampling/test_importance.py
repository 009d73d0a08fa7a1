import math

import pytest
import torch

from pyro_vgc.sampling.importance import Proposal, bridged_evidence, draw_pool


def test_weights_correct_a_shifted_fit_and_give_the_evidence(gaussian, shifted):
    pool = draw_pool(gaussian, Proposal(shifted([1.5, -1.0], [0.9, 2.5])), 4000)
    assert pool.has_tame_weights and pool.ess >= 4000
    draws = pool.points[pool.resample(4000)]
    assert draws.mean(0).tolist() == pytest.approx([1, -2], abs=0.06)
    assert draws.std(0).tolist() == pytest.approx([1, 3], rel=0.03)
    assert pool.log_evidence[0] == pytest.approx(math.log(6 * math.pi), abs=0.02)


def test_the_bridge_gives_the_evidence_where_the_proposal_is_too_narrow(gaussian, shifted):
    proposal = Proposal(shifted([1.0, -2.0], [0.2, 0.6]))
    exact = shifted([1.0, -2.0], [1.0, 3.0]).transport(torch.randn(2000, 2))[0]
    log_weights = gaussian(exact) - proposal.log_prob(exact)
    estimate, error = bridged_evidence(
        draw_pool(gaussian, proposal, 1000).log_weights, log_weights, 2000
    )
    assert abs(estimate - math.log(6 * math.pi)) < 3 * error < 0.2
