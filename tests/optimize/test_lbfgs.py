import pytest
import torch
from scipy import optimize

from pyro_vgc.optimize.lbfgs import minimise

pytestmark = pytest.mark.usefixtures("float64")


def test_lbfgs_finds_the_rosenbrock_minimum_beside_a_wall():
    def objective(x):
        if x[1] < -0.1:
            return torch.inf, x
        return float(optimize.rosen(x.numpy())), torch.from_numpy(optimize.rosen_der(x.numpy()))

    found = minimise(
        objective,
        torch.tensor([-1.2, 1.0]),
        precondition=lambda g: g,
        reach=torch.full((2,), 2.0),
        tolerance=1e-12,
        max_evaluations=1000,
    )
    assert found.converged
    torch.testing.assert_close(found.point, torch.ones(2), rtol=0, atol=1e-4)


def test_lbfgs_goes_on_where_the_gradients_change_too_little_to_square():
    def objective(x):
        return float(x[0]), torch.stack([1 + 0 * x[0], 1e-170 * x[0]])

    def precondition(gradient):
        return torch.stack([gradient[0], gradient.sum()])

    options = {"reach": torch.ones(2), "tolerance": 1e-9, "max_evaluations": 4}
    assert minimise(objective, torch.zeros(2), precondition=precondition, **options).value == -3
