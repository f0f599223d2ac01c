"""Compiling forms where jobs share a cache, were killed while compiling, or cannot write."""

import fcntl
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import cffi
import dolfinx.jit

from dnaspde.core.kernels.build import scratch_folder
from dnaspde.core.parallel.collectives import Comm

PATIENCE = 600  # seconds to wait for another job's compiler, where files cannot be locked


def compile_cached(comm: Comm, make: Callable[[dict[str, Any]], Any]) -> Any:
    """`make(jit_options)`, in a folder of DOLFINx's cache, or else in a temporary one."""
    try:
        return _in_cache(comm, make)
    except (cffi.VerificationError, RuntimeError) as error:  # the latter on several ranks
        raise RuntimeError(
            f"DOLFINx could not compile a form ({error!s:.100}…). It needs a C compiler and "
            "Python's headers; on Debian: apt-get install gcc libc6-dev python3-dev"
        ) from error


def _in_cache(comm: Comm, make: Callable[[dict[str, Any]], Any]) -> Any:
    folder = Path(dolfinx.jit.get_options()["cache_dir"]) / "dnaspde"
    with _locked(folder) if comm.rank == 0 else nullcontext() as writable:
        if comm.bcast(writable):
            return make({"cache_dir": folder, "timeout": PATIENCE})
        with suppress(OSError, RuntimeError):  # a cache that is read-only may have the form
            return make({"cache_dir": folder, "timeout": 1})
    return make({"cache_dir": scratch_folder(), "timeout": PATIENCE})


@contextmanager
def _locked(folder: Path) -> Iterator[bool]:
    """Yields whether the folder can be written to. The lock ends when its holder does."""
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            lock = stack.enter_context((folder / "lock").open("a"))
        except OSError:
            lock = None
        with suppress(OSError):
            if lock:
                fcntl.flock(lock, fcntl.LOCK_EX)
                # FFCx would take what a killed job left for the work of a living one.
                for source in folder.glob("*.c"):
                    if not source.with_suffix(".c.cached").exists():
                        source.unlink()
        yield lock is not None
