"""The variational family in pure torch: Bernstein margins joined by a Gaussian copula."""
