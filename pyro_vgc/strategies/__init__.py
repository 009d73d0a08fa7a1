"""The plan, and one module for each way to approximate a posterior.

A `Reading` is a model as it was read. A field is the latents besides the hyperparameters, as in
INLA. To weigh is to draw a `Pool` for importance sampling, whose weights are even if its relative
ESS is high. A table is a marginal density on a grid. An orbit is a mode with its relabellings.
"""
