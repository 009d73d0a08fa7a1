import signal
import sys
from functools import partial

import pyro
import pytest
import torch
from hypothesis import settings
from posteriors.problem import error
from pyro.infer import SVI, Trace_ELBO
from pyro.optim import ClippedAdam

from pyro_vgc import AutoGaussianCopulaBP
from pyro_vgc.model.reading import Reading

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

if pyro.__version__.startswith("1.9.1"):  # whose store cannot load its own files otherwise
    torch.serialization.add_safe_globals([type(torch.distributions.constraints.real)])

# A shell's background job ignores Ctrl-C, which some tests send.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def clean_slate():
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture(autouse=True)
def no_hidden_errors(request, monkeypatch):
    """A fallback would hide a bug of ours, unless a test is about that fallback."""
    if not request.node.get_closest_marker("falls_back"):
        for name, module in sys.modules.items():
            if name.startswith("pyro_vgc.") and hasattr(module, "FAULTS"):
                monkeypatch.setattr(module, "FAULTS", ())
        monkeypatch.setattr(Reading, "without", lambda *_: pytest.fail("a shortcut was dropped"))


@pytest.fixture(params=[torch.float32, torch.float64], ids=["float32", "float64"])
def dtype(request):
    torch.set_default_dtype(request.param)
    return request.param


@pytest.fixture
def float64():
    torch.set_default_dtype(torch.float64)


@pytest.fixture
def train():
    """The README's recipe, in fewer steps. `args` may be a function of the step."""

    def run(model, guide, *args, steps=300, elbo=None, lr=0.02, args_at=None):
        optimiser = ClippedAdam({"lr": lr, "lrd": 0.02 ** (1 / steps)})
        svi = SVI(model, guide, optimiser, elbo or Trace_ELBO())
        return [svi.step(*(args_at(step) if args_at else args)) for step in range(steps)]

    return run


@pytest.fixture
def started():
    """A guide at its start, which is the posterior itself for a Gaussian model."""

    def start(model, *args, **options):
        guide = AutoGaussianCopulaBP(model, **options)
        guide(*args)
        return guide

    return start


@pytest.fixture
def solved():
    """A problem's model, and a function that scores draws against its exact ones."""

    def bind(problem):
        return problem.model, partial(error, reference=problem.exact())

    return bind
