"""Algorithms that need only a batched log density: mode search, L-BFGS, the fixed-draw ELBO."""
