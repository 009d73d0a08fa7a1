"""Twenty applied models of the kinds in Stan, brms and PyMC case studies, on simulated data."""

from ...problem import Problem
from . import health, measurement, regression, series

PROBLEMS: dict[str, Problem] = {
    **regression.PROBLEMS,
    **measurement.PROBLEMS,
    **health.PROBLEMS,
    **series.PROBLEMS,
}
