import math

import pytest

from pyro_vgc.sampling.importance import draw_pool
from pyro_vgc.sampling.proposal import Proposal


def test_weights_correct_a_shifted_fit_and_give_the_evidence(gaussian, shifted):
    pool = draw_pool(gaussian, Proposal(shifted([1.5, -1.0], [0.9, 2.5])), 4000)
    assert pool.passes_psis and pool.ess >= 4000
    draws = pool.points[pool.resample(4000)]
    assert draws.mean(0).tolist() == pytest.approx([1, -2], abs=0.06)
    assert draws.std(0).tolist() == pytest.approx([1, 3], rel=0.03)
    assert pool.log_evidence[0] == pytest.approx(math.log(6 * math.pi), abs=0.02)
