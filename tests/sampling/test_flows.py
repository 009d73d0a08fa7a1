import numpy as np
import pytest

from pyro_vgc.sampling.flows import Flows, autocorrelations, fitted_flows, slow_coordinates


def test_the_flow_of_a_centred_scale_scales_its_groups_about_their_mean():
    random = np.random.default_rng(0)
    log_scale, white = 0.3 * random.normal(size=(8, 100, 1)), random.normal(size=(8, 100, 30))
    points = np.concatenate([log_scale, 2 + np.exp(log_scale) * white], 2)
    own = -log_scale / 0.09 + (white**2 - 1).sum(2, keepdims=True)
    gradients = np.concatenate([own, -white / np.exp(log_scale)], 2)
    (rates,), (shifts,), _ = fitted_flows(points, gradients, [0], np.zeros(31), [slice(1, 31)])
    assert rates[0] == pytest.approx(0, abs=1e-6)
    np.testing.assert_allclose(rates[1:] / shifts[0], 1, atol=0.15)
    np.testing.assert_allclose(-shifts[1:] / rates[1:], 2, atol=0.25)


def test_only_slow_coordinates_and_those_with_a_flow_are_chosen():
    random, points = np.random.default_rng(0), np.zeros((8, 400, 3))
    for step in range(1, 400):
        points[:, step] = [0.2, 0.95, 0.0] * points[:, step - 1] + random.normal(size=(8, 3))
    found = autocorrelations(points)
    assert found[1] == pytest.approx(0.95, abs=0.02)
    assert slow_coordinates(found, Flows.none()) == [1]
    assert slow_coordinates(found, Flows.none()._replace(coordinates=np.array([2]))) == [2, 1]
