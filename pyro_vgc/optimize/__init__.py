"""Optimisers of a density or of the ELBO: Newton's method, L-BFGS, natural gradients, Rprop."""
