"""A log density of a batch of points, its derivatives, and the budget that evaluating it spends."""
