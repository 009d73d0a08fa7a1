"""Benchmarks on hierarchies, time series and maps, in float64 and with default options."""
