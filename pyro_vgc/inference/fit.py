"""`fit`: one call from a model to checked draws."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager, nullcontext
from typing import Any

import torch

from ..guide import AutoGaussianCopulaBP
from ..guide.options import check_choice, check_count, check_positive
from ..model.parameters import ModelParameters
from ..numerics.random import seeded
from .diagnostics import UnreliableFitWarning
from .monitor import Monitor, OutOfTime
from .procedure import Procedure
from .result import FitResult


def fit(
    model: Callable[..., Any],
    *args: Any,
    model_kwargs: Mapping[str, Any] | None = None,
    num_samples: int = 4000,
    seed: int | None = 0,
    progress: bool = True,
    correction: str | None = "auto",
    max_seconds: float | None = None,
    **guide_options: Any,
) -> FitResult:
    """Fit a Gaussian copula to the posterior, check it, and correct it as far as needed.

    Warns with `UnreliableFitWarning` whenever `result.diagnostics.reliable` is false. Ctrl-C
    returns the best fit so far. The parameter store and the random state are left alone.

    >>> import pyro, pyro.distributions as dist
    >>> def model(y):
    ...     mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    ...     pyro.sample("y", dist.Normal(mean, 1.0), obs=y)
    >>> result = fit(model, torch.tensor(3.0), progress=False)
    >>> result.diagnostics.reliable, round(float(result.get_samples()["mean"].mean()), 1)
    (True, 1.5)

    :param args: the model's positional arguments; its keyword arguments go in `model_kwargs`.
    :param seed: None takes one from torch's generator.
    :param correction: "auto" resamples by importance where the weights allow and runs MCMC
        otherwise; "importance" and "mcmc" force one; None gives the variational draws.
    :param max_seconds: stop after about this long, with the best fit so far.
    :param guide_options: passed on to `AutoGaussianCopulaBP`.
    """
    check_count("num_samples", num_samples)
    check_choice("correction", correction, ("auto", "importance", "mcmc", None))
    if max_seconds is not None:
        check_positive("max_seconds", max_seconds)
    if seed is None:
        seed = int(torch.randint(2**31, ()))
    check_count("seed", seed, least=0, most=2**63 - 1)
    if model_kwargs is not None and not isinstance(model_kwargs, Mapping):
        raise ValueError(f"model_kwargs must be a dict; got {model_kwargs!r}.")
    guide = _new_guide(model, guide_options)
    kwargs, parameters, seed = dict(model_kwargs or {}), ModelParameters(), int(seed)

    with (
        closing(Monitor(progress, max_seconds)) as monitor,
        seeded(seed),
        torch.inference_mode(False),
        parameters.active(),
        torch.no_grad(),
    ):
        procedure = Procedure(guide, args, kwargs, parameters, monitor, num_samples)
        try:
            with _one_thread() if procedure.is_cheap else nullcontext():
                procedure.run(correction)
        except KeyboardInterrupt:
            procedure.stop_early("was interrupted")
        except OutOfTime:
            procedure.stop_early(f"reached max_seconds={max_seconds:g}")
        diagnostics = procedure.diagnostics()
        monitor.stage("Reliable" if diagnostics.reliable else "Not reliable")

    guide.zero_grad()
    result = FitResult(
        guide=guide,
        diagnostics=diagnostics,
        elbo_trace=tuple(monitor.elbo_trace),
        call=(args, kwargs),
        parameters=parameters,
        draws=procedure.draws,
        num_samples=int(num_samples),
        seed=seed,
    )
    if not diagnostics.reliable:
        warnings.warn(diagnostics.verdict, UnreliableFitWarning, stacklevel=2)
    return result


@contextmanager
def _one_thread() -> Iterator[None]:
    """On small tensors, waking other threads costs more than they save."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _new_guide(model: Callable[..., Any], options: Mapping[str, Any]) -> AutoGaussianCopulaBP:
    known = AutoGaussianCopulaBP.__init__.__kwdefaults__ or {}
    for name in options.keys() - known.keys():
        raise TypeError(
            f"fit has no option {name!r}. Pass the model's keyword arguments as "
            f"model_kwargs={{{name!r}: ...}}; the guide's options are {', '.join(known)}."
        )
    return AutoGaussianCopulaBP(model, **options)
