import torch

from pyro_vgc.sampling.colours import colours_of

ROWS = torch.tensor([4, 0, 0, 9, 3, 4, 7])


def colours(terms_of, *shape):
    point, span = (
        torch.randn(2, 1 + torch.Size(shape).numel()),
        slice(1, 1 + torch.Size(shape).numel()),
    )
    return colours_of(terms_of, point, point + 0.5, span, shape)


def test_each_group_gains_what_it_would_by_moving_alone():
    def terms_of(x):
        return [
            x[:, :1] ** 2,
            (x[:, 1:] - x[:, :1]) ** 2,
            torch.cat([x[:, 1:][:, ROWS], x[:, :1]], 1).sin(),
        ]

    (colour,), old = colours(terms_of, 10), torch.randn(1, 11)
    new = torch.cat([old[:, :1], torch.randn(1, 10)], 1)
    alone = torch.where(torch.eye(11, dtype=torch.bool)[1:], new, old)
    expected = torch.cat(terms_of(alone), 1).sum(1) - torch.cat(terms_of(old), 1).sum()
    torch.testing.assert_close(colour.gains(terms_of(new), terms_of(old))[0], expected)


def test_a_vector_for_each_group_takes_turns():
    found = colours(lambda x: [x[:, 1:].unflatten(1, (20, 3)).sum(2) ** 2], 20, 3)
    assert [colour.columns for colour in found] == [slice(k, 61, 3) for k in (1, 2, 3)]


def test_one_shared_term_among_many_rules_it_out():
    assert colours(lambda x: [x[:, 1:] ** 2, x[:, 17:18] * x[:, 400:401]], 500) is None


def test_a_term_that_is_flat_at_one_point_still_has_its_group():
    points = torch.tensor([[0.0, 1.0, 2.0], [1.0, 1.0, 2.0]])
    (colour,) = colours_of(
        lambda x: [x[:, 1:], x[:, :1] * x[:, 1:]], points, points + 1, slice(1, 3), (2,)
    )
    assert colour.owners == {0: None, 1: None}
