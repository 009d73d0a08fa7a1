"""Which strategies are tried, and in what order. `fit` and the guide's start both follow it.

`fit` plans again after each attempt, with what that has found, and takes the first step that it
has not yet taken. A strategy can put off its costly part, which is usually MCMC. It then goes on
from there if its name is still to come in the plan. One that has spent its share starts afresh.

By default, a small model has: copula (a trial), independent, conditional, groups, copula, nuts. A
large one has copula's trial after groups, and the rest of it last. A long field has groups before
conditional. NUTS pauses after its warm-up, when its cost is known, so that a shortcut which has
run out may be given more. If NUTS is compiled, only the groups of one long site go before that
pause. Then the cheaper of its own chains and the conditional copula's go first.
Groups are always followed by a trial of their tabulated form, whose rest then races NUTS's.
A strategy that does not apply, as its docstring says, ends at once and leaves no record.
"""

import math
from typing import Literal, NamedTuple

from ..model.reading import Reading
from ..optimize.gaussian import DENSE_LIMIT, least_work
from ..variational.options import Options
from .settings import GROUPS, PLANNING

Name = Literal[
    "copula", "conditional", "independent", "bimodal", "groups", "tabulated", "nuts", "minibatch"
]


class Facts(NamedTuple):
    """All that a plan depends on, besides the guide's options."""

    correction: str | None = "auto"
    # False if the model sees minibatches, hides latents or changes from run to run.
    is_one_density: bool = True
    has_parameters: bool = False
    copula_is_cheaper: bool = True
    can_afford_mcmc: bool = True
    has_long_field: bool = False
    # Whether only one site is long, so that its groups may be independent given the rest.
    has_one_long_site: bool = False
    # Whether NUTS can be compiled, and the model has too many coordinates for a transport map.
    nuts_is_quicker: bool = False
    # Whether this is a refit of a result that had a conditional copula.
    was_conditional: bool = False
    # Whether it resumes a result whose chains NUTS can go on from.
    has_chains: bool = False
    # Attempts find the rest. This is True once float32 has proved too coarse.
    in_float64: bool = False
    has_conditional_fit: bool = False
    # Whether chains have met a fault of the model's own, which no other sampler would mend.
    is_model_at_fault: bool = False
    several_modes_found_by: Name | None = None
    # Whether moves of one coordinate at a time may link those modes.
    has_bimodal_margins: bool = False


class Step(NamedTuple):
    strategy: Name
    # Of the budget: the most that the strategy may have spent by the end of this step.
    share: float = 1.0
    # A trial is not taken up again when its strategy puts something off. Other steps are, at once.
    is_trial: bool = False
    # Whether it starts where an earlier result lay.
    is_warm: bool = False
    in_float64: bool = False
    # If NUTS can stand in for it: the share of NUTS's cost that it and all such steps before it
    # may spend together.
    claim: float = math.inf


def plan(options: Options, facts: Facts) -> list[Step]:
    if not facts.is_one_density and options.copula != "conditional":
        steps = [Step("minibatch")]
    elif facts.several_modes_found_by:
        steps = _for_several_modes(options, facts)
    else:
        steps = _for_one_mode(options, facts)
    if facts.has_chains and not facts.has_parameters and not facts.several_modes_found_by:
        steps = [Step("nuts"), *steps]
    return [step._replace(in_float64=facts.in_float64) for step in steps]


def _for_one_mode(options: Options, facts: Facts) -> list[Step]:
    """The cheaper copula goes first, and NUTS, which needs nothing of the others, last."""
    may_condition = options.wants_conditional or options.leaves_choice
    is_free = options.copula == "auto" and may_condition and not options.wants_conditional
    share = PLANNING.conditional_share if _has_floor(options, facts) else PLANNING.last_share
    claim = 1.0 if is_free and _has_floor(options, facts) else math.inf
    conditional = Step("conditional", share, claim=claim)
    steps = []
    if facts.was_conditional and may_condition and not (facts.in_float64 or facts.has_parameters):
        steps.append(conditional._replace(is_warm=True))
    if facts.has_parameters:  # only this strategy learns them, and the others must wait for that
        steps.append(Step("copula", is_trial=True))
    elif facts.copula_is_cheaper and may_condition and not options.wants_conditional:
        steps.append(
            Step("copula", PLANNING.trial_share, is_trial=True, claim=claim * PLANNING.trial_claim)
        )
    has_trial = any(step.is_trial for step in steps)
    if is_free and facts.correction == "auto" and not facts.has_parameters:
        steps.append(Step("independent", PLANNING.tables_share, claim=claim))
    if options.copula == "conditional":
        return [*steps, Step("conditional")]
    tables = [Step("tabulated", GROUPS.share)] * _may_group(options, facts)
    groups = [Step("groups", GROUPS.share), Step("tabulated", GROUPS.share, True)] * len(tables)
    copula = Step("copula", PLANNING.copula_share, claim=claim)
    if is_free and _compiled_nuts_leads(options, facts):
        steps.append(conditional._replace(is_trial=True))
        if not (has_trial or facts.has_conditional_fit):
            steps.append(copula._replace(is_trial=True))
        race = [Step("nuts", is_trial=True), conditional, Step("nuts")]
        rest = [*groups, *race] if facts.has_one_long_site else [*race, *groups]
        return [*steps, *rest, *tables, copula]
    if may_condition:
        steps += [*groups, conditional] if facts.has_long_field else [conditional, *groups]
    if _has_floor(options, facts):  # on a large model, NUTS does better than HMC from one copula
        is_trial = is_free and not has_trial and facts.correction == "auto"
        first = [*steps, copula._replace(is_trial=is_trial)]
        return [*first, Step("nuts", is_trial=True), Step("nuts"), *tables, *[copula] * is_trial]
    # Without MCMC, a costly copula will not succeed where the conditional one has failed.
    if has_trial or _may_sample(facts) or not facts.has_conditional_fit:
        return [*steps, Step("copula", PLANNING.last_share)]
    return steps


def _for_several_modes(options: Options, facts: Facts) -> list[Step]:
    """The strategy that found them goes on, since another's search might miss one."""
    steps = []
    if facts.has_bimodal_margins and _may_group(options, facts):
        steps.append(Step("tabulated", GROUPS.share))
    if facts.has_bimodal_margins and _takes_any_family(options):
        steps.append(Step("bimodal", PLANNING.tables_share))
    if options.copula == "conditional":
        return [*steps, Step("conditional")]
    if options.wants_conditional:
        steps.append(Step("conditional", PLANNING.conditional_share))
    finder = Step("copula", PLANNING.copula_share)
    if facts.several_modes_found_by == "conditional":
        finder = Step("conditional", PLANNING.conditional_share)
    if _has_floor(options, facts):  # what looked like modes may be no obstacle to chains
        steps += [finder._replace(is_trial=not facts.has_bimodal_margins), Step("nuts")]
    return [*steps, finder._replace(share=PLANNING.last_share)]


def _may_group(options: Options, facts: Facts) -> bool:
    is_free = options.copula == "auto" and options.leaves_choice and not options.wants_conditional
    is_allowed = facts.correction in ("auto", "mcmc")
    return is_free and is_allowed and not (facts.has_parameters or facts.is_model_at_fault)


def _may_sample(facts: Facts) -> bool:
    is_allowed = facts.can_afford_mcmc and facts.correction in ("auto", "mcmc")
    return is_allowed and not facts.is_model_at_fault


def _takes_any_family(options: Options) -> bool:
    """Whether the user has insisted on neither a family nor a start."""
    return not options.needs_all_rows and options.init_loc_fn is None


def _has_floor(options: Options, facts: Facts) -> bool:
    """Whether NUTS may run."""
    return _may_sample(facts) and _takes_any_family(options)


def _compiled_nuts_leads(options: Options, facts: Facts) -> bool:
    """Whether it warms up before either copula's chains run."""
    is_usual = facts.correction == "auto" and not (facts.has_parameters or facts.has_long_field)
    return is_usual and facts.nuts_is_quicker and _has_floor(options, facts)


def copula_is_cheaper(reading: Reading) -> bool:
    """Newton's method with dense Hessians, against a sparse Laplace approximation."""
    target, size = reading.target, reading.view.layout.size
    sparse = target.work(PLANNING.laplace_points, PLANNING.laplace_batches)
    is_dense = size <= DENSE_LIMIT
    return is_dense and (bool(target.why_slow) or least_work(target, size) + 30 * size**3 <= sparse)
