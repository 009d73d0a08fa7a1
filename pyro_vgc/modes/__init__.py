"""The search for a posterior's modes, their symmetries, and its partition among them."""
