"""The thresholds of the gains."""

from typing import NamedTuple


class Settings(NamedTuple):
    # Gains are reviewed after this many steps, and this many visits to each subsampled row.
    window: int = 24
    visits: float = 1.5
    # A late gain would undamp the means, so theirs is applied after every step, or this many times
    # between a row's visits. The others' is applied this much more seldom, which saves time.
    often: int = 10
    seldom: int = 4

    # The learning rate that the gains suit. Steps at a higher one are cut down to it; at a lower
    # one, gains from afar start up to `most_boost` times as high.
    rate: float = 0.0201
    most_boost: float = 20.0
    # From afar, a short run needs its high rate: the cut starts at this, and this share of the
    # difference goes with each window.
    first_rate: float = 0.04
    cooling: float = 0.2
    # Longer steps come from no rate of Adam's, and are left to be reported as a divergence.
    most_rate: float = 1.0
    # A part of up to this size that starts near its place bears this rate.
    hardy_size: int = 64
    hardy_rate: float = 0.1
    # Adam's mean step is between these shares of its rate, which is taken to fall no faster than
    # by this factor in a window, so that a schedule keeps its shape.
    step_shares: tuple[float, float] = (1 / 6, 2.0)
    rate_decay: float = 0.8

    # A scale that has kept its direction for long may have this many times more than the usual
    # gain, times this power of its trend. Any other's would only add noise.
    release: float = 10.0
    release_power: int = 8
    # If it grows, only while it is under this share of its reach: what holds a scale back is rare,
    # large gradients, which optimisers cut.
    narrow: float = 0.3
    # From afar, a margin's shape slows down once the rate times its mean's and scale's gains
    # passes this.
    haste: float = 0.5

    # From afar, a mean's first steps are this many learning rates times its reach.
    first_unit: float = 6.0
    # The power of a change of scale that a mean's gain undoes, so that its steps keep their length.
    length_kept: float = 0.75
    # A trust region: a gain adds to a mean's step at most these shares of its reach or its scale,
    # from nearby and from afar, or this many times its recent speed; and this to any other step.
    trusted_shares: tuple[float, float] = (0.002, 0.2)
    speed_up: float = 3.0
    trusted_other: float = 0.06
    # A mean that follows a moving optimum keeps its direction however much it jitters. So the share
    # from afar is halved after this many windows, and goes on falling to that of a rare row.
    half_age: float = 6.0
    # Momentum carries a row for up to this many steps on one gradient, and rows and shared latents
    # can then chase each other's noise along a ridge. So those steps share one trust region, and a
    # row's scales and shapes slow down if its visits are over `rare` steps apart.
    carried: float = 16.0
    rare: float = 8.0
    # Their gain is then at most this, since one visit's move must not take a scale past its place.
    most_rare: float = 2.0
    # A gain grows no further once a step of the whole rate would be this many unaged trust regions.
    wind_up: float = 9.0
    # Beyond this scale, a logarithmic coordinate's steps grow no longer, and its scale slows down.
    log_scale: float = 1.0

    # The weight of a window in the trend. The latest is left out, since momentum ties it to the
    # next: it only counts, with `turn_weight`, if the two disagree.
    memory: float = 0.3
    turn_weight: float = 0.5
    # A log gain follows its group's mean agreement with the trend, which is less noisy the larger
    # the group: with this weight for one entry, growing as this power of their number, up to this.
    group_weight: float = 0.7
    group_power: float = 0.3
    most_weight: float = 3.0
    most_change: float = 0.7
    # An entry's own agreement has this weight if its trend is strong.
    own_weight: float = 0.4
    # The agreement at which a gain holds: at first, and after `ageing` windows, so that a constant
    # learning rate too ends in short steps; and what is added for chance, in a group of one.
    neutral: tuple[float, float] = (-0.02, 0.05)
    ageing: int = 200
    chance: float = 0.15


SETTINGS = Settings()
