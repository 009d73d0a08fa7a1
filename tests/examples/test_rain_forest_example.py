import re
import runpy
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

from pyro_vgc import PoorReferenceWarning

SCRIPT = Path(__file__).parents[2] / "examples" / "rain_forest.py"


def test_a_short_run_from_another_directory(tmp_path, monkeypatch, capsys):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    main = runpy.run_path(str(SCRIPT))["main"]
    with pytest.warns(PoorReferenceWarning):
        main(["--steps", "20", "--nuts-samples", "80", "--baselines", "--output", "a/b.png"])
    pyplot.close("all")
    printed = capsys.readouterr().out
    assert "nuts_ess" in printed
    gaps = dict(re.findall(r"^(VGC-BP|VG|mean field) .* (\S+)$", printed, re.MULTILINE))
    # The intercept and the quadratic term are correlated, which mean field cannot show.
    assert max(float(gaps["VGC-BP"]), float(gaps["VG"])) < float(gaps["mean field"])
    assert pyplot.imread(tmp_path / "a" / "b.png").std() > 0.01
