"""Leave-one-out and K-fold cross-validation of a result."""
