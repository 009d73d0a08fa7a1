"""The limits that draws must keep to, and the effort that the samplers make."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Limits:
    """Beyond any of these, draws are not reliable."""

    #: Vehtari et al.'s limit on PSIS's k̂, beyond which estimates converge too slowly to use.
    pareto_k: float = 0.7
    #: k̂ ignores scale, so it is waived if all weights are within this factor of their mean.
    flat_weight: float = 8.0
    #: The least share of effective draws. Below it, MCMC is the cheaper correction.
    efficiency: float = 0.08
    #: A variance that rests so much on one weighted draw has not been estimated.
    tail_share: float = 0.05
    #: For many short chains, whose R̂ exceeds 1 by about 1 / (effective draws each).
    r_hat: float = 1.05
    #: Fewer effective draws can miss the worst margin by 0.1 sd through noise alone.
    ess: int = 1000
    #: Divergences mark mass that the chains lack, and about this share moves no margin.
    divergent_share: float = 0.002
    #: Mass counts as missed where the posterior is this many times denser than the proposal.
    missed_ratio: float = 30.0
    #: A missed mode of mass m can move a margin by up to √m sd.
    missed_mode: float = 0.001
    #: Missing this much of a tail moves it by about 0.02 sd.
    missed_tail: float = 0.005
    #: A mode's share w that is off by δ moves a margin by about δ / √(w(1 − w)) sd.
    share_error: float = 0.03
    #: Failed draws count as impossible, which moves no margin much while they are this rare.
    failed_fraction: float = 0.02
    #: The share of draws beyond the trust region, where the density is only guessed.
    untrusted_fraction: float = 0.002
    #: Of uncorrected draws, in sd. With the draws' own noise, this comes to an error of 0.1.
    variational_gap: float = 0.08
    #: Rounding noise in nats. More shows in the weights and in the chains' acceptance.
    roughness: float = 0.2


@dataclass(frozen=True)
class Importance:
    #: Draws for a first look.
    first_batch: int = 2048
    #: One draw in this many is wide: enough to see the tails, at little cost in effective draws.
    wide_every: int = 8
    #: One large weight can spoil a first look, so only a lower share of effective draws ends it.
    hopeful_efficiency: float = 0.2
    #: With this share, PSIS fails for a few heavy draws that an adapted proposal can cover.
    near_miss: float = 0.55
    #: With this share the weights count as even: resampling repeats few draws.
    even_efficiency: float = 0.8


@dataclass(frozen=True)
class Mcmc:
    #: For each chain, warm-up included. Chains that need more are better left to NUTS.
    max_gradients: int = 8000
    max_leapfrogs: int = 96
    #: More chains are judged, since they find tails sooner. But R̂ and trace plots need long ones,
    #: so the draws come from only this many, if those have this share of effective ones.
    shown_chains: int = 40
    shown_efficiency: float = 0.75
    #: For that, HMC's chains run for at least this many iterations for each draw that is wanted.
    least_length: float = 0.04
    #: An error in energy that no stable trajectory comes near.
    divergent_energy: float = 100.0
    #: After divergences, steps shrink by this factor, at most `retries` times.
    retry_factor: float = 0.6
    retries: int = 3
    #: With fewer effective draws per iteration, trajectories are too short to beat a random walk.
    random_walk: float = 0.15
    #: States are thinned beyond this many for each draw that is wanted.
    states_per_draw: int = 8


@dataclass(frozen=True)
class NoUTurn:
    #: Of all chains, warm-up included: twice what NumPyro's deepest trees come to in 4,000 draws.
    #: A tape's gradients cost far more, so it gets fewer.
    max_gradients: int = 10_000_000
    max_taped_gradients: int = 2_000_000
    #: Of all chains. If 1 in 200 is not effective, the chains are more likely stuck than slow.
    max_draws: int = 200_000
    max_depth: int = 10
    #: A step is halved until it changes the energy by less than this, at most so many times.
    energy_error: float = 2.5
    most_halvings: int = 7
    #: What warm-up aims at. A step that is halved counts as refused.
    acceptance: float = 0.85
    #: After divergences, the steps are shortened up to this many times.
    retries: int = 2
    #: Compiled chains are long and few. On a tape they are many, since a batch costs as one does,
    #: but each costs some Python of its own.
    native_chains: int = 8
    most_chains: int = 40
    #: The fewest that share products of large matrices. More gain nothing, and each must warm up.
    matrix_chains: int = 16
    #: Iterations that each chain makes without waiting for the others.
    block: int = 25


LIMITS, IMPORTANCE, MCMC, NUTS = Limits(), Importance(), Mcmc(), NoUTurn()
