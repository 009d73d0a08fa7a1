"""A tape as machine code, for one point at a time.

Each operation on a tape costs microseconds however small its tensors are, and chains make millions
of gradients in turn. So where there is a C compiler, the tape's operations are lowered to
statements, fused into loops and compiled. Everything works without this, only more slowly.
"""
