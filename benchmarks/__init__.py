"""Benchmarks. From the top of the checkout, see `python -m benchmarks --help`."""
