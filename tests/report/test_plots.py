import sys

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from matplotlib import pyplot
from matplotlib.path import Path
from scipy import stats

from pyro_vgc import fit, plot_correlation, plot_elbo, plot_margins, plot_pairs

COVARIANCE = np.array([[1.0, 1.98], [1.98, 4.0]])
NOT_TEX = r"$\nonsense_$"


def gaussian():
    covariance = torch.tensor(COVARIANCE).float()
    x = pyro.sample("x", dist.MultivariateNormal(torch.tensor([3.0, 0.0]), covariance))
    pyro.deterministic("sum", x.sum(-1))


def wide():
    pyro.sample("z", dist.Normal(torch.arange(299.0), 1.0).to_event(1))
    pyro.sample(NOT_TEX, dist.Normal(0.0, 1.0))


def test_margins_are_exact_densities_or_histograms(started):
    guide, state = started(gaussian), torch.get_rng_state()
    draws = {"x": np.random.default_rng(0).normal([3, 0], [1, 2], (20_000, 2))}
    first, total = plot_margins(guide, sites=["x[1]", "sum"], mcmc=draws)
    points, density = first.lines[0].get_data()
    np.testing.assert_allclose(density, stats.norm(0, 2).pdf(points), atol=0.003)
    for ax, truth in [(first, stats.norm(0, 2)), (total, stats.norm(3, COVARIANCE.sum() ** 0.5))]:
        heights, edges, _ = ax.patches[0].get_data()
        np.testing.assert_allclose(heights, np.diff(truth.cdf(edges)) / np.diff(edges), atol=0.02)
    assert not total.lines
    assert torch.equal(state, torch.get_rng_state())


def test_each_entry_has_its_own_bounds_and_fixed_entries_no_panel(started):
    def model():
        pyro.sample("u", dist.Uniform(torch.tensor([0.0, 10]), torch.tensor([1.0, 14])).to_event(1))
        pyro.sample("factor", dist.LKJCholesky(2, 2.0))

    axes = plot_margins(started(model))
    assert [ax.get_title() for ax in axes] == ["u[0]", "u[1]", "factor[1, 0]", "factor[1, 1]"]
    points, density = axes[1].lines[0].get_data()
    assert 10 <= points.min() < points.max() <= 14
    assert np.sum(np.diff(points) * (density[1:] + density[:-1]) / 2) == pytest.approx(1, abs=0.02)


def test_contours_hold_their_shares_of_a_thin_ridge(started):
    axes = plot_pairs(started(gaussian))
    exact = np.random.default_rng(0).multivariate_normal([3, 0], COVARIANCE, 4000)
    paths = axes[1, 0].collections[0].get_paths()
    shares = [Path(path.vertices).contains_points(exact).mean() for path in paths]
    assert shares == pytest.approx([0.9, 0.5], abs=0.04)
    assert (axes[1, 0].get_xlabel(), axes[1, 0].get_ylabel()) == ("x[0]", "x[1]")


def test_a_corrected_result_shows_both_answers():
    result = fit(gaussian, correction="importance", progress=False)
    ax = plot_margins(result)[0]
    labels = [text.get_text() for text in ax.figure.legends[0].get_texts()]
    assert set(labels) == {"corrected by importance resampling", "variational fit"}
    heights, edges, _ = ax.patches[0].get_data()
    counts = np.histogram(result.get_samples()["x"][:, 0].double().numpy(), edges)[0]
    np.testing.assert_allclose(heights * np.diff(edges) * 4000, counts, atol=1e-6)
    assert len(plot_pairs(result)[1, 0].collections) == 2
    matrix = plot_correlation(result).images[0].get_array()
    np.testing.assert_allclose(matrix, [[1, 0.99], [0.99, 1]], atol=0.003)
    ax = plot_elbo(result)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), result.elbo_trace)
    low, high = ax.get_ylim()
    assert -50 < low < 0 < high + 0.01 < 50  # the model is normalised


def test_300_coordinates_say_what_is_left_out_and_names_are_plain(started):
    guide = started(wide)
    axes = plot_margins(guide, max_coordinates=3)
    assert [ax.get_title() for ax in axes] == ["z[0]", "z[1]", NOT_TEX]
    assert "3 of 300" in axes[0].figure.get_supxlabel()
    pairs = plot_pairs(guide, max_coordinates=2)
    assert "2 of 300" in pairs[0, 0].figure.get_supxlabel()
    heat = plot_correlation(guide)
    labels = [text.get_text() for text in heat.get_yticklabels()]
    assert heat.images[0].get_array().shape == (300, 300)
    assert len(labels) <= 31 and labels[-1] == NOT_TEX
    for ax in (axes[0], pairs[0, 0], heat):
        ax.figure.canvas.draw()  # fails if a name is read as TeX


def test_the_elbo_axis_ignores_wild_values():
    losses = 100 + np.random.default_rng(0).normal(size=500)
    losses[[0, 1, 400, 450]] = 1e30, 1e6, 1e12, np.nan
    ax = plot_elbo(list(losses))
    low, high = ax.get_ylim()
    assert -110 < low < -102 and -98 < high < -90
    assert "3 below the axis, 1 not finite" in ax.figure.get_supxlabel()


def test_given_axes_are_used(started):
    guide, (_, axes) = started(gaussian), pyplot.subplots(2, 2)
    assert list(plot_margins(guide, axes=axes)) == list(axes[0])
    assert plot_pairs(guide, axes=axes)[1, 0] is axes[1, 0]
    assert plot_correlation(guide, ax=axes[0, 1]) is axes[0, 1]
    assert plot_elbo([3.0, 2.0], ax=axes[1, 1]) is axes[1, 1]
    assert len(pyplot.get_fignums()) == 1
    with pytest.raises(ValueError, match="1 Axes for 2 coordinates"):
        plot_margins(guide, axes=axes[0, 0])
    with pytest.raises(ValueError, match=r"axes must have shape \(2, 2\)"):
        plot_pairs(guide, axes=axes[0])


def test_bad_input_is_named(started, monkeypatch):
    guide = started(gaussian)
    for plot in (plot_margins, plot_pairs, plot_correlation):
        for sites, message in [("y", "no site 'y'.*'x'"), ("x[2]", r"shape \(2,\)"), ([], "sites")]:
            with pytest.raises(ValueError, match=message):
                plot(guide, sites=sites)
    with pytest.raises(TypeError, match="list of losses"):
        plot_elbo(guide)
    with pytest.raises(ValueError, match="no finite ELBO"):
        plot_elbo([])
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    with pytest.raises(ImportError, match=r"pyro-vgc\[plot\]"):
        plot_elbo([1.0])
