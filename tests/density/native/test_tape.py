"""Compiled values and gradients against autograd's, one kind of operation at a time."""

import pytest
import torch
from torch.nn import functional

from pyro_vgc.density.native.compiler import has_compiler
from pyro_vgc.density.native.statements import Unsupported
from pyro_vgc.density.native.tape import NativeTape
from pyro_vgc.density.target import Target

pytestmark = [
    pytest.mark.usefixtures("float64"),
    pytest.mark.skipif(not has_compiler(), reason="there is no C compiler"),
]

PLACES = torch.tensor([3, 0, 3, 11, -1, 5, 0])
MATRIX = torch.arange(60.0, dtype=torch.float64).view(5, 12).sin()


def covariance(x):
    return x.view(3, 4) @ x.view(3, 4).T + torch.eye(3)


def written(x):
    y = torch.zeros_like(x).view(3, 4)
    y[1] = x[:4].exp()
    y[:, 2].mul_(x[4:7]).add_(1)
    return y.T


def solved(x):
    lower, sides = torch.linalg.cholesky(covariance(x)), x[:9].view(3, 3)
    return torch.stack(
        [
            torch.linalg.solve_triangular(
                lower.T if upper else lower, sides, upper=upper, left=left
            )
            for upper in (False, True)
            for left in (False, True)
        ]
    )


CASES = {
    "arithmetic": lambda x: torch.add(x, x.flip(0), alpha=3) / (2 - x) - (1 + x * x).rsqrt(),
    "powers": lambda x: x**2 + x**3 + x.abs() ** 1.7 + 2**x + x.exp() ** x.roll(1) + x**-2,
    "libm": lambda x: x.tanh() + x.erf() + x.expm1() + x.atan() + x.sin() * x.cosh().log(),
    "links": lambda x: x.sigmoid() + functional.softplus(30 * x, 2) + functional.logsigmoid(40 * x),
    "far tails": lambda x: torch.logaddexp(900 * x, -x),
    "kinks": lambda x: x.clamp(-0.3, 0.4) + x.relu() + x.clamp(min=0.1) + x.maximum(x.flip(0)),
    "choices": lambda x: torch.where((x > 0) & ~(x > 1), x, x * x).masked_fill(x < -1, 2.0),
    "log gamma": lambda x: (6 * x).exp().lgamma() / (6 * x).exp().clamp(min=1) + x.lgamma(),
    "moves": lambda x: torch.cat([x.view(3, 4).T[1:].tril().flatten(), MATRIX[0], x[::5]]),
    "padding": lambda x: functional.pad(x.view(2, 6), (1, 2), value=3.0).cumsum(1),
    "fixed places": lambda x: x[PLACES] * x.view(3, 4)[[0, 2, 2], [1, 1, 3]].sum(),
    "sums by group": lambda x: torch.zeros(12).index_add(0, PLACES % 12, x[:7]).exp(),
    "moving places": lambda x: x[x.argsort()] + x.sort(descending=True).values.exp(),
    "extremes": lambda x: x.view(3, 4).max(1).values + x.view(4, 3).amin(0) + x.mean(),
    "softmax": lambda x: x.view(3, 4).softmax(0) + x.view(3, 4).log_softmax(1) + x.logsumexp(0),
    "scans": lambda x: x.view(3, 4).cumsum(0).flatten() + x.logcumsumexp(0),
    "products": lambda x: (MATRIX @ x).sum() * (x.view(2, 2, 3) @ x.view(2, 3, 2)) + x @ x,
    "in place": written,
    "triangles": solved,
}


def compiled(function):
    def one(x):
        found = function(x).flatten()
        return found @ (1 + torch.arange(len(found)) / 7)

    target = Target(torch.func.vmap(one))
    target.record(torch.linspace(-1, 1.1, 12))
    return NativeTape(target.tape.with_gradients()), one


@pytest.mark.parametrize("function", CASES.values(), ids=CASES)
def test_it_agrees_with_autograd(function):
    density, one = compiled(function)
    points = torch.randn(20, 12)
    gradients, values = torch.func.vmap(torch.func.grad_and_value(one))(points)
    torch.testing.assert_close(density(points), (values, gradients), rtol=1e-8, atol=1e-8)


def test_failures_stay_failures():
    density, _ = compiled(lambda x: torch.where(x[0] > 5, -torch.inf, (x + 2).log()))
    points = torch.zeros(3, 12)
    points[1, 0], points[2, 3] = 6.0, -3.0
    values, _ = density(points)
    assert values[0].isfinite() and values[1] == -torch.inf and values[2].isnan()


def test_an_unknown_operation_is_named():
    with pytest.raises(Unsupported, match="i0e"):
        compiled(torch.special.i0e)
