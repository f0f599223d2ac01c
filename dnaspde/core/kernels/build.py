"""The one way to compile and call the C files in this folder.

A library is compiled for the processor that runs it. Its name in the cache holds a checksum of the
source and of the processor's features, so unlike nodes can share a cache. Every kernel has a slower
stand-in for where there is no compiler, and its caller chooses between them.
"""

import atexit
import ctypes
import fcntl
import hashlib
import logging
import os
import platform
import re
import shlex
import shutil
import subprocess
import tempfile
import threading
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.core.kernels.cache import cache_home, is_whole

SOURCES = Path(__file__).parent
FLAGS = ("-O3", "-shared", "-fPIC", "-fno-math-errno", "-fno-trapping-math")
CACHE_LINE = 64  # bytes

log = logging.getLogger("dnaspde")


class Kernel:
    """A loaded library. Its functions take int64_t, double and pointers, and return nothing."""

    def __init__(self, path: Path) -> None:
        self._library = ctypes.CDLL(str(path))

    def call(self, function: str, *arguments: Array | int | float | None) -> None:
        """Call a function. Arrays must be contiguous, and of the type that it declares."""
        getattr(self._library, function)(*map(_as_c_argument, arguments))


def _as_c_argument(
    argument: Array | int | float | None,
) -> ctypes.c_void_p | ctypes.c_double | ctypes.c_int64:
    if argument is None:
        return ctypes.c_void_p()
    if isinstance(argument, np.ndarray):
        assert argument.flags.c_contiguous
        return ctypes.c_void_p(argument.ctypes.data)
    if isinstance(argument, float):
        return ctypes.c_double(argument)
    return ctypes.c_int64(argument)


def aligned_empty(size: int) -> Array:
    """An array of doubles that starts on a cache line, so that no vector straddles two."""
    memory = np.empty(size + CACHE_LINE // 8)
    start = -memory.ctypes.data % CACHE_LINE // 8
    return memory[start : start + size]


@cache
def load_kernel(name: str, **macros: int) -> Kernel | None:
    """The library of `name`.c, compiled with these macros; None if that cannot be done."""
    source = SOURCES / f"{name}.c"
    flags = [*FLAGS, *(f"-D{macro}={value}" for macro, value in macros.items())]
    texts = [path.read_text() for path in (source, *sorted(SOURCES.glob("*.h")))]
    identity = "\n".join([*texts, *flags, platform.machine(), _processor_features()])
    file_name = f"{name}-{hashlib.sha256(identity.encode()).hexdigest()[:16]}.so"
    for find_folder in (_cache_folder, scratch_folder):
        try:
            library = find_folder() / file_name
            if not is_whole(library):
                _compile_once(source, flags, library)
            return Kernel(library)
        except subprocess.CalledProcessError as error:
            log.info("could not compile %s: %s", source.name, error.stderr)
            return None
        except OSError as error:  # there is no compiler, or this folder cannot be used
            log.info("could not build %s: %s", source.name, error)
    return None


@cache
def scratch_folder() -> Path:
    """A folder that goes with this process. Each has its own, as ranks may not share a disk."""
    folder = tempfile.mkdtemp(prefix="dnaspde-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _cache_folder() -> Path:
    return cache_home() / "dnaspde-kernels"


@cache
def _processor_features() -> str:
    """The instruction sets that Linux lists for the processor; elsewhere, nothing."""
    with suppress(OSError), open("/proc/cpuinfo") as listing:
        for line in listing:
            if re.match(r"(flags|Features)\s*:", line):
                return line
    return ""


def _compile_once(source: Path, flags: Sequence[str], library: Path) -> None:
    """Of processes that arrive together one compiles, where the file system has locks."""
    library.parent.mkdir(parents=True, exist_ok=True)
    with (library.parent / "lock").open("a") as lock:
        with suppress(OSError):
            fcntl.flock(lock, fcntl.LOCK_EX)
        if is_whole(library):
            return
        draft = library.with_suffix(f".{platform.node()}-{threading.get_native_id()}")
        try:
            draft.touch()  # a folder that is read-only then fails here, and not in the compiler
            _compile(source, flags, draft)
            with draft.open("rb") as written:
                os.fsync(written.fileno())
            draft.replace(library)
        finally:
            draft.unlink(missing_ok=True)


def _compile(source: Path, flags: Sequence[str], output: Path) -> None:
    compiler = shlex.split(os.environ.get("CC") or "cc")
    command = [*compiler, *flags, str(source), "-o", str(output), "-lm"]
    # Tuning is safe only where the library's name tells the processors apart.
    if _processor_features():
        tuned = subprocess.run([*command, "-march=native"], capture_output=True)
        if tuned.returncode == 0:
            return
    subprocess.run(command, check=True, capture_output=True, text=True)
