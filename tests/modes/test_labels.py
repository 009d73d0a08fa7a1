import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_vgc.inference.solving import Run
from pyro_vgc.model.program import Program
from pyro_vgc.modes.labels import find_labels
from pyro_vgc.modes.symmetries import Relabeller
from pyro_vgc.variational.options import Options


def labels_of(model, points):
    run = Run(4000, 0, "auto", None)
    with run.isolated(progress=False) as monitor:
        reading = run.read(Program(model, (), {}), Options(), monitor).reading
        return find_labels(reading.target, Relabeller(reading.view.layout), points)


@pytest.mark.parametrize("count", [3, 6])
def test_shuffled_clusters_are_put_in_one_order(count):
    centres = 5.0 * torch.arange(count)

    def model():
        means = pyro.sample("means", dist.Normal(0.0, 20.0).expand([count]).to_event(1))
        parts = dist.MixtureSameFamily(dist.Categorical(torch.ones(count)), dist.Normal(means, 0.3))
        with pyro.plate("rows", 5 * count):
            pyro.sample("y", parts, obs=centres.repeat(5))

    points = centres[torch.rand(300, count).argsort(1)] + 0.1 * torch.randn(300, count)
    labels = labels_of(model, points)
    assert labels.is_whole == (count == 3) and not labels.overlap
    aligned = labels.aligned(points)
    assert aligned.std(0).max() < 0.15
    torch.testing.assert_close(aligned.sort(1).values, points.sort(1).values)
    means = labels.shuffled(aligned)[0].mean(0)
    assert (means - centres.mean()).abs().max() < 0.25 * centres.std()


def test_a_symmetric_single_mode_has_no_labels():
    def model():
        pyro.sample("x", dist.Normal(0.0, 1.0).expand([3]).to_event(1))
        pyro.sample("z", dist.Laplace(0.0, 1.0))

    assert labels_of(model, torch.randn(8, 4)) is None
