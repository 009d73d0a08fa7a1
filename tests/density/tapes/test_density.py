import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn.functional import softplus

from pyro_vgc.density.tapes.density import TapedDensity
from pyro_vgc.density.target import Target

# Each takes the vector so far, the point and some data, and gives a vector as long as the data.
STEPS = {
    "regress": lambda v, x, d: v + torch.stack([d, d * d, d.cos()], 1) @ x[:3],
    "regress_by_rows": lambda v, x, d: v + x[1:3] @ torch.stack([d, d.sin()]),
    "shift": lambda v, x, d: x[0].expand(len(d)) - v,
    "scale": lambda v, x, d: v * x[3].expand(len(d)).exp() / 3,
    "weigh": lambda v, x, d: v / (2 + d.cos()) + 1,
    "neutral": lambda v, x, d: (v * torch.ones_like(d) + 0)[None, :, None].sum(-1)[0] ** 1,
    "index": lambda v, x, d: v + x[torch.arange(len(d)) % 4],
    "kink": lambda v, x, d: (v + x[2]).clamp(min=0.0),
    "switch": lambda v, x, d: v + x[1] * (x[0] > 0.3),
    "roll": lambda v, x, d: v.roll(7) + v.flip(0).cumsum(0) / len(d),
    "turn": lambda v, x, d: torch.stack([v, d * x[0]]).T.T.T.reshape(-1)[: len(d)],
    "write": lambda v, x, d: (v + x[1]).masked_fill_(d > 0, 0.5).mul_(2),
    "write_a_view": lambda v, x, d: (w := v + x[0], w[1:3].add_(x[2:]), w)[-1],
    "count_ones": lambda v, x, d: v + x[0] * torch.ones(7).sum() / 7,
    "detach": lambda v, x, d: v + x[0].detach() * x[1],
}
ENDS = {
    "squares": lambda v, d: -((d - v) ** 2).sum(),
    "products": lambda v, d: (r := v - d, (r * r).sum() / -2 + 3)[1],
    "counts": lambda v, d: (
        torch.xlogy(d.abs().floor(), v.tanh().exp()) - v.tanh().exp().log()
    ).sum(),
    "softplus": lambda v, d: -softplus(v * d, threshold=40).sum(),
    "two": lambda v, d: torch.stack([v, -v * d]).logsumexp(0).sum(),
    "three": lambda v, d: torch.stack([v, -v * d, v * v], 1).logsumexp(1).sum(),
    "terms": lambda v, d: 2 - (v[0] * 3 - v[1] / 4 + 1 - (v[2] + v[0])) * 0.5,
}


def direct(function, points):
    gradients, values = zip(*map(torch.func.grad_and_value(function), points), strict=True)
    return torch.stack(values), torch.stack(gradients)


@settings(max_examples=120, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.sampled_from(sorted(STEPS)), min_size=1, max_size=4),
    st.sampled_from(sorted(ENDS)),
    st.sampled_from([7, 12, 49, 150]),
)
def test_a_tape_gives_what_the_function_does_far_from_where_it_was_made(steps, end, size):
    generator = torch.Generator().manual_seed(size)
    data, points = (torch.randn(s, generator=generator).double() for s in (size, (9, 4)))

    def function(x):
        vector = x[0] * data
        for step in steps:
            vector = STEPS[step](vector, x, data)
        return ENDS[end](vector, data)

    tape = TapedDensity.of_values(torch.func.vmap(function), torch.zeros(4).double())
    expected = direct(function, points)
    torch.testing.assert_close(tape.found(points[:1], 0)[0], expected[0][:1])
    torch.testing.assert_close(tuple(tape.found(points, 0, 1)), expected)
    tape.waste = 0.999
    torch.testing.assert_close(tuple(tape.found(points, 0, 1)), expected)
    assert tape.both is not None


def recorded(function, example):
    target = Target(torch.func.vmap(function))
    target.record(example)
    assert target.tape is not None
    return target


def test_a_regression_costs_the_same_for_any_rows_and_keeps_its_digits(float64):
    design = torch.stack([torch.ones(20_000), 1e6 + torch.randn(20_000)], 1)
    y = design @ torch.tensor([5e8, 3.0]) + torch.randn(20_000)
    target = recorded(lambda x: -((y - design @ x) ** 2).sum(), torch.zeros(2))
    points = torch.tensor([5e8, 3.0]) + torch.randn(5, 1) * torch.tensor([1e4, -1e-2])
    wide = [tensor.numpy().astype(np.longdouble) for tensor in (y, design, points)]
    exact = -((wide[0] - wide[2] @ wide[1].T) ** 2).sum(1)
    assert target.tape.elements < 50
    np.testing.assert_allclose(target(points), exact.astype(float), rtol=0, atol=0.01)


@pytest.mark.parametrize("is_dense", [True, False])
def test_a_wide_design_is_shortened_only_if_it_is_dense(float64, is_dense):
    design = torch.randn(2000, 100) if is_dense else torch.eye(100).repeat(20, 1)
    y, points = torch.randn(2000), torch.randn(3, 101)
    target = recorded(lambda x: -((y - x[0] - design @ x[1:]) ** 2).sum(), torch.zeros(101))
    residuals = y - points[:, :1] - points[:, 1:] @ design.T
    values, gradients = target.value_and_gradient(points)
    assert (target.tape.elements < len(y)) == is_dense
    torch.testing.assert_close(values, -residuals.square().sum(1))
    torch.testing.assert_close(gradients[:, 1:], 2 * residuals @ design)


def test_infinite_terms_keep_their_meaning(float64):
    counts, data = torch.tensor([0.0, 1.0]), torch.randn(200)

    def rates(x):
        return torch.xlogy(counts, torch.where(x > 1, -torch.inf, x).exp()).sum()

    def mixture(x):
        return torch.where(x[:, None] > 1, -torch.inf, x[:, None] * data).logsumexp(0).sum()

    points = torch.tensor([[2.0, 0.5], [0.5, 2.0], [2.0, 2.0], [torch.nan, 0.0]])
    for function in (rates, mixture):
        found, expected = (
            recorded(function, torch.zeros(2))(points),
            torch.func.vmap(function)(points),
        )
        torch.testing.assert_close(found[:3], expected[:3])
        assert found[3].isnan()


def test_a_matrix_that_is_not_positive_definite_spoils_only_its_own_row(float64):
    def function(x):
        return (
            torch.linalg.cholesky(torch.eye(2) + x[0] * torch.eye(2).flip(0)).diagonal().log().sum()
        )

    found = recorded(function, torch.zeros(1))(torch.tensor([[0.6], [2.0]]))
    assert found[0] == pytest.approx(np.log(0.8)) and found[1].isnan()


def test_a_gradient_that_the_model_gives_is_kept(float64):
    def function(x):
        with torch.no_grad():
            level = x.exp()
        return (level * x).sum()

    points = torch.randn(5, 2)
    torch.testing.assert_close(recorded(function, torch.zeros(2)).gradient(points), points.exp())


def test_second_derivatives_that_overflow_come_from_differences(float64):
    def function(x):
        return torch.logaddexp(-((x - 40) ** 2).sum(), -2 * ((x + 40) ** 2).sum())

    hessians = recorded(function, torch.zeros(2)).hessian(torch.tensor([[40.0] * 2, [-40.0] * 2]))[
        1
    ]
    torch.testing.assert_close(hessians, torch.stack([-2 * torch.eye(2), -4 * torch.eye(2)]))
