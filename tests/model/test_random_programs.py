"""Random programs through every shortcut, beside plain Pyro, far from where they were recorded."""

from contextlib import ExitStack, suppress

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pyro import poutine
from torch.distributions import biject_to
from torch.nn.functional import softplus

from pyro_vgc.density.native.compiler import has_compiler
from pyro_vgc.density.native.statements import Unsupported
from pyro_vgc.density.native.target import NativeTarget
from pyro_vgc.model.log_joint import LogJoint
from pyro_vgc.model.program import Program
from pyro_vgc.model.prototype import read_model

ROWS = 6
X = torch.linspace(-1.5, 1.0, ROWS, dtype=torch.float64)
COUNTS = torch.tensor([0.0, 3, 1, 0, 7, 2], dtype=torch.float64)
PLACES = torch.tensor([2, 0, 0, 5, 1, 2])


class Tempered(dist.Independent):
    def log_prob(self, value):
        return 0.3 * super().log_prob(value)


class Shifted(dist.Normal):
    def log_prob(self, value):
        return super().log_prob(value - 1)


def overwritten(v, w):
    found = torch.zeros(ROWS, dtype=v.dtype)
    found[1:] = v[:-1]
    found[::2] += w[:3]
    return found


def through_a_view(v, w):
    found = v.clone()
    found.view(2, 3)[1].mul_(w[:3].tanh())
    return found


def seeded_noise(v, w):
    with poutine.seed(rng_seed=3):
        return v + dist.Normal(0.0, 1.0).sample((ROWS,))


PRIORS = [
    lambda: dist.Normal(0.5, 2.0),
    lambda: dist.StudentT(3.0, 0.0, 1.0),
    lambda: dist.Laplace(X, 1.0),
    lambda: dist.Gamma(2.0, 1.0),
    lambda: dist.HalfCauchy(1.0),
    lambda: dist.Beta(2.0, 3.0),
    lambda: dist.Uniform(-1.0, 2.0),
    lambda: Shifted(0.0, 1.0),
]
# Each takes two vectors. Several are idle near the origin, where the tape is made.
STEPS = [
    lambda v, w: v * X + w,
    lambda v, w: v * 1.0 + 0.0 * w,
    lambda v, w: v.tanh().exp().log() - w,
    lambda v, w: v.clamp(-1.5, 1.5) * w.sigmoid(),
    lambda v, w: torch.where(v > 2, w, v),
    lambda v, w: v[PLACES] + w.flip(0),
    lambda v, w: v[w.argsort()],
    lambda v, w: v.cumsum(0) / 3 - w.max(),
    lambda v, w: v.view(2, 3).T.reshape(-1) + w[0].expand(ROWS),
    lambda v, w: (v.view(3, 2) @ w.view(2, 3).tanh())[:2].flatten(),
    lambda v, w: v.log_softmax(0) + torch.logaddexp(v, w),
    lambda v, w: torch.zeros_like(v).index_add(0, PLACES, w) + v.floor(),
    lambda v, w: (1j * v).exp().log().imag,
    lambda v, w: v if w[0] < 3 else -v,
    overwritten,
    through_a_view,
    seeded_noise,
]
LIKELIHOODS = [
    lambda v, s: (dist.Normal(v, s), X),
    lambda v, s: (dist.Normal(v, s * (2 + X)), X),
    lambda v, s: (dist.StudentT(4.0, v, s), X),
    lambda v, s: (dist.Bernoulli(logits=v), COUNTS.clamp(max=1)),
    lambda v, s: (dist.Poisson(v.clamp(max=8).exp()), COUNTS),
    lambda v, s: (dist.NegativeBinomial(s, logits=v), COUNTS),
    lambda v, s: (dist.Binomial(9, logits=v), COUNTS),
    lambda v, s: (dist.Gamma(s, softplus(v) + 0.1), COUNTS + 0.5),
    lambda v, s: (dist.Multinomial(13, logits=v.expand(ROWS, ROWS)), COUNTS.expand(ROWS, ROWS)),
    lambda v, s: (Tempered(dist.Normal(v[:, None], s), 1), X[:, None]),
    lambda v, s: (Shifted(v, s), X),
    lambda v, s: (dist.Normal(v, s).mask(X < 0), X),
    lambda v, s: (
        dist.MixtureSameFamily(
            dist.Categorical(logits=torch.stack([v, X], -1)),
            dist.Normal(torch.stack([v, -v], -1), s),
        ),
        X,
    ),
]
HANDLERS = [
    lambda: poutine.scale(scale=0.4),
    lambda: poutine.scale(scale=X + 2),
    lambda: poutine.mask(mask=COUNTS > 0),
]


@st.composite
def programs(draw):
    priors = [draw(st.sampled_from(PRIORS)) for _ in range(2)]
    steps = draw(st.lists(st.sampled_from(STEPS), max_size=4))
    likelihood = draw(st.sampled_from(LIKELIHOODS))
    handlers = draw(st.lists(st.sampled_from(HANDLERS), max_size=2))

    def model():
        scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
        weights = pyro.sample("weights", dist.Dirichlet(torch.full((3,), 0.7)))
        w = pyro.sample("w", priors[0]().expand([ROWS]).to_event(1)) * weights.repeat(2) * 3
        with pyro.plate("rows", ROWS), ExitStack() as stack:
            v = pyro.sample("v", priors[1]())
            for step in steps:
                v, w = step(v, w), v
            for handler in handlers:
                stack.enter_context(handler())
            fn, data = likelihood(v, scale)
            pyro.sample("y", fn, obs=data)

    return model


def by_pyro(model, layout, point):
    """With torch's own bijections, and the gradient."""
    point, values, total = point.clone().requires_grad_(), {}, 0.0
    sites = poutine.trace(model).get_trace().nodes
    for name, free in layout.split(point).items():
        transform = biject_to(sites[name]["fn"].support)
        values[name] = transform(free)
        total = total + transform.log_abs_det_jacobian(free, values[name]).sum()
    total = total + poutine.trace(poutine.condition(model, values)).get_trace().log_prob_sum()
    return total.detach(), torch.autograd.grad(total, point)[0]


def far_from(joint, model):
    points = 1.8 * torch.randn(
        5, joint.layout.size, generator=torch.Generator().manual_seed(0), dtype=torch.float64
    )
    values, gradients = zip(*(by_pyro(model, joint.layout, each) for each in points), strict=True)
    return points, (torch.stack(values), torch.stack(gradients))


def assert_same(found, known, tolerance=1e-6):
    torch.testing.assert_close(found, known, rtol=tolerance, atol=tolerance, check_dtype=False)


def unaudited(model, dtype, in_float64=False):
    torch.set_default_dtype(dtype)
    prototype = read_model(Program(model, in_float64=in_float64))
    return LogJoint(prototype.program, prototype.layout, prototype.point, is_fixed=True)


@settings(max_examples=60)
@given(programs())
def test_batches_tapes_and_faster_densities_give_what_pyro_does(model):
    joint = unaudited(model, torch.float64)
    points, known = far_from(joint, model)
    assert_same(joint.batched(points)["log_joint"], known[0])
    assert_same(joint.value_and_gradient(points), known)
    if joint.tape and joint.tape.with_gradients():
        assert_same(tuple(joint.tape.found(points, 0, 1)), known)


@pytest.mark.skipif(not has_compiler(), reason="there is no C compiler")
@settings(max_examples=12)
@given(programs())
def test_compiled_code_gives_what_pyro_does(model):
    joint = unaudited(model, torch.float64)
    points, known = far_from(joint, model)
    with suppress(Unsupported):
        native = NativeTarget.of(joint, joint.example + 0.01 * points[:2])
        assert_same(native.value_and_gradient(points), known)


@settings(max_examples=25)
@given(programs())
def test_a_run_widened_to_float64_is_the_same_model(model):
    wide = unaudited(model, torch.float32, in_float64=True)
    points = torch.randn(3, wide.layout.size, generator=torch.Generator().manual_seed(0))
    known = torch.stack([by_pyro(model, wide.layout, each)[0] for each in points])
    assert_same(wide(points.double()), known, 1e-3)
