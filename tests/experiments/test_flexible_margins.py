import numpy as np
import pytest
import torch
from scipy import stats

from pyro_vgc import AutoGaussianCopulaBP
from pyro_vgc.experiments.flexible_margins import SkewNormal, model, targets
from pyro_vgc.experiments.training import train
from pyro_vgc.paper import kl_decomposition

EXACT = [stats.skewnorm(5), stats.t(1), stats.gamma(5, scale=0.5), stats.beta(0.5, 0.5)]

# For "vit" and "literal": the least KL that quadrature finds in the family, plus 0.02.
LIMITS = {
    "bernstein": [0.005, 0.06, 0.005, 0.005],
    "vit": np.add([1.0007, 0.1354, 0.2583, 0.0], 0.02),
    "literal": np.add([0.0002, 0.1148, 0.0, 0.0001], 0.02),
}


def test_the_targets_are_the_papers(float64):
    x = torch.tensor([0.01, 0.3, 0.9])
    for target, exact in zip(targets().values(), EXACT, strict=True):
        np.testing.assert_allclose(target.log_prob(x), exact.logpdf(x))
    far = np.log(2) + stats.norm.logpdf(-10 * x) + stats.norm.logcdf(-50 * x)
    np.testing.assert_allclose(SkewNormal(5.0).log_prob(-10 * x), far)
    assert stats.kstest(SkewNormal(5.0).sample((20_000,)), EXACT[0].cdf).statistic < 0.015


@pytest.mark.parametrize("margins", LIMITS)
@pytest.mark.parametrize("index", range(4), ids=list(targets()))
def test_kl(margins, index):
    target = list(targets().values())[index]
    guide = AutoGaussianCopulaBP(model, margins=margins)
    train(guide, target, steps=400, particles=256, lr=0.4 if margins == "vit" else 0.2)
    assert -1e-3 < kl_decomposition(guide, {"x": target}).total <= LIMITS[margins][index]
