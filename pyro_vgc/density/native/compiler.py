"""Compiling C with the system's compiler, which is `CC` if that is set. Nothing is left on disk."""

import ctypes
import os
import platform
import shutil
import subprocess
import weakref
from contextlib import suppress
from importlib.resources import files
from pathlib import Path
from tempfile import TemporaryDirectory

from .statements import Unsupported

_PLAIN = "-O1 -shared -fPIC -w -fopenmp-simd -fno-math-errno -fno-trapping-math"
# GCC would move a call into the branch that uses it, and then leave the loop without vectors.
_GCC = f"{_PLAIN} -march=native -ftree-vectorize -fexpensive-optimizations -fno-tree-sink"
_X86 = f"{_GCC} -mprefer-vector-width=512 -DVECTOR_MATH -Wl,--no-undefined -lmvec"
# A compiler that takes longer has hung: the longest tapes take a tenth of this.
_MOST_SECONDS = 300


def _command() -> list[str]:
    return os.environ.get("CC", "").split() or ["cc"]


def has_compiler() -> bool:
    return os.name == "posix" and _command()[0] != "false" and bool(shutil.which(_command()[0]))


def library_of(source: str) -> ctypes.CDLL:
    """Of the source after `prelude.h`, by the fastest flags that this system takes.

    It is unloaded once nothing refers to it.
    """
    prelude = files(__package__).joinpath("prelude.h").read_text()
    has_vectors = platform.machine() == "x86_64" and platform.libc_ver()[0] == "glibc"
    for flags in (*[_X86] * has_vectors, _GCC, _PLAIN.replace("-O1", "-O2")):
        with (
            suppress(OSError, subprocess.CalledProcessError),
            TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        ):
            (path := Path(folder, "density.c")).write_text(prelude + source)
            built = path.with_suffix(".so")
            command = [*_command(), str(path), "-o", str(built), *flags.split(), "-lm"]
            subprocess.run(
                command, input=b"", capture_output=True, timeout=_MOST_SECONDS, check=True
            )
            library = ctypes.CDLL(str(built))
            handle = ctypes.c_void_p(library._handle)
            weakref.finalize(library, ctypes.CDLL(None).dlclose, handle).atexit = False
            return library
    raise Unsupported("the C compiler failed, or the temporary folder allows no programs")
