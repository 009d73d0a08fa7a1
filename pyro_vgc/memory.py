"""How many numbers are held at one time."""

import math
import os
from contextlib import suppress
from pathlib import Path

# In a loop whose tensors should stay in the processor's cache.
CACHE_ELEMENTS = 2**18
# In any other loop over chunks.
CHUNK_ELEMENTS = 2**21
# Of draws that are kept: 256 MiB in float64.
MAX_KEPT_ELEMENTS = 2**25
# In bytes.
_ALWAYS_FITS = 2**28


class TooLarge(MemoryError, ValueError):
    """Raised before the memory is asked for, which could end the process."""


def check_room(size: float, what: str, remedy: str) -> None:
    """`size` is in bytes."""
    if size > _ALWAYS_FITS and size > (room := _free_memory()):
        raise TooLarge(
            f"{what} would take {size / 2**30:,.1f} GiB, and {room / 2**30:,.1f} GiB of memory "
            f"are free. {remedy}."
        )


def _free_memory() -> float:
    """The least that the machine and any container say. Infinite if neither does."""
    found = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        found.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, IndexError):
        found.append(
            1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0])
        )
    with suppress(OSError, ValueError):
        found.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(found)
