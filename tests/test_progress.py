import io
import sys
from types import SimpleNamespace

import pyro
import pyro.distributions as dist
import pytest

from pyro_vgc import fit, progress, run_nuts


def model():
    pyro.sample("x", dist.Gamma(2.0, 1.0))


def test_a_log_gets_a_few_plain_lines_however_long_the_run(capsys, monkeypatch):
    result = fit(model)
    run_nuts(result, num_samples=10, warmup_steps=5, num_chains=1)
    out, err = capsys.readouterr()
    assert not out and [line.split(" (")[0] for line in err.split("\n")] == [
        "pyro_vgc: Reliable, by one copula",
        "pyro_vgc: NUTS",
        "",
    ]
    monkeypatch.setattr(progress, "_REMINDERS", (0.0, 0.0, 0.0))
    fit(model, correction="mcmc")
    err = capsys.readouterr().err
    assert err.count("\n") == 4 and err.count("still running") == 3 and "\r" not in err


@pytest.mark.parametrize("place", ["terminal", "notebook"])
def test_a_watcher_gets_a_bar(place, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: place == "terminal"
    monkeypatch.setattr(sys, "stderr", stream)
    if place == "notebook":
        shell = SimpleNamespace(kernel=None)
        monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    fit(model)
    assert "\r" in stream.getvalue() and "model calls" in stream.getvalue()
