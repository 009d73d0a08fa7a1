"""The only code that reads Pyro's messages: a model's sites, its batched log joint, its start."""
