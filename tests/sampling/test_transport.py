import math

import pytest
import torch

from pyro_vgc.family.gaussians import Moments
from pyro_vgc.sampling.transport import Transport


@pytest.fixture
def learnt(float64):
    """A transport for a funnel around a ridge; and exact draws."""
    u, a, b = torch.randn(3, 60, 60)
    states = torch.stack([u**2 + 0.3 * u.exp() * a, u, b + u], -1)
    transport, gain = Transport.linear(Moments(torch.zeros(3), torch.eye(3))).refitted(states)
    assert gain > 1 and transport.affine
    return transport, states.flatten(0, 1)


def test_it_finds_the_conditioner_and_nearly_the_density(learnt):
    transport, points = learnt
    assert transport.affine.conditioners[0] == 1
    entropy = 3 * 1.4189 + math.log(0.3)
    assert transport.fitness(points) == pytest.approx(-entropy, abs=0.15)


def test_it_is_a_bijection_with_the_stated_jacobian(learnt):
    transport, white = learnt[0], 2 * torch.randn(4, 3)
    points, log_jacobian = transport.forward(white)
    torch.testing.assert_close(transport.inverse(points), (white, log_jacobian))
    jacobians = torch.func.vmap(torch.func.jacrev(lambda z: transport.forward(z[None])[0][0]))(
        white
    )
    constant = transport.gaussian.log_determinant() + transport.scale.log().sum()
    torch.testing.assert_close(jacobians.slogdet().logabsdet, log_jacobian + constant)
