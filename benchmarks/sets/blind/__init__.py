"""Forty posteriors with exact reference draws, written without sight of the library.

The models call Pyro directly, and hold their own data.
"""

from . import hierarchical, labels, margins, ordinary, periodic, signs, supports, unequal

PROBLEMS = {
    solve.__name__: solve
    for theme in (signs, labels, unequal, periodic, hierarchical, margins, supports, ordinary)
    for solve in theme.SOLVERS
}
