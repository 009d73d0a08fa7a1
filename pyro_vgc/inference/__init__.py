"""`fit` and `check`. Start at `loop.py`, and at `strategies/plan.py` for the order of attempts."""
