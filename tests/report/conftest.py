import matplotlib
import pytest
from matplotlib import pyplot

from pyro_vgc import AutoGaussianCopulaBP

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture
def started():
    """A guide at its start, which is the posterior itself for a Gaussian model."""

    def start(model, *args, **options):
        guide = AutoGaussianCopulaBP(model, **options)
        guide(*args)
        return guide

    return start
