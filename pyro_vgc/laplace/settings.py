"""The limits beyond which a nested Laplace approximation gives way."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Suitability:
    #: A shorter field leaves one copula no funnel that HMC cannot follow. Below the second, only
    #: the far tails gain, so neither a guide nor a costly model tries it.
    least_field: int = 3
    usual_field: int = 5
    #: The hyperparameters' own copula is dense, and their nodes grow as the square of their number.
    most_hyper: int = 60
    #: Beyond this variance of the log weights for each coordinate, a mode is no guide to the mass.
    max_misfit: float = 0.3
    #: Beyond this one, no Gaussian is: the field has funnels of its own.
    max_averaged_misfit: float = 1.5
    #: Entries of the Cholesky factor: this many cost only seconds, and these a run of the model.
    free_links: int = 2**18
    links_per_element: int = 10


SUITS = Suitability()
