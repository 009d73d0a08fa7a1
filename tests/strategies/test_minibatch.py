import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_vgc.inference.verdict import judge
from pyro_vgc.strategies.minibatch import minibatch


def test_steps_find_the_mean_and_nothing_vouches_for_it(task_of, to_the_end, monkeypatch):
    monkeypatch.setattr("pyro_vgc.inference.solving._FULL_DATA_ELEMENTS", 100)
    y = 3 + torch.randn(400)

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 100.0))
        with pyro.plate("rows", 400, subsample_size=100) as rows:
            pyro.sample("y", dist.Normal(mean, 1.0), obs=y[rows])

    attempt, _ = to_the_end(minibatch(task_of(model), []))
    assert attempt.family.forward().median().item() == pytest.approx(y.mean().item(), abs=0.025)
    assert "could not be checked" in judge(attempt).problems[0].what
