from functools import partial

import pyro
import pyro.distributions as dist
import pytest
import torch
from posteriors.problem import normal

from pyro_vgc.model.program import Program
from pyro_vgc.model.prototype import read_model
from pyro_vgc.model.reading import read_density
from pyro_vgc.modes.symmetries import Relabeller

pytestmark = pytest.mark.usefixtures("float64")


def mixed(weights, means):
    parts = dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(means, 1.0))
    pyro.sample("y", parts.expand([3]).to_event(1), obs=torch.tensor([-1.0, 0.3, 2.0]))


def three_labels():
    mixed(pyro.sample("weights", dist.Dirichlet(torch.ones(3))), normal("means", 3.0, 3))


def two_names():
    share = pyro.sample("share", dist.Beta(2.0, 2.0))
    mixed(torch.stack([share, 1 - share]), torch.stack([normal(n, 3.0) for n in ("mu_a", "mu_b")]))


def two_factors():
    mean = normal("level", 1.0) + normal("loadings", 1.0, 2) @ normal("scores", 1.0, 2)
    pyro.sample("y", dist.Normal(mean, 1.0), obs=torch.tensor(2.0))


def relabeller_of(model):
    reading = read_density(read_model(Program(model, (), {})), None, 1e6)
    return Relabeller(reading.view.layout), reading.target, torch.randn(1, reading.view.layout.size)


@pytest.mark.parametrize(("model", "order"), [(three_labels, 6), (two_names, 2), (two_factors, 8)])
def test_the_candidates_that_keep_the_density_generate_its_group(model, order):
    relabeller, target, point = relabeller_of(model)
    codes = relabeller.candidates(200)
    exact = codes[(target(relabeller(codes, point)) - target(point)).abs() < 1e-9]
    images = point
    for _ in range(4):
        images = torch.cat([images, *(relabeller(code[None], images) for code in exact)])
        images = images[~(torch.cdist(images, images) < 1e-5).tril(-1).any(1)]
    assert len(images) == order


@pytest.mark.parametrize("model", [three_labels, two_factors])
def test_codes_compose_invert_and_keep_volume(model):
    relabeller, _, point = relabeller_of(model)
    codes = relabeller.candidates(200)
    for first, second in codes[torch.randint(len(codes), (20, 2))]:
        both = relabeller.then(first, second)[None]
        image = relabeller(both, point)
        torch.testing.assert_close(image, relabeller(second[None], relabeller(first[None], point)))
        torch.testing.assert_close(relabeller(relabeller.inverse(both), image), point)
        jacobian = torch.autograd.functional.jacobian(partial(relabeller, both), point).squeeze()
        assert jacobian.det().abs().item() == pytest.approx(1)
