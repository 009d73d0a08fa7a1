"""Compiling C with the system's compiler, which is `CC` if that is set. Nothing is left on disk."""

import ctypes
import os
import platform
import shlex
import subprocess
from contextlib import suppress
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

from .statements import Unsupported

_PLAIN = "-O1 -shared -fPIC -w -fopenmp-simd -fno-math-errno -fno-trapping-math"
# GCC would move a call into the branch that uses it, and then leave the loop without vectors.
_GCC = f"{_PLAIN} -march=native -ftree-vectorize -fexpensive-optimizations -fno-tree-sink"
_X86 = f"{_GCC} -mprefer-vector-width=512 -DVECTOR_MATH -Wl,--no-undefined -lmvec"


def library_of(source: str) -> ctypes.CDLL:
    """By the fastest flags that this system takes."""
    return _library_of(source, os.environ.get("CC", "cc"))


def has_compiler() -> bool:
    return bool(_flags_for(os.environ.get("CC", "cc")))


def _library_of(source: str, compiler: str) -> ctypes.CDLL:
    for flags in _flags_for(compiler):
        with (
            suppress(OSError, subprocess.CalledProcessError),
            TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        ):
            (path := Path(folder, "density.c")).write_text(source)
            built = path.with_suffix(".so")
            command = [*shlex.split(compiler), path, "-o", built, *flags.split(), "-lm"]
            subprocess.run(command, check=True, capture_output=True, stdin=subprocess.DEVNULL)
            return ctypes.CDLL(str(built))
    raise Unsupported("no C compiler could build it")


@cache
def _flags_for(compiler: str) -> tuple[str, ...]:
    try:
        subprocess.run([*shlex.split(compiler), "--version"], check=True, capture_output=True)
    except (OSError, ValueError, subprocess.CalledProcessError):
        return ()
    has_vectors = platform.machine() == "x86_64" and platform.libc_ver()[0] == "glibc"
    return *[_X86] * has_vectors, _GCC, _PLAIN.replace("-O1", "-O2")
