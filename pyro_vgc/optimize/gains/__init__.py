"""Gains on an optimiser's steps, so that training is about as fast from any start and at any rate.

Adam moves every parameter by about its learning rate. Before the next step, that move is multiplied
by a gain, which grows while the parameter keeps its direction and falls when it turns, as in Rprop
(Riedmiller and Braun, 1993) and delta-bar-delta (Jacobs, 1988). The Gaussian's units also follow
its scales, so that gradients stay whitened. Only the moves are read, so any optimiser that takes
one step for each gradient serves, and copies of a family that take the same steps stay the same.

Nothing here waits for a device other than the CPU: a choice is made by multiplying with 0 or 1.
"""

from .kinds import SiteShape
from .module import Gains

__all__ = ["Gains", "SiteShape"]
