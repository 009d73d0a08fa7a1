"""What users stored with a release opens, gives the same values, and goes on training."""

import pickle
from itertools import product
from pathlib import Path

import numpy as np
import pyro
import pytest
import torch
from stored_models import GROUPS, data, hierarchy
from write import CASES, read_off

import pyro_vgc

HERE = Path(__file__).parent


class Stored:
    def __init__(self, release, copula):
        groups, self.options = (GROUPS[copula], {}) if release == "0.1.0" else CASES[copula]
        self.y = data(groups)
        self.folder, self.copula = HERE / release, copula
        self.expected = torch.load(self.path("expected.pt"), weights_only=True)

    def path(self, ending):
        return self.folder / f"{self.copula}_{ending}"

    def check(self, guide, key, train):
        assert ("mixture of" if self.copula == "mixture" else f"copula: {self.copula}") in str(
            guide
        )
        before = read_off(guide, self.y)
        torch.testing.assert_close(before, self.expected[key], rtol=1e-4, atol=1e-4)
        assert np.isfinite(train(hierarchy, guide, self.y, steps=10, lr=0.002)).all()
        after = read_off(guide, self.y)["quantiles"]
        assert not torch.equal(after["effect"], before["quantiles"]["effect"])
        torch.testing.assert_close(after, before["quantiles"], rtol=0, atol=0.05)


@pytest.fixture(
    params=[("0.1.0", "full"), ("0.1.0", "low_rank"), *product(["0.2.0", "0.3.0"], CASES)],
    ids="-".join,
)
def stored(request):
    return Stored(*request.param)


def from_state_dict(stored):
    guide = pyro_vgc.AutoGaussianCopulaBP(hierarchy, **stored.options)
    guide.load_state_dict(torch.load(stored.path("state.pt"), weights_only=True))
    return guide


def into_a_started_guide(stored):
    guide = pyro_vgc.AutoGaussianCopulaBP(hierarchy, **stored.options)
    guide(stored.y)
    guide.load_state_dict(torch.load(stored.path("state.pt"), weights_only=True))
    return guide


def from_pickle(stored):
    return pickle.loads(stored.path("guide.pickle").read_bytes())


def from_the_parameter_store(stored):
    pyro.get_param_store().load(stored.path("store.pt"))
    guide = pyro_vgc.AutoGaussianCopulaBP(hierarchy, **stored.options)
    guide(stored.y)
    return guide


@pytest.mark.parametrize(
    "load", [from_state_dict, into_a_started_guide, from_pickle, from_the_parameter_store]
)
def test_guides(load, stored, train):
    stored.check(load(stored), "guide", train)


@pytest.mark.parametrize("ending", ["result.pt", "result.pickle"])
def test_results(ending, stored, train, tmp_path):
    path = stored.path(ending)
    is_pickle = ending.endswith("pickle")
    result = pickle.loads(path.read_bytes()) if is_pickle else pyro_vgc.load(path, hierarchy)
    result.save(tmp_path / "again.pt")
    for each in (result, pyro_vgc.load(tmp_path / "again.pt", hierarchy)):
        torch.testing.assert_close(each.get_samples(), stored.expected["draws"])
        assert each.diagnostics.verdict == stored.expected["verdict"] and each.elbo_trace
        assert each.diagnostics.verdict in each.summary()
        stored.check(each.guide, "result's guide", train)


def test_the_conditional_map_opens_by_its_released_name():
    assert pickle.loads(b"cpyro_vgc.family.frame\nFrame\n.").__name__ == "ConditionalGaussianMap"
