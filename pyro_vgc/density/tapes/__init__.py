"""Recording the tensor operations of a call, to replay them without the Python around them.

On a small model three quarters of a gradient's time goes to Pyro's handlers, `vmap` and autograd.
torch's own tracers take seconds to import and run, which is longer than most whole fits.
"""
