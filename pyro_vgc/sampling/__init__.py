"""Importance weights, MCMC and their checks: of a batched log density and a map from noise."""
