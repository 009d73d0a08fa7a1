import pytest

from pyro_vgc.strategies.plan import Facts, plan
from pyro_vgc.variational.options import Options

LARGE = {"copula_is_cheaper": False}
HUGE = LARGE | {"can_afford_mcmc": False, "has_conditional_fit": True}
MODES = {"several_modes_found_by": "copula"}

# The guide's options, the facts, and the steps. "?" marks a trial, and "*" a warm start.
CASES = {
    "small": (
        {},
        {},
        "copula? independent conditional groups tabulated? copula nuts? nuts tabulated",
    ),
    "small, with a compiler": (
        {},
        {"nuts_is_quicker": True},
        "copula? independent conditional? nuts? conditional nuts groups tabulated? "  # continued
        "tabulated copula",
    ),
    "large, with a compiler": (
        {},
        LARGE | {"nuts_is_quicker": True},
        "independent conditional? copula? nuts? conditional nuts groups tabulated? "  # continued
        "tabulated copula",
    ),
    "groups of one site, with a compiler": (
        {},
        {"nuts_is_quicker": True, "has_one_long_site": True},
        "copula? independent conditional? groups tabulated? nuts? conditional nuts "  # continued
        "tabulated copula",
    ),
    "large, with a compiler, once a conditional copula is fitted": (
        {},
        LARGE | {"nuts_is_quicker": True, "has_conditional_fit": True},
        "independent conditional? nuts? conditional nuts groups tabulated? tabulated copula",
    ),
    "large": (
        {},
        LARGE,
        "independent conditional groups tabulated? copula? nuts? nuts tabulated copula",
    ),
    "a long field": (
        {},
        HUGE | {"has_long_field": True},
        "independent groups tabulated? conditional",
    ),
    "chains to resume": ({"copula": "full"}, {"has_chains": True}, "nuts copula nuts? nuts"),
    "too large for MCMC": ({}, HUGE, "independent conditional groups tabulated?"),
    "the same, with no structure": (
        {},
        HUGE | {"has_conditional_fit": False},
        "independent conditional groups tabulated? copula",
    ),
    "a model at fault": ({}, {"is_model_at_fault": True}, "copula? independent conditional copula"),
    "uncorrected": ({}, {"correction": None}, "copula? conditional copula"),
    "uncorrected and large": (
        {},
        LARGE | {"correction": None, "has_conditional_fit": True},
        "conditional",
    ),
    "parameters to learn": (
        {},
        LARGE | {"has_parameters": True},
        "copula? conditional copula nuts? nuts",
    ),
    "refit": (
        {},
        {"was_conditional": True},
        "conditional* copula? independent conditional groups tabulated? copula nuts? "  # continued
        "nuts tabulated",
    ),
    "refit in float64": (
        {},
        {"was_conditional": True, "in_float64": True},
        "copula? independent conditional groups tabulated? copula nuts? nuts tabulated",
    ),
    "minibatches": ({}, {"is_one_density": False}, "minibatch"),
    "one copula asked for": ({"copula": "full"}, LARGE, "copula nuts? nuts"),
    "conditional asked for": ({"copula": "conditional"}, {}, "conditional"),
    "hyperparameters named": ({"hyperparameters": ["tau"]}, {}, "conditional copula"),
    "a few modes": ({}, MODES, "copula? nuts copula"),
    "bimodal margins": (
        {},
        MODES | {"has_bimodal_margins": True},
        "tabulated bimodal copula nuts copula",
    ),
    "modes in the hyperparameters": (
        {},
        {"several_modes_found_by": "conditional"},
        "conditional? nuts conditional",
    ),
    "conditional asked for, with modes": ({"copula": "conditional"}, MODES, "conditional"),
    "a mixture asked for": ({"copula": "mixture"}, MODES | {"has_bimodal_margins": True}, "copula"),
}


@pytest.mark.parametrize(("options", "facts", "expected"), CASES.values(), ids=CASES)
def test_plan(options, facts, expected):
    steps = plan(Options(**options), facts := Facts(**facts))
    assert " ".join(s.strategy + "?" * s.is_trial + "*" * s.is_warm for s in steps) == expected
    assert all(step.in_float64 == facts.in_float64 for step in steps)


def test_only_what_nuts_can_stand_in_for_is_bound_by_its_cost():
    def bound(options, **facts):
        return {s.strategy for s in plan(Options(**options), Facts(**facts)) if s.claim <= 1}

    assert bound({}) == {"copula", "independent", "conditional"}
    assert bound({}, **MODES) == bound({}, **HUGE) == bound({"copula": "full"}) == set()
