import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Trace_ELBO

from pyro_vgc import AutoGaussianCopulaBP


def one_factor(size):
    """Every pair has correlation ½, and the two halves differ in scale by 10⁴."""
    scale = torch.tensor([0.01, 100.0]).repeat_interleave(size // 2)
    prior = dist.LowRankMultivariateNormal(50 * scale, scale[:, None], scale**2)
    return lambda: pyro.sample("x", prior), 2**0.5 * scale


@pytest.mark.parametrize(("size", "options"), [(6, {"rank": 1}), (300, {"copula": "low_rank"})])
def test_it_learns_a_common_factor(size, options, train):
    model, sd = one_factor(size)
    guide = AutoGaussianCopulaBP(model, **options)
    elbo = Trace_ELBO(num_particles=8, vectorize_particles=True, max_plate_nesting=0)
    train(model, guide, elbo=elbo, lr=0.02, steps=1500 if size > 256 else 400)
    assert "low_rank" in str(guide) and "chosen by size" not in str(guide)
    expected = (1 + torch.eye(size)) / 2
    torch.testing.assert_close(guide.copula_correlation(), expected, rtol=0, atol=0.05)
    low, high = guide.quantiles([0.1587, 0.8413])["x"]
    torch.testing.assert_close((high - low) / 2, sd, rtol=0.06, atol=0)


def test_nothing_grows_with_the_square_of_the_size():
    def model():
        pyro.sample("x", dist.Normal(torch.zeros(20_000), 1.0).to_event(1))

    with pytest.raises(ValueError, match="limited to 2000 coordinates.*low_rank"):
        AutoGaussianCopulaBP(model, copula="full")()
    guide = AutoGaussianCopulaBP(model)
    guide()
    assert "low_rank" in str(guide) and "chosen by size" in str(guide)
    assert sum(tensor.numel() for tensor in guide.state_dict().values()) < 30 * 20_000
    with pytest.raises(ValueError, match="too large.*sites="):
        guide.copula_correlation()
