"""What the machine and the job's launcher allow, known before MPI has started."""

import ctypes
import math
import os
import re
import resource
import sys
from contextlib import suppress
from importlib import import_module
from pathlib import Path


class TooLarge(ValueError, MemoryError):
    """A problem that is refused because it would not fit in memory."""


def _first(*names: str) -> int:
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdigit()), 1)


def launched_ranks() -> int:
    """How many processes mpirun or srun says that it started."""
    return _first("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")


def limit_threads() -> None:
    """One thread a rank, unless the user has chosen. The threads of BLAS wait by spinning, and
    beside another rank's they can slow a job twentyfold."""
    chosen = any(f"{name}_NUM_THREADS" in os.environ for name in ("OMP", "OPENBLAS", "MKL"))
    if launched_ranks() > 1 and not chosen:
        os.environ["OMP_NUM_THREADS"] = "1"  # libraries read this when they load
        if "numpy" in sys.modules:
            with suppress(ImportError):
                import_module("threadpoolctl").threadpool_limits(1)


def _number(path: Path, pattern: str = r"^(\d+)$") -> float:
    try:
        found = re.search(pattern, path.read_text(), re.MULTILINE)
    except OSError:
        found = None
    return int(found[1]) if found else math.inf


def _group_limits() -> list[float]:
    """The memory limits that a container or a scheduler has set on this process's cgroups."""
    root, limits = Path("/sys/fs/cgroup"), []
    listing = Path("/proc/self/cgroup")
    for line in listing.read_text().splitlines() if listing.exists() else ():
        _, controllers, name = line.split(":", 2)
        for group in (Path(name), *Path(name).parents) if controllers in ("", "memory") else ():
            folder = root / controllers / str(group).lstrip("/")
            limits += [_number(folder / file) for file in ("memory.max", "memory.limit_in_bytes")]
    return limits


def memory() -> float:
    """The bytes that this process may use: its share of the machine's, or a lower limit."""
    installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    neighbours = _first("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "SLURM_NTASKS_PER_NODE")
    own = resource.getrlimit(resource.RLIMIT_AS)[0]
    shared = min([installed, *_group_limits()]) / neighbours
    return shared if own == resource.RLIM_INFINITY else min(shared, own)


def require_memory(needed: float, what: str, remedy: str) -> None:
    if needed > 2**26 and needed > (there := memory()):
        raise TooLarge(
            f"{what} would need about {needed / 2**30:.3g} GiB of memory in one process, and there "
            f"are {there / 2**30:.3g} GiB for it. {remedy}"
        )


class PeakMemory:
    """The most that this process has held since now, beyond what it holds now, in bytes."""

    def __init__(self) -> None:
        with suppress(AttributeError, OSError):  # elsewhere than on Linux, earlier peaks count too
            ctypes.CDLL(None).malloc_trim(0)
            Path("/proc/self/clear_refs").write_text("5")
        self._before = self._highest()

    def peak(self) -> float:
        return self._highest() - self._before

    @staticmethod
    def _highest() -> float:
        if (kilobytes := _number(Path("/proc/self/status"), r"^VmHWM:\s*(\d+)")) < math.inf:
            return 1024 * kilobytes
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # macOS counts bytes
