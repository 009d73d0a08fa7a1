import numpy as np

from pyro_vgc.sampling.metric import Metric, fitted_metric


def test_a_few_draws_out_of_equilibrium_whiten_an_ill_conditioned_gaussian():
    random = np.random.default_rng(0)
    axes = np.linalg.qr(random.normal(size=(12, 12)))[0] * np.geomspace(0.1, 100, 12)[:, None]
    root = axes * np.array([0.03, 10, *[1] * 10])
    precision = np.linalg.inv(root @ root.T)
    points = (3 + 2 * random.normal(size=(6, 8, 12))) @ root.T
    metric = fitted_metric(points, -points @ precision, Metric.diagonal(np.zeros(12), np.ones(12)))
    variances = np.linalg.svd(metric.whiten(metric.loc + root.T), compute_uv=False) ** 2
    assert 0.4 < variances.min() < variances.max() < 2.5
    np.testing.assert_allclose(metric.colour(metric.whiten(points[0])), points[0])


def test_noise_in_many_independent_coordinates_is_not_taken_for_correlation():
    points = np.random.default_rng(0).logistic(size=(8, 10, 400))
    earlier = Metric.diagonal(np.zeros(400), np.ones(400))
    assert not len(fitted_metric(points, -np.tanh(points / 2), earlier).stretch)
