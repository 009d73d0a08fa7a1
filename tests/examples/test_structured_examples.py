import re
import runpy
from pathlib import Path

import matplotlib
import pytest
import torch
from matplotlib import pyplot

from pyro_vgc import PoorReferenceWarning


@pytest.fixture
def run(tmp_path, capsys):
    def script(name, *arguments):
        matplotlib.use("Agg")
        main = runpy.run_path(str(Path(__file__).parents[2] / "examples" / name))["main"]
        main([*arguments, "--output", str(tmp_path / "figure.png")])
        pyplot.close("all")
        assert pyplot.imread(tmp_path / "figure.png").std() > 0.01
        return capsys.readouterr().out

    return script


def test_multilevel(run):
    with pytest.warns(PoorReferenceWarning):
        printed = run("multilevel.py", "--nuts-samples", "20")
    assert "40 independent blocks of up to 2" in printed and "Reliable" in printed


def test_spatial_rain_forest(run):
    printed = run("rain_forest_spatial.py")
    assert printed.count("Reliable") == 2 and "roughness" in printed


def test_single_cell(run):
    threads = torch.get_num_threads()
    printed = run("single_cell.py", "--seconds", "0.5")
    torch.set_num_threads(threads)
    assert len(re.findall(r"ELBO -\d+\.\d a cell", printed)) == 3


def test_vaccine_trials(run):
    printed = run("vaccine_trials.py")
    assert "effect[Madras 1980]" in printed and re.search(r"by latitude +0 ", printed)
    assert re.search(r"at 50° with a chance of (0\.9|1)", printed)
