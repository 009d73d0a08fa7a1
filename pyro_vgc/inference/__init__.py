"""Inference beyond plain SVI: `fit` with its checks and corrections, and the paper's tools."""
