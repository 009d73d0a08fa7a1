"""`check` on minibatched guides, against conjugate posteriors."""

import copy
import itertools
import pickle
from dataclasses import replace

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.autoguide import AutoNormal, init_to_value
from torch.utils.data import DataLoader, TensorDataset

import pyro_vgc
from pyro_vgc import AutoGaussianCopulaBP, UnreliableFitWarning
from pyro_vgc.inference.minibatch.moves import Pulls, move_of
from pyro_vgc.sampling.hmc import HMC

KINDS = [AutoNormal, AutoGaussianCopulaBP]
DISTANCE = "how far the guide is from the posterior"
CONVERGENCE = "whether training has converged"


def check(guide, *args, **options):
    return pyro_vgc.check(guide, *args, progress=False, num_samples=1000, **options)


def unreliable(guide, *args, match=None, **options):
    with pytest.warns(UnreliableFitWarning, match=match):
        diagnostics = check(guide, *args, **options).diagnostics
    assert not diagnostics.reliable
    return diagnostics


def placed(kind, model, args, scale, centres, **options):
    """A guide with independent normal margins."""
    guide = kind(model, init_loc_fn=init_to_value(values=centres), init_scale=scale, **options)
    guide(*args)
    return guide


# One mean under sorted rows, so that no batch is like the whole.

ROWS, SIZE = 200, 60
INDEX = torch.arange(ROWS)
Y = 1 + dist.Normal(0.0, 1.0).icdf((INDEX + 0.5) / ROWS)
MEAN, SD = Y.sum() / (ROWS + 1), (ROWS + 1) ** -0.5


def observe(y, plate, scale=1.0):
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    with plate, poutine.scale(scale=scale):
        pyro.sample("y", dist.Normal(mean, 1.0), obs=y)


def by_size(y):
    observe(y, pyro.plate("rows", ROWS, subsample_size=len(y)))


def by_fixed_size(y):
    observe(y, pyro.plate("rows", ROWS, subsample_size=50))


def by_index(y, index):
    observe(y, pyro.plate("rows", ROWS, subsample=index))


def by_scale(y):
    observe(y, pyro.plate("rows", len(y)), ROWS / len(y))


def by_fixed_scale(y):
    observe(y, pyro.plate("rows", len(y)), ROWS / SIZE)


def by_given_scale(y, scale):
    observe(y, pyro.plate("rows", len(y)), scale)


def by_dict(batch):
    by_size(batch["y"])


def by_number(number):
    by_index(Y.split(SIZE)[number], INDEX.split(SIZE)[number])


def unscaled(y):
    observe(y, pyro.plate("rows", len(y)))


PIECES = [(y,) for y in Y.split(SIZE)]
FED = {
    by_size: PIECES,
    by_fixed_size: [(y,) for y in Y.split(50)],
    by_index: list(zip(Y.split(SIZE), INDEX.split(SIZE), strict=True)),
    by_scale: PIECES,
    by_fixed_scale: PIECES,
    by_given_scale: [(y, ROWS / len(y)) for (y,) in PIECES],
    by_dict: [({"y": y},) for (y,) in PIECES],
}
NUMBERS = [(number,) for number in range(len(PIECES))]


def off_by(sds, model, args, kind=AutoNormal):
    return placed(kind, model, args, SD, {"mean": MEAN + sds * SD})


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("model", FED)
def test_batches_give_the_full_verdict(model, kind):
    batches = FED[model]
    right = check(off_by(0, model, batches[0], kind), batches=batches)
    assert right.diagnostics.reliable and not right.diagnostics.moves
    evidence = dist.MultivariateNormal(torch.zeros(ROWS), 1 + torch.eye(ROWS)).log_prob(Y)
    assert right.diagnostics.elbo == pytest.approx(float(evidence), abs=0.05)
    assert right.guide.model is model
    pyro.clear_param_store()
    guide = off_by(2, model, batches[0], kind)
    wrong = unreliable(guide, batches=batches, match=r"off by about (1\.9|2\.0)")
    assert not wrong.converged and wrong.worst_sites == ("mean",)
    assert dict(wrong.moves) == pytest.approx({"mean": 2}, abs=0.4)


@pytest.mark.parametrize("model", [by_size, by_fixed_scale])
def test_a_correction_is_the_posterior_of_all_rows(model):
    result = check(off_by(5, model, PIECES[0]), batches=iter(PIECES), correction="auto")
    draws = (result.get_samples()["mean"] - MEAN) / SD
    assert result.diagnostics.reliable
    assert [float(draws.mean()), float(draws.std())] == pytest.approx([0, 1], abs=0.08)


def test_a_loader_of_dicts_or_of_tensors_is_taken_as_it_is():
    loader = DataLoader([{"y": y} for y in Y], SIZE, shuffle=True)
    assert check(off_by(0, by_dict, FED[by_dict][0]), batches=loader).diagnostics.reliable
    assert check(off_by(0, by_size, PIECES[0]), batches=DataLoader(Y, SIZE)).diagnostics.reliable


def test_batches_that_cannot_be_joined_still_show_convergence():
    guide = off_by(0, by_number, (0,))
    found = unreliable(guide, batches=NUMBERS, match="could not be joined")
    assert found.converged and DISTANCE in found.unchecked


@pytest.mark.parametrize("model", [*FED, by_number])
def test_a_guide_is_never_judged_by_the_batch_that_it_remembers(model, train):
    batches = FED.get(model, NUMBERS)
    guide = AutoGaussianCopulaBP(model)
    guide(*batches[0])
    started = copy.deepcopy(guide)
    train(model, guide, steps=3, args_at=batches.__getitem__)
    for each in (started, guide, copy.deepcopy(guide)):
        found = unreliable(each, match="first call.*Pass batches=")
        assert not found.converged and not found.moves and found.elbo is None
        assert {CONVERGENCE, DISTANCE} <= set(found.unchecked)


def test_nor_is_one_whose_model_forgets_to_scale(train):
    guide = AutoGaussianCopulaBP(unscaled)
    train(unscaled, guide, steps=3, args_at=PIECES.__getitem__)
    unreliable(guide, match="first call")
    with pytest.raises(ValueError, match="not seen to scale"):
        check(guide, batches=PIECES)


def test_a_guide_that_remembers_nothing_asks_for_the_data():
    with pytest.raises(TypeError, match="pass batches="):
        check(off_by(0, by_size, PIECES[0]))


@pytest.mark.parametrize("model", [by_size, by_scale])
def test_one_batch_shows_only_a_large_move(model):
    batch = Y[2::4]
    found = unreliable(off_by(0, model, (batch,)), batch, match="only some of the rows")
    assert not found.converged and not found.moves and CONVERGENCE in found.unchecked
    pyro.clear_param_store()
    found = unreliable(off_by(30, model, (batch,)), batch, match="If this batch is a random one")
    assert dict(found.moves) == pytest.approx({"mean": 30}, abs=1)


def test_noise_in_the_model_does_not_make_one_batch_all_rows():
    def model(y):
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", ROWS, subsample_size=len(y)):
            pyro.sample("y", dist.Normal(mean + 0.01 * torch.randn(len(y)), 1.0), obs=y)

    batch = Y[:SIZE]
    guide = placed(AutoNormal, model, (batch,), SD, {"mean": batch.mean() * ROWS / (ROWS + 1)})
    assert not unreliable(guide, batch, match="only some of the rows").converged


def test_a_model_that_draws_its_own_rows_is_averaged_over_them():
    def model():
        by_scale(Y[torch.randperm(ROWS)[:SIZE]])

    found = unreliable(off_by(3, model, ()), match="draws its own minibatches")
    assert dict(found.moves) == pytest.approx({"mean": 3}, abs=0.3)


@pytest.mark.parametrize(
    ("batches", "error", "message"),
    [
        (Y, TypeError, "iterable of batches; got a value of type Tensor"),
        (3, TypeError, "iterable of batches"),
        ([], ValueError, "empty"),
        ([(Y[:SIZE],)], ValueError, "fails on item 0"),
        ([*FED[by_index][:2], (Y,)], ValueError, "fails on item 2"),
        (FED[by_index][:3], ValueError, "hold 180 rows.* up to 200.*drop_last"),
        (itertools.cycle(FED[by_index]), ValueError, "already hold more than the 200"),
        ([(Y[:100], INDEX[:100])] * 2, ValueError, "are the same"),
        ([(Y[i], i) for i in (INDEX[:100], INDEX[90:190])], ValueError, "miss or repeat 20 rows"),
    ],
)
def test_bad_batches_are_refused(batches, error, message):
    with pytest.raises(error, match=message):
        check(off_by(0, by_index, FED[by_index][0]), batches=batches)


def test_batches_exclude_other_arguments():
    with pytest.raises(ValueError, match="pass no others"):
        check(off_by(0, by_size, PIECES[0]), Y, batches=PIECES)


# Too many latents to seek the posterior, in which all are independent with a variance of 1/2.

MANY = 20_000
X = 2 * torch.arange(MANY).sin()
LOADER = DataLoader(TensorDataset(X, torch.arange(MANY)), 4500, shuffle=True)


def given_rows(x, index):
    return pyro.plate("rows", MANY, subsample=index)


def picked_rows():
    return pyro.plate("rows", MANY, subsample_size=500)


def locals_in(plate, x=None):
    level = pyro.sample("level", dist.Normal(0.0, 1.0))
    with plate as index:
        x = X[index] if x is None else x
        pyro.sample("x", dist.Normal(pyro.sample("z", dist.Normal(0.0, 1.0)), 1.0), obs=x)
        pyro.sample("w", dist.Normal(level, MANY**0.5), obs=x + 4)


def given(x, index):
    locals_in(given_rows(x, index), x)


def picked():
    locals_in(picked_rows())


def large(kind, model=given, level=0.0, z=0.0, width=1.0):
    """The posterior, with sites displaced by so many sds and every sd multiplied by `width`."""
    sd = 0.5**0.5
    centres = {"level": (X.mean() + 4) / 2 + level * sd, "z": X / 2 + z * sd}
    if model is given:
        everything = X, torch.arange(MANY)
        return placed(kind, given, everything, width * sd, centres, create_plates=given_rows)
    guide = placed(kind, picked, (), width * sd, {}, create_plates=picked_rows)
    for name, centre in centres.items():
        getattr(guide.locs, name).data.copy_(centre)
    return guide


@pytest.mark.parametrize("kind", KINDS)
def test_an_exact_guide_that_is_not_compared_has_converged_but_is_not_reliable(kind):
    found = unreliable(large(kind), batches=LOADER, match="take long.*Training has converged")
    assert found.converged and not found.moves and not found.worst_sites
    assert DISTANCE in found.unchecked and CONVERGENCE not in found.unchecked
    assert all(item in found.verdict for item in found.unchecked)
    assert found.pareto_k is found.log_evidence is None


@pytest.mark.parametrize(
    ("kind", "moves"),
    [(AutoNormal, {"level": 3.0}), (AutoGaussianCopulaBP, {"z": 1.0, "level": 0.6})],
)
def test_displaced_sites_are_named_with_their_distance(kind, moves):
    found = unreliable(large(kind, **moves), batches=LOADER, match="has not converged")
    assert not found.converged and found.worst_sites == tuple(moves)
    assert dict(found.moves) == pytest.approx(moves, rel=0.15)


def test_one_displaced_row_among_many_is_seen():
    guide = large(AutoGaussianCopulaBP, z=8.0 * (torch.arange(MANY) == 12_345))
    assert dict(unreliable(guide, batches=LOADER).moves) == pytest.approx({"z": 8}, rel=0.2)


def test_a_guide_of_twice_the_width_would_still_move():
    found = unreliable(large(AutoGaussianCopulaBP, width=2.0), batches=LOADER)
    assert dict(found.moves)["z"] == pytest.approx(1, abs=0.3)


def test_rows_that_pyro_picks_need_no_batches():
    guide = large(AutoNormal, picked, z=2.0)
    assert dict(unreliable(guide).moves) == pytest.approx({"z": 2}, rel=0.1)
    with pytest.raises(ValueError, match="not needed"):
        check(guide, batches=[(), ()])


def test_running_out_of_time_is_not_convergence():
    found = unreliable(off_by(0, by_size, PIECES[0]), batches=PIECES, max_seconds=1e-6)
    assert not found.converged and {CONVERGENCE, DISTANCE} <= set(found.unchecked)


def test_noise_that_averages_to_zero_does_not_bound_a_move():
    noise = 8 * torch.randn(64, 2, 1)  # the mean is known to within 1
    assert move_of(Pulls(noise - noise.mean(0)), tests=1).most > 1


def test_the_models_own_parameters_are_listed_as_unchecked():
    def model(number):
        pyro.factor("fit", -(pyro.param("weight", torch.tensor(1.0)) ** 2))
        by_number(number)

    found = unreliable(off_by(0, model, (0,)), batches=NUMBERS)
    assert "whether the model's own parameters have converged" in found.unchecked


def test_the_findings_are_saved(tmp_path):
    with pytest.warns(UnreliableFitWarning):
        result = check(off_by(3, by_number, (0,)), batches=NUMBERS)
    found, path = result.diagnostics, tmp_path / "result.pt"
    assert found.moves and found.unchecked and "mean: 3" in found._repr_html_()
    result.save(path)
    assert pyro_vgc.load(path, by_number).diagnostics == found
    assert pickle.loads(pickle.dumps(found)) == found
    content = torch.load(path, weights_only=True)
    del content["diagnostics"]["moves"]  # as earlier releases wrote it
    torch.save(content, path)
    assert pyro_vgc.load(path, by_number).diagnostics == replace(found, moves=())


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("model", [by_fixed_scale, by_number])
def test_the_random_state_and_the_store_are_left_alone(model, kind):
    batches = DataLoader(Y, SIZE, shuffle=True) if model is by_fixed_scale else NUMBERS
    guide = off_by(2, model, FED.get(model, NUMBERS)[0], kind)
    store, state = pyro.get_param_store(), torch.get_rng_state()
    before = {name: value.clone() for name, value in store.items()}
    first = unreliable(guide, batches=batches)
    assert torch.equal(state, torch.get_rng_state())
    torch.testing.assert_close(dict(store.items()), before, rtol=0, atol=0)
    assert all(parameter.grad is None for parameter in guide.parameters())
    assert len(pyro.plate("rows", 10, subsample_size=2).indices) == 2
    assert unreliable(guide, batches=batches) == first


def test_a_loader_must_be_passed_by_name():
    guide = placed(AutoNormal, by_size, (Y[:SIZE],), SD, {"mean": MEAN})
    with pytest.raises(TypeError, match="batches=loader"):
        check(guide, DataLoader(TensorDataset(Y), SIZE))


def test_no_chains_are_run_unasked_on_many_latents(monkeypatch):
    def model(index):
        with pyro.plate("rows", 300, subsample=index):
            pyro.sample("x", dist.StudentT(1.5))

    monkeypatch.setattr(HMC, "step", lambda *_, **__: pytest.fail("MCMC began"))
    guide = AutoGaussianCopulaBP(model)
    guide(torch.arange(100))
    found = unreliable(guide, batches=torch.arange(300).split(100), match="pass max_seconds")
    assert DISTANCE in found.unchecked
