"""Nested Laplace approximation of a sparse latent field given its hyperparameters, as in INLA."""
