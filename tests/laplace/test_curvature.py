import torch
from posteriors.fields import SIZE, squares

from pyro_vgc.density.target import Target
from pyro_vgc.laplace.curvature import Curvature
from pyro_vgc.laplace.marginal import laplace_marginal
from pyro_vgc.laplace.structure import find_structure


def test_only_a_precision_that_is_not_positive_definite_is_damped(field):
    curvature, hyper = Curvature(*field[:2]), torch.tensor([[-0.3], [0.0], [0.4]])
    ones = torch.ones(3, SIZE)
    *_, entries, stiffness = curvature.at(hyper, 0 * ones, ones)
    entries[2, curvature.diagonal[5]] *= -1
    factors = curvature.factor(entries, stiffness, ones[0])
    assert (factors.damping > 0).tolist() == [False, False, True]
    assert factors.log_determinant.isfinite().all()


def test_the_twin_in_a_funnel_s_neck_is_drawn_last(float64):
    def log_density(x):
        first, second = x[:, 1:].view(-1, 20, 2).unbind(2)
        neck = squares(first * (-x[:, :1]).exp()) + 40 * x[:, 0] + x[:, 0] ** 2 / 4
        return -(neck + squares(second) + squares(first + second)) / 2

    point = torch.zeros(41)
    for swap in (torch.arange(41), torch.tensor([0, *(1 + (torch.arange(40) ^ 1))])):
        target = Target(lambda x, swap=swap: log_density(x[:, swap].contiguous()))
        structure = find_structure(target, point, point + 1, swap[:1], [1 + torch.arange(40)])
        with torch.no_grad():
            curvature = laplace_marginal(target, structure, point, point + 1).laplace.curvature
        assert (swap[curvature.structure.field[curvature.links.rows]] % 2 == 1).all()
