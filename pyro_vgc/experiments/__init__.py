"""The paper's experiments as plain Pyro models, with their data and baselines."""
