from dataclasses import replace

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.autoguide import init_to_value
from scipy import stats

import pyro_vgc
from pyro_vgc import UnreliableFitWarning
from pyro_vgc.inference import loop
from pyro_vgc.sampling import checks, nuts_warmup
from pyro_vgc.strategies.plan import Step


def banana(curve):
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(curve * x * x, 0.5))


@pytest.fixture
def cut_short(monkeypatch):
    """A result whose chains of NUTS were allowed only their first draws, which are too few."""
    with monkeypatch.context() as patch:
        patch.setattr(loop, "plan", lambda options, facts: [Step("nuts")])
        patch.setattr(nuts_warmup, "NUTS", replace(nuts_warmup.NUTS, max_draws=1))
        patch.setattr(checks, "LIMITS", replace(checks.LIMITS, ess=10**5))
        with pytest.warns(UnreliableFitWarning, match=r"not mixed.*result\.resume\(\)"):
            return pyro_vgc.fit(banana, 0.5, progress=False)


def test_it_goes_on_from_a_loaded_result_and_keeps_its_draws(cut_short, tmp_path):
    assert "non-centred" not in cut_short.diagnostics.verdict
    cut_short.save(tmp_path / "fit.pt")
    result = pyro_vgc.load(tmp_path / "fit.pt", banana).resume(progress=False)
    found, draws = result.diagnostics, result.get_samples()["x"]
    assert found.reliable and [each.strategy for each in found.attempts] == ["NUTS"]
    assert found.transitions > cut_short.diagnostics.transitions
    assert torch.isin(draws, cut_short.get_samples()["x"]).float().mean() > 0.05
    assert stats.kstest(draws, "norm").statistic < 0.04


def test_more_care_takes_shorter_steps_and_keeps_no_draw(cut_short):
    result = cut_short.resume(target_accept_prob=0.97, progress=False)
    before, after = (each.to_arviz().sample_stats for each in (cut_short, result))
    assert result.diagnostics.reliable
    assert after["step_size"].mean() < 0.8 * before["step_size"].mean()
    assert torch.isin(result.get_samples()["x"], cut_short.get_samples()["x"]).sum() < 10


def test_too_little_time_loses_nothing(cut_short):
    with pytest.warns(UnreliableFitWarning, match="earlier draws"):
        result = cut_short.resume(max_seconds=1e-6, num_samples=100, progress=False)
    torch.testing.assert_close(result.get_samples(), cut_short.get_samples())


def test_a_fit_that_was_stopped_at_once_is_finished():
    with pytest.warns(UnreliableFitWarning, match=r"result\.resume\(\)"):
        stopped = pyro_vgc.fit(banana, 0.0, progress=False, max_seconds=1e-6)
    result = stopped.resume(progress=False, num_samples=2000)
    assert result.diagnostics.reliable and not stopped.diagnostics.reliable
    assert stats.kstest(result.get_samples()["y"] / 0.5, "norm").statistic < 0.04


def test_a_missed_mode_is_not_forgotten():
    def model():
        sides = dist.Normal(torch.tensor([-30.0, 30.0]), 1.0)
        pyro.sample("x", dist.MixtureSameFamily(dist.Categorical(torch.tensor([0.3, 0.7])), sides))

    start = init_to_value(values={"x": torch.tensor(-30.0)})
    with pytest.warns(UnreliableFitWarning, match="Drop init_loc_fn,"):
        result = pyro_vgc.fit(model, init_loc_fn=start, correction="mcmc", progress=False)
    with pytest.warns(UnreliableFitWarning, match="separate modes"):
        assert "modes" in result.resume(progress=False).diagnostics.remedies


@pytest.mark.parametrize("option", [{"effort": 0}, {"target_accept_prob": 1}, {"num_samples": 0}])
def test_bad_options_are_named(option):
    result = pyro_vgc.fit(banana, 0.0, progress=False)
    with pytest.raises(ValueError, match=next(iter(option))):
        result.resume(**option)
