"""Programs of the kinds that Pyro's users train under SVI, raced against `AutoNormal`."""
