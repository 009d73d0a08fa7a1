import runpy
import sys
from pathlib import Path

import pytest
from matplotlib.image import imread

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(name, monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("flexible_margins", ["SkewNormal(5)", "Beta(0.5, 0.5)", "VIT-BP", "VGC-BP, default"]),
        ("bivariate_lognormal", ["fitted ρ", "scheme 1", "scheme 2", "-0.4"]),
        ("horseshoe", ["-1.0778", "-0.0634", "-1.2399", "0.1692", "VGC-BP, default"]),
    ],
)
def test_a_quick_run_prints_its_table_and_saves_its_figure(
    name, expected, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    run(name, monkeypatch, "--quick")
    printed = capsys.readouterr().out
    assert [text for text in expected if text not in printed] == []
    assert "NaN" not in printed
    assert imread(tmp_path / f"{name}.png").std() > 0.05
