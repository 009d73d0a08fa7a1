import pytest
from posteriors.hierarchies import MODELS

from pyro_vgc.model.hyperparameters import find_hyperparameters
from pyro_vgc.model.program import Program
from pyro_vgc.model.prototype import read_model
from pyro_vgc.model.reading import read_density

EXPECTED = {
    "alike_200_centred": ("tau",),
    "alike_200": ("tau",),
    "level_150": ("drift", "noise"),
    "growth_linear": ("noise", "spread", "factor"),
    "gamma_poisson": ("shape", "rate"),
    "trend_gp": ("length", "height"),
    "loop_chain": ("step", "memory"),
}


@pytest.mark.parametrize("name", EXPECTED)
def test_scales_are_hyperparameters_and_means_are_not(name, float64):
    model = MODELS[name]
    reading = read_density(read_model(Program(model, (), {})), None, 1e6)
    assert find_hyperparameters(reading.target, reading.view.point) == EXPECTED[name]
