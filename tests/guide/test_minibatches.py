"""z_i ~ N(0, 1) and y_i ~ N(z_i, 1), so z_i must end at N(y_i / 2, variance ½)."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import JitTrace_ELBO, Trace_ELBO
from pyro.infer.autoguide import AutoGuideList, init_to_value

from pyro_vgc import AutoGaussianCopulaBP

Y = torch.tensor([-4.0, 3.0, 0.0, 5.0, -1.0, 2.0])


def rows_of(plate):
    with plate as index:
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(z, 1.0), obs=Y[index])


def callers_rows(index):
    with pyro.plate("rows", 6, subsample=index):
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(z, 1.0), obs=Y[index])


def pyros_rows(size):
    rows_of(pyro.plate("rows", 6, subsample_size=size))


def all_rows(index):
    rows_of(pyro.plate("rows", 6))


def make_plate(index):
    return pyro.plate("rows", 6, subsample=index)


def some_rows(step):
    return (torch.randperm(6)[: 2 + step % 3],)


def in_a_list():
    guide = AutoGuideList(all_rows, create_plates=make_plate)
    guide.append(AutoGaussianCopulaBP(poutine.block(all_rows, expose=["z"]), init_scale=0.3))
    return guide


def guide_for(model, **options):
    start = init_to_value(values={"z": torch.zeros(6)})
    return lambda: AutoGaussianCopulaBP(model, init_loc_fn=start, **options)


CASES = {
    "the caller's rows": (callers_rows, lambda: AutoGaussianCopulaBP(callers_rows), some_rows),
    "shuffled whole batches": (
        callers_rows,
        guide_for(callers_rows),
        lambda _: (torch.randperm(6),),
    ),
    "subsample_size": (pyros_rows, guide_for(pyros_rows), lambda step: (2 + step % 3,)),
    "whole batch first": (pyros_rows, guide_for(pyros_rows), lambda step: (4 if step else None,)),
    "create_plates": (all_rows, guide_for(all_rows, create_plates=make_plate), some_rows),
    "both": (callers_rows, guide_for(callers_rows, create_plates=make_plate), some_rows),
    "guide list": (all_rows, in_a_list, some_rows),
}


@pytest.mark.parametrize("case", CASES)
def test_each_row_reaches_its_own_posterior(case, train):
    model, make_guide, args_at = CASES[case]
    guide = make_guide()
    elbo = Trace_ELBO(num_particles=16, vectorize_particles=True, max_plate_nesting=1)
    train(model, guide, args_at=args_at, elbo=elbo, lr=0.1, steps=500 if "first" in case else 300)
    low, middle, high = guide.quantiles([0.1587, 0.5, 0.8413], *args_at(1))["z"]
    np.testing.assert_allclose(middle, Y / 2, atol=0.07)
    np.testing.assert_allclose((high - low) / 2, 0.5**0.5, rtol=0.1)


@pytest.mark.filterwarnings("ignore:`torch.jit.trace.*deprecated")
def test_a_compiled_loss_follows_the_callers_rows(train):
    guide = guide_for(callers_rows)()
    elbo = JitTrace_ELBO(ignore_jit_warnings=True)
    train(
        callers_rows,
        guide,
        args_at=lambda _: (torch.randperm(6)[:3],),
        elbo=elbo,
        lr=0.1,
        steps=900,
    )
    np.testing.assert_allclose(guide.median()["z"], Y / 2, atol=0.05)


def hierarchy(index):
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", 6, subsample=index, dim=-2), pyro.plate("copies", 2, dim=-1):
        z = pyro.sample("z", dist.LogNormal(mean, 1.0))
        pyro.sample("y", dist.Normal(z.log(), 1.0), obs=Y[index, None].expand(-1, 2))


def test_the_elbo_is_unbiased():
    guide = AutoGaussianCopulaBP(hierarchy)
    guide(torch.tensor([4, 1]))
    assert "subsampled" in str(guide)
    elbo = Trace_ELBO(num_particles=20_000, vectorize_particles=True, max_plate_nesting=2)
    batches = [elbo.loss(hierarchy, guide, index) for index in torch.randperm(6).split(2)]
    assert np.mean(batches) == pytest.approx(elbo.loss(hierarchy, guide, torch.arange(6)), rel=0.01)


def test_a_step_draws_and_moves_only_its_batch():
    guide, index = AutoGaussianCopulaBP(callers_rows), torch.tensor([4, 1])
    assert guide(torch.tensor([0, 2]))["z"].shape == (2,)
    Trace_ELBO().differentiable_loss(callers_rows, guide, index).backward()
    assert guide.family[0].gaussian.loc.grad.nonzero().flatten().tolist() == [1, 4]


def test_subsampled_sequential_plate(train):
    def model():
        for i in pyro.plate("rows", 3, subsample_size=2):
            z = pyro.sample(f"z_{i}", dist.LogNormal(0.0, 1.0))
            pyro.sample(f"y_{i}", dist.Normal(z.log(), 1.0), obs=Y[i])

    guide = AutoGaussianCopulaBP(model)
    train(model, guide, steps=200, lr=0.01)
    found = torch.stack([guide.median()[f"z_{i}"] for i in range(3)]).log()
    np.testing.assert_allclose(found, Y[:3] / 2, atol=0.1)


def test_bounds_that_differ_by_row():
    def model(index):
        with pyro.plate("rows", 6, subsample=index):
            pyro.sample("u", dist.Uniform(Y[index], Y[index] + 1))

    guide = AutoGaussianCopulaBP(model)
    guide(torch.tensor([4, 1]))
    np.testing.assert_allclose(guide.median(torch.randperm(6))["u"], Y + 0.5, atol=0.02)
    with pytest.raises(ValueError, match="'u'.*cover every row"):
        guide.median(torch.tensor([4, 1]))
