import math

import torch

from pyro_vgc.sampling.evidence import bridge
from pyro_vgc.sampling.importance import draw_pool
from pyro_vgc.sampling.proposal import Proposal


def test_the_bridge_gives_the_evidence_where_the_proposal_is_too_narrow(gaussian, shifted):
    proposal = Proposal(shifted([1.0, -2.0], [0.2, 0.6]))
    exact = shifted([1.0, -2.0], [1.0, 3.0]).transport(torch.randn(2000, 2))[0]
    log_weights = gaussian(exact) - proposal.log_prob(exact)
    estimate, error = bridge(draw_pool(gaussian, proposal, 1000).log_weights, log_weights, 2000)
    assert abs(estimate - math.log(6 * math.pi)) < 3 * error < 0.2
