import torch

from pyro_vgc.density.tapes.tape import taped


def test_tape_replays_writes_in_place_without_python(float64):
    calls = []

    def function(x):
        calls.append(1)
        total = torch.zeros(4)
        total[1:] += x.exp()
        return (total * torch.arange(4.0),)

    replay = taped(function, torch.randn(3), torch.randn(3))
    calls.clear()
    for x in torch.randn(3, 3):
        torch.testing.assert_close(replay(x)[0][1:], x.exp() * torch.arange(1.0, 4.0))
    assert not calls


def test_tape_refuses_a_branch_on_a_value(float64):
    def function(x):
        return (x * 2 if x.sum() > 0 else x * 3,)

    assert taped(function, torch.ones(2), torch.ones(2)) is function


def test_results_may_be_written_to():
    replay = taped(
        lambda x: (x * 1, x[None].sum(0), x.new_ones(()).expand(3) + 0 * x), *torch.randn(2, 3)
    )
    point = torch.ones(3)
    first = replay(point)
    for part in first:
        part.add_(1)
    assert [part.tolist() for part in (point, *first)] == [[1] * 3] + [[2] * 3] * 3


def test_a_magnitude_keeps_its_values_and_slopes_at_the_kink_too(float64):
    replay = taped(lambda x: (x.abs(),), torch.randn(3), torch.randn(3))
    point = torch.tensor([-2.0, 0.0, 3.0], requires_grad=True)
    (found,) = replay(point)
    assert found.tolist() == [2, 0, 3]
    assert torch.autograd.grad(found.sum(), point)[0].tolist() == [-1, 0, 1]
