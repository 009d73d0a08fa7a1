import inspect

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from scipy import integrate, stats
from torch.distributions.transforms import AffineTransform, ExpTransform

from pyro_vgc import fit
from pyro_vgc.model.program import Program
from pyro_vgc.model.prototype import read_model
from pyro_vgc.model.reading import read_density

ONES, EYE = torch.ones(2), torch.eye(2)
# Valid values of the arguments that 0.6 does not suit, by name or by family and name.
VALUES = {
    "total_count": torch.tensor(3.0),
    "Multinomial.total_count": 3,
    "DirichletMultinomial.total_count": 3,
    "low": torch.tensor(0.1),
    "high": torch.tensor(0.9),
    "dim": 2,
    "skew": torch.tensor(0.1),
    "scale_tril": EYE,
    "cov_factor": ONES[:, None],
    "cov_diag": ONES,
    "cutpoints": torch.tensor([0.0, 1.0]),
    "Wishart.df": torch.tensor(3.0),
    "LowRankMultivariateNormal.loc": ONES,
    "MixtureOfDiagNormals.locs": EYE,
    "MixtureOfDiagNormals.coord_scale": torch.ones(2, 2),
    "MixtureOfDiagNormalsSharedCovariance.locs": EYE,
    "coord_scale": ONES,
    "component_logits": ONES,
    "component_scale": ONES,
    **{f"{name}.concentration": ONES for name in ("Dirichlet", "DirichletMultinomial")},
    **{
        f"{name}.loc": ONES
        for name in (
            "MultivariateNormal",
            "MultivariateStudentT",
            "NanMaskedMultivariateNormal",
            "OMTMultivariateNormal",
        )
    },
    **{
        f"{name}.probs": ONES / 2
        for name in (
            "Categorical",
            "Multinomial",
            "OneHotCategorical",
            "OneHotCategoricalStraightThrough",
            "RelaxedOneHotCategorical",
            "RelaxedOneHotCategoricalStraightThrough",
        )
    },
}
OPTIONAL = {"probs", "gate", "scale_tril", "total_count", "concentration", "scale", "correlation"}


def arguments_of(family):
    parameters = inspect.signature(family).parameters.values()
    names = [p.name for p in parameters if p.default is p.empty or p.name in OPTIONAL]
    return {
        n: VALUES.get(f"{family.__name__}.{n}", VALUES.get(n, torch.tensor(0.6))) for n in names
    }


def spoilt(value, share):
    """The first entry goes from its value to a little below 0, as `share` goes from 0 to 1."""
    first = torch.arange(value.numel()).view(value.shape) == 0
    return value - first * share * (value + 0.3)


def cases():
    """Every argument of every family that torch's validation refuses below 0."""
    for name in sorted(dist.__all__):
        family = getattr(dist, name)
        if not isinstance(family, type) or not issubclass(
            family, dist.TorchDistribution.__mro__[1]
        ):
            continue
        try:
            arguments = arguments_of(family)
            with torch.random.fork_rng():
                torch.manual_seed(0)
                data = (fn := family(**arguments)).sample()
            fn.log_prob(data)
        except Exception:  # it is built from other distributions
            continue
        for key, value in arguments.items():
            if not isinstance(value, torch.Tensor):
                continue
            try:
                family(**arguments | {key: spoilt(value, 1.0)})
            except (ValueError, RuntimeError):
                yield pytest.param(family, arguments, key, data, id=f"{name}.{key}")


CASES = list(cases())


def density_at(model, *values):
    reading = read_density(read_model(Program(model)), None, 1e6)
    return reading.target(torch.tensor(values)[:, None]).tolist()


def test_the_whole_list_is_tried():
    assert len({case.values[0] for case in CASES}) >= 55


@pytest.mark.parametrize(("family", "arguments", "key", "data"), CASES)
def test_a_parameter_out_of_its_range_has_no_density(family, arguments, key, data):
    def model():
        share = (pyro.sample("a", dist.Normal(0.0, 0.6)) > 0.9).float()  # with no gradient
        pyro.sample("y", family(**arguments | {key: spoilt(arguments[key], share)}), obs=data)

    inside, outside = density_at(model, 0.0, 1.0)
    assert inside > -1e4 and not outside > -torch.inf


ONE = torch.tensor(0.5)
PARTS = {
    "mixture": lambda a: dist.MixtureSameFamily(dist.Categorical(ONES), dist.Beta(a * ONES, 2.0)),
    "masked mixture": lambda a: dist.MaskedMixture(ONE > 0, dist.Beta(1.0, 1.0), dist.Beta(a, 2.0)),
    "transformed": lambda a: dist.TransformedDistribution(dist.Beta(a, 2.0), AffineTransform(0, 2)),
    "folded": lambda a: dist.FoldedDistribution(dist.StudentT(3 * a - 1.5)),
    "relaxed": lambda a: dist.RelaxedBernoulli(a, probs=ONE),
}


@pytest.mark.parametrize("make", [*PARTS.values(), None], ids=[*PARTS, "factor"])
@pytest.mark.parametrize("is_slow", [False, True])
def test_so_have_the_parts_of_a_distribution_and_the_makings_of_a_factor(make, is_slow):
    def model():
        a = pyro.sample("a", dist.Normal(1.0, 0.5))
        if is_slow:
            a.item()
        if make:
            pyro.sample("y", make(a), obs=ONE)
        else:
            pyro.factor("y", (1 - dist.Normal(0.0, a).cdf(ONE)).log())

    inside, outside = density_at(model, 1.0, -0.3)
    assert inside > -10 and outside == -torch.inf


def test_masked_rows_may_be_out_of_range():
    def model():
        a = pyro.sample("a", dist.Normal(1.0, 0.1))
        with pyro.plate("rows", 2), poutine.mask(mask=torch.tensor([True, False])):
            pyro.sample("y", dist.Beta(a * torch.tensor([1.0, -0.3]), 2.0), obs=ONE)

    exact = stats.norm(1, 0.1).logpdf(1) + stats.beta(1, 2).logpdf(0.5)
    assert density_at(model, 1.0, -1.0) == pytest.approx([exact, -torch.inf], abs=1e-5)


def test_a_prior_that_is_mostly_out_of_range_is_cut_there():
    def model():
        pyro.sample("y", dist.Beta(pyro.sample("a", dist.Normal(-0.5, 1.0)), 2.0), obs=ONE)

    def moment(power):
        def density(a):
            return a**power * stats.norm(-0.5).pdf(a) * stats.beta(a, 2).pdf(0.5)

        return integrate.quad(density, 0, 8)[0]

    draws = fit(model, progress=False).get_samples()["a"]
    assert draws.min() > 0
    assert float(draws.mean()) == pytest.approx(moment(1) / moment(0), abs=0.03)


STEPS = {
    "where": lambda a: torch.where(a > 1.5, 10.0, 1.0),
    "comparison": lambda a: 1 + 9 * (a > 1.5).float(),
    "branch": lambda a: 10.0 if a > 1.5 else 1.0,
}


@pytest.mark.parametrize("step", STEPS)
def test_a_bound_that_is_a_step_function_is_followed(step, started):
    def model():
        pyro.sample("x", dist.Uniform(0.0, STEPS[step](pyro.sample("a", dist.Normal(0.0, 1.0)))))

    draws = started(model).get_samples(1500)
    shares = draws["x"] / torch.where(draws["a"] > 1.5, 10.0, 1.0)
    assert shares.max() <= 1
    assert float(shares[draws["a"] > 1.5].mean()) == pytest.approx(0.5, abs=0.1)


def test_data_rule_out_the_far_side_of_a_step():
    def model():
        a = pyro.sample("a", dist.Normal(0.5, 1.0))
        pyro.sample("y", dist.Pareto(torch.where(a > 0, 1.0, 3.0), 2.0), obs=torch.tensor(2.0))

    assert density_at(model, -1.0) == [-torch.inf]


@pytest.mark.parametrize(
    ("base", "exact"),
    [(dist.Exponential(1.0), stats.expon()), (dist.Beta(2.0, 3.0), stats.beta(2, 3))],
)
def test_a_latent_scale_of_either_sign_turns_a_latents_support(base, exact):
    def model():
        flip = AffineTransform(1.0, pyro.sample("scale", dist.Normal(-3.0, 2.0)))
        pyro.sample("x", dist.TransformedDistribution(base, flip))

    reading, free = (
        read_density(read_model(Program(model)), None, 1e6),
        torch.linspace(-14, 14, 561),
    )
    for scale in (-2.0, 0.5):
        points = torch.stack([torch.full_like(free, scale), free], 1)
        masses = reading.target(points).exp() * 0.05 / stats.norm(-3, 2).pdf(scale)
        shares = (reading.readout.values(points)["x"] - 1) / scale
        assert float(masses.sum()) == pytest.approx(1, abs=2e-3)
        assert float(masses @ shares.double()) == pytest.approx(exact.mean(), abs=2e-3)


def test_signs_that_differ_by_entry_and_maps_that_follow_them():
    def model():
        flip = AffineTransform(0.0, torch.tensor([1.0, -1.0]))
        fn = dist.TransformedDistribution(dist.Exponential(3 * ONES), [flip, ExpTransform()])
        pyro.sample("x", fn.to_event(1))

    x = fit(model, progress=False).get_samples()["x"]
    for found in (x[:, 0].log(), -x[:, 1].log()):
        assert stats.kstest(found, stats.expon(scale=1 / 3).cdf).statistic < 0.03


def test_data_fix_the_sign_of_a_latent_scale():
    def model():
        flip = AffineTransform(0.0, pyro.sample("scale", dist.Normal(0.5, 2.0)))
        pyro.sample("y", dist.TransformedDistribution(dist.Exponential(1.0), flip), obs=-ONE)

    exact = stats.norm(0.5, 2).logpdf(-2) + stats.expon(scale=2).logpdf(0.5)
    assert density_at(model, -2.0, 2.0) == pytest.approx([exact, -torch.inf], abs=1e-5)
