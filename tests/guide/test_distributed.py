import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from pyro.optim import Adam
from scipy import stats

from pyro_vgc import AutoGaussianCopulaBP, DistributedSVI

Y = np.array([1.0, 2.0, 6.0, 7.0, 9.0])
LOOPBACK = {**os.environ, "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


def test_two_processes_reach_the_posterior_of_all_rows(tmp_path):
    worker = Path(__file__).with_name("distributed_worker.py")
    ranks = [subprocess.Popen([sys.executable, worker, r, tmp_path], env=LOOPBACK) for r in "01"]
    try:
        assert [rank.wait(timeout=180) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in "01")

    pooled = first["pooled"]
    torch.testing.assert_close(pooled, second["pooled"], rtol=0, atol=0)
    np.testing.assert_allclose(pooled["mean"], Y.sum() / 9 + np.array([-1, 0, 1]) / 3, atol=0.03)
    evidence = stats.multivariate_normal(np.zeros(5), 0.25 + np.eye(5)).logpdf(Y)
    assert pooled["loss"] == pytest.approx(-evidence, abs=0.02)

    own = [first["row latents"], second["row latents"]]
    assert own[0]["param"].item() == own[1]["param"].item() == pytest.approx(Y.mean(), abs=0.05)
    medians = torch.cat([rank["z"][1] for rank in own])
    np.testing.assert_allclose(medians, (Y + Y.mean()) / 2, atol=0.05)

    for rank in (first, second):
        assert "['rows']; got 'row'" in rank["wrong plate"]
        assert "ranks disagree" in rank["disagreement"]


def test_it_needs_a_process_group():
    with pytest.raises(RuntimeError, match="torchrun"):
        DistributedSVI(print, AutoGaussianCopulaBP(print), Adam({}), plate="rows")
