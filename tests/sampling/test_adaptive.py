import math

import pytest

from pyro_vgc.sampling.adaptive import Weights, adaptive_rounds
from pyro_vgc.sampling.checks import psis_failure
from pyro_vgc.sampling.importance import draw_pool
from pyro_vgc.sampling.proposal import Proposal


def test_rounds_go_on_until_a_narrow_fit_is_covered(gaussian, shifted):
    def weigh(proposal, index):
        pool = draw_pool(gaussian, proposal, 4000)
        return Weights(gaussian, proposal, pool, psis_failure(proposal, pool))

    narrow = Proposal(shifted([1.0, -2.0], [1.0, 0.3]))
    first, *_, last = adaptive_rounds(weigh, narrow, lambda w, i: not w.suffices and i < 5)
    assert not first.suffices and last.suffices
    assert last.pool.log_evidence[0] == pytest.approx(math.log(6 * math.pi), abs=0.05)
