from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_vgc

VERSION_1 = Path(__file__).with_name("result_version_1.pt")
Y = torch.tensor([1.0, 2.0, 3.0])


def model(y, prior_scale=1.0):
    """The model of the version 1 fixture, so it must not change."""
    shift = pyro.param("shift", torch.tensor(0.5))
    mean = pyro.sample("mean", dist.Normal(0.0, prior_scale))
    pyro.sample("share", dist.Dirichlet(torch.tensor([2.0, 3.0, 5.0])))
    pyro.sample("rate", dist.Gamma(3.0, 1.0))
    pyro.deterministic("shifted", mean + shift)
    with pyro.plate("rows", 3):
        pyro.sample("y", dist.Normal(mean + shift, 1.0), obs=torch.as_tensor(y))


def fit(*args, **options):
    return pyro_vgc.fit(model, *args, progress=False, num_samples=200, **options)


@pytest.fixture
def saved(tmp_path):
    fit(Y).save(tmp_path / "fit.pt")
    return tmp_path / "fit.pt"


@pytest.mark.parametrize(
    "options",
    [
        {"correction": None, "copula": "low_rank", "rank": 2, "degree": {"rate": 6}},
        {"correction": "mcmc", "model_kwargs": {"prior_scale": 2.0}},
        {"margins": {"mean": dist.Normal}, "reference": {"rate": dist.Exponential(0.5)}},
    ],
    ids=["uncorrected", "mcmc", "distributions"],
)
def test_round_trip(options, tmp_path, train):
    result = fit(Y.numpy(), **options)
    result.guide.family[0].gaussian.loc.data += 0.5  # as further training would
    result.save(tmp_path / "fit.pt")
    loaded = pyro_vgc.load(str(tmp_path / "fit.pt"), model)
    assert (loaded.diagnostics, loaded.elbo_trace) == (result.diagnostics, result.elbo_trace)
    for read in (
        lambda r: r.get_samples(group_by_chain=True),
        lambda r: r.guide.median(),
        lambda r: r.params,
    ):
        torch.testing.assert_close(read(loaded), read(result), rtol=0, atol=0)
    assert np.isfinite(train(model, loaded.guide, Y, steps=2)).all()
    assert [path.name for path in tmp_path.iterdir()] == ["fit.pt"]


def test_version_1_opens_whole():
    result = pyro_vgc.load(VERSION_1, model)
    draws, found = result.get_samples(), result.diagnostics
    assert found.reliable and found.correction == "mcmc" and result.elbo_trace
    assert result.params["shift"] == pytest.approx(2, abs=0.1)
    stored = torch.load(VERSION_1, weights_only=True)["draws"]["points"]
    assert torch.equal(draws["mean"], stored[:, 0])
    torch.testing.assert_close(draws["rate"], stored[:, 3].exp())
    np.testing.assert_allclose(draws["share"].mean(0), [0.2, 0.3, 0.5], atol=0.03)
    np.testing.assert_allclose(
        result.guide.quantiles([0.1, 0.9])["rate"], [1.102, 5.322], rtol=0.05
    )
    assert result.to_arviz().sample_stats["diverging"].size == 200


def test_arguments_can_be_left_out(tmp_path):
    fit(Y).save(tmp_path / "fit.pt", include_args=False)
    with pytest.raises(ValueError, match="does not hold the model's arguments"):
        pyro_vgc.load(tmp_path / "fit.pt", model)
    assert pyro_vgc.load(tmp_path / "fit.pt", model, Y).diagnostics.reliable


def test_a_different_model_or_different_data_is_refused(saved):
    def more_sites(y):
        model(y)
        pyro.sample("extra", dist.Normal(0.0, 1.0))

    for other, reason in (
        (more_sites, "'extra'"),
        (lambda y: model(y, 5.0), "log density"),
        (lambda: None, "argument"),
    ):
        with pytest.raises(ValueError, match=f"different model.*{reason}"):
            pyro_vgc.load(saved, other)
    with pytest.raises(ValueError, match="different data"):
        pyro_vgc.load(saved, model, Y + 1)


def test_a_damaged_file_is_refused(saved):
    whole = saved.read_bytes()
    middle = whole.index(torch.load(saved)["draws"]["points"].numpy().tobytes()[:16])
    for damaged in (
        b"",
        whole[: len(whole) // 2],
        whole[:middle] + bytes(16) + whole[middle + 16 :],
    ):
        saved.write_bytes(damaged)
        with pytest.raises(ValueError, match="truncated or damaged"):
            pyro_vgc.load(saved, model)


def test_a_newer_version_is_refused(saved):
    torch.save({**torch.load(saved), "version": 99}, saved)
    with pytest.raises(ValueError, match="version 99.*Upgrade"):
        pyro_vgc.load(saved, model)


def test_loading_runs_no_code(saved, tmp_path):
    class Creates:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    torch.save({**torch.load(saved), "seed": Creates()}, saved)
    with pytest.raises(ValueError, match="not a saved pyro-vgc result"):
        pyro_vgc.load(saved, model)
    assert not (tmp_path / "ran").exists()


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    def full_disk(content, file):
        file.write(b"half")
        raise OSError("disk full")

    before, result = saved.read_bytes(), pyro_vgc.load(saved, model)
    monkeypatch.setattr(torch, "save", full_disk)
    with pytest.raises(OSError, match="disk full"):
        result.save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def test_saving_follows_a_link_and_keeps_the_permissions(saved):
    saved.chmod(0o600)
    (link := saved.with_name("link.pt")).symlink_to(saved)
    fit(Y + 1).save(link)
    assert link.is_symlink() and saved.stat().st_mode & 0o777 == 0o600
    assert pyro_vgc.load(saved, model).to_arviz().observed_data["y"].values.tolist() == [2, 3, 4]


def test_a_full_disk_is_an_os_error_and_keeps_the_old_file(saved):
    resource = pytest.importorskip("resource")
    result, old = fit(Y + 1), saved.read_bytes()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(old) // 2, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            result.save(saved)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert saved.read_bytes() == old and list(saved.parent.iterdir()) == [saved]
