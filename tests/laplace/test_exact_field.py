import torch
from posteriors.fields import Chain, marginal_of

from pyro_vgc.laplace.exact_field import ExactField


def test_each_draw_is_from_the_fields_conditional_however_far_its_hyperparameter(float64):
    exact = ExactField(marginal_of(chain := Chain(), 1, chain.size))
    hyper, noise = torch.tensor([[-5.0], [0.0], [4.0]]), torch.randn(3, chain.size)
    points, log_det = exact.complete(hyper, noise)
    law = torch.distributions.MultivariateNormal(*chain.given(hyper)[:2])
    log_q = torch.distributions.Normal(0.0, 1.0).log_prob(noise).sum(1) - log_det
    torch.testing.assert_close(log_q, law.log_prob(points[:, 1:]), rtol=0, atol=1e-3)
    assert torch.equal(points[:, :1], hyper)


def test_a_draw_where_the_density_fails_is_marked(float64):
    chain = Chain()
    exact = ExactField(marginal_of(lambda x: chain(x) + (9 - x[:, 0]).log(), 1, chain.size))
    log_det = exact.complete(torch.tensor([[0.0], [10.0]]), torch.randn(2, chain.size))[1]
    assert log_det.isnan().tolist() == [False, True]
