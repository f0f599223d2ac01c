"""Compiling forms where jobs share a cache, were killed while compiling, or cannot write."""

import fcntl
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any, TextIO, TypeVar

import cffi
import dolfinx.jit

from dnaspde.core.kernels.build import scratch_folder
from dnaspde.core.kernels.cache import cache_home, is_whole
from dnaspde.core.parallel.collectives import Comm

# Seconds to wait for another job's compiler, on a file system where files cannot be locked.
COMPILE_TIMEOUT = 600
# Seconds to wait for a form in a read-only cache, where it either is already or never will be.
READ_ONLY_TIMEOUT = 1

Compiled = TypeVar("Compiled")
JitOptions = dict[str, Any]


def compile_cached(comm: Comm, make: Callable[[JitOptions], Compiled]) -> Compiled:
    """Compile in a folder of DOLFINx's cache, or in a temporary one if that is not writable.

    Collective.

    Args:
        comm: The ranks that compile together.
        make: Compiles a form or an expression with the `jit_options` that it is passed. It may be
            called twice.

    Returns:
        What `make` returns.

    Raises:
        RuntimeError: The compiler failed, or there is none.
    """
    try:
        return _compile(comm, make)
    except (cffi.VerificationError, RuntimeError) as error:  # the latter on several ranks
        raise RuntimeError(
            f"DOLFINx could not compile a form ({error!s:.100}…). It needs a C compiler and "
            "Python's headers; on Debian: apt-get install gcc libc6-dev python3-dev"
        ) from error


def _compile(comm: Comm, make: Callable[[JitOptions], Compiled]) -> Compiled:
    folder = _cache_folder()
    # DOLFINx compiles on rank 0, so that rank holds the lock for all.
    lock = _locked(folder) if comm.rank == 0 else nullcontext()
    with lock as writable:
        if comm.bcast(writable):
            return make({"cache_dir": folder, "timeout": COMPILE_TIMEOUT})
        if comm.bcast(comm.rank == 0 and not _damaged_forms(folder)):
            with suppress(OSError, RuntimeError):  # a cache that is read-only may have the form
                return make({"cache_dir": folder, "timeout": READ_ONLY_TIMEOUT})
    return make({"cache_dir": scratch_folder(), "timeout": COMPILE_TIMEOUT})


def _cache_folder() -> Path:
    folder = Path(dolfinx.jit.get_options()["cache_dir"])
    # DOLFINx takes even an empty or relative XDG_CACHE_HOME for a folder.
    if not folder.is_absolute() and folder.parent == Path(os.environ.get("XDG_CACHE_HOME", "/")):
        try:
            folder = cache_home() / folder.name
        except FileNotFoundError:
            return scratch_folder()
    return folder / "dnaspde"


@contextmanager
def _locked(folder: Path) -> Iterator[bool]:
    """Lock the folder, and yield whether it is writable. A job that is killed frees the lock."""
    lock_file = _open_lock_file(folder)
    if lock_file is None:
        yield False
        return
    with lock_file:
        with suppress(OSError):  # some file systems have no locks
            fcntl.flock(lock_file, fcntl.LOCK_EX)
            _remove_unfinished_sources(folder)
        with suppress(OSError):  # the files may be another user's
            _remove_damaged_forms(folder)
        yield True


def _open_lock_file(folder: Path) -> TextIO | None:
    """The folder's lock file, or None if no new file can be made in the folder."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        return (folder / "lock").open("a")
    except OSError:
        return None


def _remove_unfinished_sources(folder: Path) -> None:
    """Remove what a killed job left. FFCx would wait for it, as for the work of a living one."""
    for source in folder.glob("*.c"):
        if not source.with_suffix(".c.cached").exists():
            source.unlink()


@cache  # once for each process, since it opens every library
def _remove_damaged_forms(folder: Path) -> None:
    for name in _damaged_forms(folder):
        for file in folder.glob(f"{name}.*"):
            file.unlink(missing_ok=True)


def _damaged_forms(folder: Path) -> set[str]:
    """Return the names of the forms that FFCx has marked as ready, and could not load."""

    def names(files: Iterable[Path]) -> set[str]:
        return {file.name.partition(".")[0] for file in files}

    try:
        ready = names(folder.glob("*.c.cached"))  # first, as another job may be adding one
        sound = names(folder.glob("*.c")) & names(filter(is_whole, folder.glob("*.so")))
    except OSError:  # what cannot be read cannot be loaded either, which raises an error
        return set()
    return ready - sound
