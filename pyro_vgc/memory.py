"""How many numbers are held at one time."""

# In a loop whose tensors should stay in the processor's cache.
CACHE_ELEMENTS = 2**18
# In any other loop over chunks.
CHUNK_ELEMENTS = 2**21
# Of draws that are kept: 256 MiB in float64.
MAX_KEPT_ELEMENTS = 2**25
