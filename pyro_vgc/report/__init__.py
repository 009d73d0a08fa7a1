"""Showing a fit: the ArviZ export, the comparison with NUTS, and plots."""
