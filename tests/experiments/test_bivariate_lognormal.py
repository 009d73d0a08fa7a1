import numpy as np
import pyro
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import init_to_feasible
from scipy import stats

from pyro_vgc import AutoGaussianCopulaBP
from pyro_vgc.experiments.bivariate_lognormal import log_density, model
from pyro_vgc.experiments.training import train
from pyro_vgc.paper import Algorithm1


def independent_guide(**options):
    return AutoGaussianCopulaBP(model, init_loc_fn=init_to_feasible, init_scale=0.3, **options)


def correlation(guide):
    return float(guide.copula_correlation()[0, 1])


def test_the_model_is_the_papers(float64):
    x = torch.tensor([0.4, 2.5])
    logs = stats.multivariate_normal([0.1, 0.1], 0.25 * np.array([[1, -0.4], [-0.4, 1]]))
    exact = logs.logpdf(x.log()) - float(x.log().sum())
    trace = poutine.trace(poutine.condition(model, {"x1": x[0], "x2": x[1]})).get_trace(-0.4)
    assert [float(trace.log_prob_sum()), float(log_density(*x, -0.4))] == pytest.approx([exact] * 2)
    with pytest.raises(ValueError, match="rho must lie"):
        model(1.0)


@pytest.mark.parametrize("rho", [0.4, -0.4])
@pytest.mark.parametrize("margins", ["gaussian", "bernstein", "literal"])
def test_the_copula_parameter_is_found(margins, rho):
    guide = independent_guide(margins=margins)
    guide(rho)
    assert correlation(guide) == pytest.approx(0, abs=1e-5)
    train(guide, rho, steps=120, particles=128, lr=0.1)
    assert correlation(guide) == pytest.approx(rho, abs=0.02)


def test_scheme_2_ends_ten_times_nearer():
    errors = {}
    for entropy in ("analytic", "stochastic"):
        pyro.set_rng_seed(0)
        guide = independent_guide(margins="gaussian", entropy=entropy)
        svi = SVI(model, guide, Algorithm1(guide, lr_loc=0.01, lr_scale=0.01), Trace_ELBO())
        gaps = []
        for _ in range(400):
            svi.step(0.4)
            gaps.append(abs(correlation(guide) - 0.4))
        errors[entropy] = np.mean(gaps[-50:])
    assert 10 * errors["stochastic"] < errors["analytic"] < 0.3
