"""Store what a user of a release might: `python write.py FOLDER`, with that release installed."""

import pickle
import sys
from pathlib import Path

import pyro
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.optim import ClippedAdam
from stored_models import data, hierarchy

import pyro_vgc


def read_off(guide, y):
    """Values that every later release must reproduce."""
    point = {"mean": torch.tensor(1.0), "spread": torch.tensor(1.3), "effect": y}
    return {
        "quantiles": guide.quantiles([0.1, 0.5, 0.9], y),
        "correlation": guide.copula_correlation()[:4].clone(),
        "log_prob": guide.log_prob(point, y),
    }


# For each copula of this release: the groups, and the options that give it.
CASES = {
    "full": (8, {"copula": "full"}),
    "conditional": (40, {}),
    "mixture": (3, {"copula": "mixture"}),
}


def write(folder, copula):
    groups, options = CASES[copula]
    y = data(groups)
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    guide = pyro_vgc.AutoGaussianCopulaBP(hierarchy, **options)
    svi = SVI(hierarchy, guide, ClippedAdam({"lr": 0.005}), Trace_ELBO())
    for _ in range(200):
        svi.step(y)
    torch.save(dict(guide.state_dict()), folder / f"{copula}_state.pt")
    (folder / f"{copula}_guide.pickle").write_bytes(pickle.dumps(guide))
    pyro.get_param_store().save(folder / f"{copula}_store.pt")

    result = pyro_vgc.fit(hierarchy, y, num_samples=20, progress=False, **options)
    result.save(folder / f"{copula}_result.pt")
    (folder / f"{copula}_result.pickle").write_bytes(pickle.dumps(result))
    expected = {
        "guide": read_off(guide, y),
        "result's guide": read_off(result.guide, y),
        "draws": result.get_samples(),
        "verdict": result.diagnostics.verdict,
    }
    torch.save(expected, folder / f"{copula}_expected.pt")


if __name__ == "__main__":
    for kind in CASES:
        write(Path(sys.argv[1]), kind)
