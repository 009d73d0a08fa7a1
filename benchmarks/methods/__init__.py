"""The methods of inference, and the problems that each can run."""

from typing import Any

from ..sets import SET_OF
from .stan_models import PROGRAMS

# The options of `fit` that leave out its later ingredients.
ABLATIONS: dict[str, dict[str, Any]] = {
    "gaussian": {"margins": "gaussian", "copula": "full", "correction": None},
    "bernstein": {"copula": "full", "correction": None},
    "conditional": {"copula": "conditional", "correction": None},
    "uncorrected": {"correction": None},
}
AUTOGUIDES = ["AutoNormal", "AutoMultivariateNormal", "AutoIAFNormal"]
# Each with the optional package that it needs.
COMPILED = {
    "numpyro_nuts": "numpyro",
    "nutpie_nuts": "nutpie",
    "stan_nuts": "cmdstanpy",
    "stan_pathfinder": "cmdstanpy",
}
WITH_VERDICT = ["fit", "refit", *ABLATIONS]
METHODS = [*WITH_VERDICT, "guide", *AUTOGUIDES, "pyro_nuts", *COMPILED]


def obstacle(method: str, problem: str, dtype: str) -> str | None:
    """Why the method cannot run the problem, if it cannot."""
    if method == "refit" and not SET_OF[problem].has_rows:
        return "the data are not plain rows"
    if method in COMPILED and SET_OF[problem].pyro_only:
        return "the model is for Pyro only"
    if method in COMPILED and dtype != "float64":
        return "it runs in float64 only"
    if method.startswith("stan") and problem not in PROGRAMS:
        return "there is no Stan program"
    return None
