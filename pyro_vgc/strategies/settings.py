"""How `fit` shares out its work, and how hard each strategy tries."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Planning:
    #: The whole budget, over the most work that one run of HMC may do.
    budget: float = 40.0
    #: The most of it that each strategy may spend. NUTS, which is the last, has all that is left.
    trial_share: float = 0.03
    tables_share: float = 0.09
    conditional_share: float = 0.05
    copula_share: float = 0.1
    #: That of a strategy which no other can stand in for.
    last_share: float = 0.3
    #: Of a conditional copula's share, for finding it. One that takes longer seldom serves.
    finding_share: float = 0.35
    #: Until NUTS has shown its cost: its usual work whatever the model, and its usual gradients
    #: in units of a tape's, compiled and not. The shortcuts together may spend as much as it would.
    floor_work: float = 3.5e8
    native_gradients: float = 5e4
    taped_gradients: float = 3e5
    #: In up to this many coordinates, HMC through a transport map goes before compiled NUTS.
    transport_size: int = 4
    #: Of NUTS's cost, for the first trial of one copula.
    trial_claim: float = 0.7
    #: A shortcut that has run out starts afresh once it can have this many times what it had.
    second_chance: float = 2.5
    #: The least that a conditional copula costs: points evaluated, and batches that they come in.
    laplace_points: int = 1000
    laplace_batches: int = 60


@dataclass(frozen=True)
class Weighing:
    #: Uneven weights repeat draws, so a cheap model gets this many effective ones for each kept.
    cheap_surplus: float = 1.5
    #: Draws for each effective one, beyond which chains cost less: by Gibbs sampling, by split HMC,
    #: and by split HMC on one mode among several, which must also give its evidence.
    gibbs_cost: float = 6.0
    split_hmc_cost: float = 4.0
    mode_hmc_cost: float = 8.0
    #: A larger pool costs about as much to draw again as chains would.
    most_repeated: int = 20_000
    #: One copula's proposal adapts to a long tail in up to this many dimensions, if the share of
    #: effective draws is fair, and from a k̂ at which the weights' variance is nearly infinite.
    adapted_size: int = 8
    fair_efficiency: float = 0.15
    long_tail: float = 0.4
    #: Beyond this k̂, relabelled modes are left to NUTS if it can sample them.
    infinite_variance: float = 0.5
    #: In more dimensions, scattered probes hit nothing.
    scattered_size: int = 4
    #: A conditional copula's pilot draws, and the sds of their log weights that count as even and
    #: as beyond importance sampling.
    pilot_draws: int = 256
    even_sd: float = 0.1
    hopeless_sd: float = 0.9
    #: With this sd of the log weights, the coordinates' dependence is worth a second table.
    uneven_table_sd: float = 0.5


@dataclass(frozen=True)
class Sampling:
    #: Chains run unasked only while the numbers that one draw touches, times the gradients that
    #: carry it across the posterior, stay below this. In a whitened field a few always do.
    max_crossing_cost: int = 2**27
    #: HMC's chains hold this many numbers, within what R̂ needs and what warm-up can afford.
    elements: int = 150_000
    fewest_chains: int = 8
    most_chains: int = 100
    slow_chains: int = 4
    #: Split HMC's warm-up is short and its draws are many, so fewer chains each run longer.
    split_elements: int = 600_000
    most_split_chains: int = 40
    #: Effective draws that chains aim at, for each that is kept: HMC's, and the others'.
    hmc_surplus: float = 0.75
    surplus: float = 0.35
    nuts_surplus: float = 0.3
    #: For each draw that is kept: NUTS's usual iterations, and as many of the model's gradients
    #: as take the time that split HMC usually does.
    usual_iterations: float = 2.0
    usual_split_gradients: float = 25.0


@dataclass(frozen=True)
class Grouping:
    #: A site with this many coordinates is one of groups, and the others are hyperparameters.
    fewest: int = 20
    #: Each of those costs a gradient in every window of warm-up, and each colour a run in a sweep.
    most_hyper: int = 30
    most_colours: int = 8
    #: With this many coordinates, it goes before a conditional copula, whose weights would fail.
    long_field: int = 2000
    #: Sweeps for each draw that is kept, beyond which NUTS is the better hope; and its share.
    most_sweeps: float = 3.0
    share: float = 0.2
    #: The same with tables of the margins, which have no such fallback; and their usual runs.
    most_tabulated_sweeps: float = 50.0
    usual_tabulated_runs: float = 200.0
    #: Chains that must grow by this factor after their first block let other strategies go first.
    slow: float = 5.0
    #: Its chains hold this many numbers, within what R̂ needs and what warm-up can afford.
    elements: int = 20_000
    fewest_chains: int = 4
    most_chains: int = 16


PLANNING, WEIGHING, SAMPLING, GROUPS = Planning(), Weighing(), Sampling(), Grouping()
