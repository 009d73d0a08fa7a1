import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_vgc import AutoGaussianCopulaBP

SITES = "one of 'mean', 'scale', 'share'; got 'other'"
WEIGHTED = "contradicts margins=.*'bernstein', 'literal', 'vit'"
SHIFTED = dist.TransformedDistribution(
    dist.Exponential(1.0), [dist.transforms.AffineTransform(1.0, 2.0)]
)


def model():
    pyro.sample("mean", dist.Normal(torch.zeros(2), 1.0).to_event(1))
    pyro.sample("scale", dist.Gamma(2.0, 1.0))
    pyro.sample("share", dist.Uniform(2.0, 5.0))


REFUSED_AT_ONCE = [
    ({"margins": "normal"}, "margins must be one of 'bernstein', 'literal', 'vit', 'gaussian'"),
    ({"margins": {"scale": 3}}, r"margins\['scale'\] must be one of"),
    ({"copula": "diagonal"}, "copula must be one of .*'full', 'low_rank', 'independent'"),
    ({"entropy": True}, "entropy must be one of 'stochastic', 'analytic'"),
    ({"degree": 0}, "degree must be an integer from 1 to 100"),
    ({"degree": {"scale": 2.5}}, r"degree\['scale'\] must be an integer"),
    ({"rank": 0}, "rank must be an integer"),
    ({"rank": 2, "copula": "full"}, "rank contradicts.*'low_rank'"),
    ({"rank": 2, "copula": "independent"}, "rank contradicts.*'low_rank'"),
    ({"init_scale": -1.0}, "init_scale must be a positive"),
    ({"margins": "vit", "init_scale": 0.1}, "contradict margins='vit'.*'bernstein', 'literal'"),
    ({"margins": "gaussian", "degree": 5}, "degree " + WEIGHTED),
    ({"margins": dist.Laplace, "degree": {"mean": 5}}, "degree " + WEIGHTED),
    ({"margins": "gaussian", "reference": {"mean": dist.Cauchy(0, 1)}}, "reference " + WEIGHTED),
    ({"reference": dist.Exponential(0.01)}, "reference must be a dict"),
    ({"reference": {"mean": dist.Normal}}, "must be a scalar distribution"),
    ({"reference": {"mean": dist.Normal(torch.zeros(2), 1)}}, "must be a scalar distribution"),
]

REFUSED_WITH_THE_MODEL = [
    ({"margins": {"other": "vit"}}, SITES),
    ({"degree": {"other": 5}}, SITES),
    ({"reference": {"other": dist.Normal(0, 1)}}, SITES),
    ({"margins": {"scale": "gaussian"}, "degree": {"scale": 5}}, WEIGHTED),
    ({"margins": dict.fromkeys(["mean", "scale", "share"], "gaussian"), "degree": 5}, WEIGHTED),
    ({"margins": {"mean": dist.Laplace}, "reference": {"mean": dist.Normal(0, 2)}}, WEIGHTED),
    ({"reference": {"mean": dist.Exponential(1.0)}}, "'mean'.*does not match.*real line"),
    ({"reference": {"scale": dist.Normal(0, 1)}}, "'scale'.*does not match.*Exponential"),
    ({"reference": {"scale": dist.Pareto(1.0, 2.0)}}, "'scale'.*does not match"),
    ({"reference": {"scale": dist.Poisson(1.0)}}, "'scale'.*does not match"),
    ({"reference": {"share": dist.Uniform(2.0, 4.0)}}, "'share'.*does not match"),
    ({"reference": {"mean": SHIFTED}}, "'mean'.*reaches only from 1 to inf"),
    ({"reference": {"mean": dist.VonMises(0.0, 1.0)}}, "'mean'.*no inverse CDF"),
    ({"margins": {"scale": dist.Gamma}}, "'scale' has no differentiable inverse CDF.*Weibull"),
    ({"margins": {"scale": dist.Pareto}}, "'scale' has support that moves"),
    ({"margins": dist.Laplace}, "'scale'.*does not match"),
    ({"margins": {"mean": dist.Laplace(torch.zeros(3), 1)}}, r"'mean' has shape \(3,\)"),
    ({"margins": {"mean": dist.Laplace(torch.zeros(2), 1).to_event(1)}}, "no to_event"),
]


@pytest.mark.parametrize(("options", "message"), REFUSED_AT_ONCE)
def test_refused_at_once(options, message):
    with pytest.raises(ValueError, match=message):
        AutoGaussianCopulaBP(model, **options)


@pytest.mark.parametrize(("options", "message"), REFUSED_WITH_THE_MODEL)
def test_refused_with_the_model(options, message):
    guide = AutoGaussianCopulaBP(model, **options)
    with pytest.raises(ValueError, match=message):
        guide()


@pytest.mark.parametrize("bounds", [(0.0, 1.0), (2.0, 5.0)])
def test_a_reference_lives_on_the_standard_support_or_the_sites_own(bounds):
    guide = AutoGaussianCopulaBP(model, margins="vit", reference={"share": dist.Uniform(*bounds)})
    guide()
    assert guide.quantiles([0.1, 0.5])["share"].tolist() == pytest.approx([2.3, 3.5])


def test_the_printed_guide_shows_each_choice():
    options = {"degree": {"scale": 4}, "reference": {"scale": dist.Exponential(0.01)}}
    guide = AutoGaussianCopulaBP(model, margins={"mean": dist.Laplace}, **options)
    guide()
    rows = {line.split()[0]: line for line in repr(guide).splitlines()}
    assert "Laplace" in rows["mean"]
    assert "Exponential(0.01)" in rows["scale"] and "bernstein(4)" in rows["scale"]
    assert "Beta(2, 2)" in rows["share"] and "bernstein(10)" in rows["share"]
