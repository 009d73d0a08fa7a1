"""The same expectations hold under both versions of ArviZ, so the two agree."""

import numpy as np
import pytest
from scipy import signal, special, stats

from pyro_vgc.arviz_compat import effective_sample_size, pareto_smooth, r_hat


@pytest.mark.parametrize("shape", [0.2, 0.5, 0.9])
def test_smoothing_finds_a_known_pareto_tail_and_keeps_the_weights_direction(shape):
    levels = np.random.default_rng(0).permutation((np.arange(20_000) + 0.5) / 20_000)
    log_weights = np.log(stats.genpareto(shape).ppf(levels))
    before = log_weights.copy()
    smoothed, found = pareto_smooth(log_weights)
    assert found == pytest.approx(shape, abs=0.015)
    assert special.logsumexp(smoothed) == pytest.approx(0, abs=1e-9)
    assert smoothed.argmax() == before.argmax()
    assert np.ptp((smoothed - before)[levels < 0.9]) < 1e-9  # the bulk is only normalised
    np.testing.assert_array_equal(log_weights, before)


def test_effective_sample_size_of_an_autoregression():
    chains = signal.lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=(4, 10_000)))
    assert effective_sample_size(chains) == pytest.approx(40_000 * 0.4 / 1.6, rel=0.1)


@pytest.mark.parametrize("chains", [1, 3])
def test_r_hat_sees_a_drift(chains):
    draws = np.random.default_rng(0).normal(size=(chains, 1001))
    assert r_hat(draws) < 1.01
    assert r_hat(draws + np.linspace(0, 3, 1001)) > 1.1
