"""How hard the search for modes looks, and what counts as a mode."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Searching:
    #: First starts: the fewest that look both ways, those of a slow model, and the most.
    fewest_starts: int = 4
    slow_starts: int = 6
    most_starts: int = 18
    #: With this many ends to the first climbs there may well be more, which restarts seek.
    rugged: int = 4
    restarts: int = 384
    #: With this many, each start finds another of no mass, and scans serve better.
    countless: int = 8
    #: A mode matters within this many nats of the heaviest: 0.1%, with room for Laplace's error.
    matters: float = 9.0
    #: The search gives up after this many rounds, distinct modes, or modes with their relabellings.
    rounds: int = 6
    most_orbits: int = 24
    most_modes: int = 128
    #: With this many margins of two modes, their 2ⁿ joint modes are no job for components.
    many_splits: int = 3


SEARCH = Searching()
