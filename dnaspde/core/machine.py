"""What the machine and the job's launcher allow, known before MPI has started.

This module must not import NumPy: `limit_threads` has to run before BLAS loads.
"""

import ctypes
import math
import os
import re
import resource
import sys
from contextlib import suppress
from importlib import import_module
from pathlib import Path

# The environment variables of Open MPI, MPICH and Slurm, in this order.
JOB_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
LOCAL_SIZE_VARIABLES = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "SLURM_NTASKS_PER_NODE")
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")

CGROUP_ROOT = Path("/sys/fs/cgroup")
CGROUP_LIMIT_FILES = ("memory.max", "memory.limit_in_bytes")  # of cgroups v2 and v1
RESET_PEAK_MEMORY = "5"  # the command for /proc/self/clear_refs; see the manual page proc(5)

KIB = 2**10
GIB = 2**30
ALWAYS_FITS = 2**26  # bytes; up to here it is not worth reading the limits from their files


class TooLarge(ValueError, MemoryError):
    """A problem that is refused because it would not fit in memory."""


def _count_from_environment(variables: tuple[str, ...]) -> int:
    """Return the number in the first of these variables that holds one, or else 1."""
    for variable in variables:
        value = os.environ.get(variable, "")
        if value.isdigit():
            return int(value)
    return 1


def launched_ranks() -> int:
    """Return how many processes mpirun or srun says that it started, or 1 without a launcher."""
    return _count_from_environment(JOB_SIZE_VARIABLES)


def limit_threads() -> None:
    """Give each rank of a parallel job one thread, unless the user has chosen a number.

    The threads of BLAS wait by spinning, and beside another rank's they can slow a job twentyfold.
    """
    user_has_chosen = any(variable in os.environ for variable in THREAD_VARIABLES)
    if launched_ranks() <= 1 or user_has_chosen:
        return
    os.environ["OMP_NUM_THREADS"] = "1"  # libraries read this when they load
    if "numpy" in sys.modules:  # its BLAS has loaded already
        with suppress(ImportError):
            import_module("threadpoolctl").threadpool_limits(1)


def _read_number(path: Path, pattern: str = r"^(\d+)$") -> float:
    """Return the number in the pattern's group, or infinity if there is no such file or line."""
    try:
        text = path.read_text()
    except OSError:
        return math.inf
    match = re.search(pattern, text, re.MULTILINE)
    return int(match[1]) if match else math.inf


def _cgroup_limits() -> list[float]:
    """Return the memory limits that a container or a scheduler has set on this process."""
    membership = Path("/proc/self/cgroup")
    if not membership.exists():
        return []
    limits = []
    for line in membership.read_text().splitlines():
        _, controllers, name = line.split(":", 2)
        if controllers not in ("", "memory"):  # cgroups v2 names no controller
            continue
        for group in (Path(name), *Path(name).parents):
            folder = CGROUP_ROOT / controllers / str(group).lstrip("/")
            limits += [_read_number(folder / file) for file in CGROUP_LIMIT_FILES]
    return limits


def memory() -> float:
    """Return the bytes that this process may use: its share of the machine's, or a lower limit."""
    installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    ranks_on_machine = _count_from_environment(LOCAL_SIZE_VARIABLES)
    share = min([installed, *_cgroup_limits()]) / ranks_on_machine
    process_limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    if process_limit == resource.RLIM_INFINITY:
        return share
    return min(share, process_limit)


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse a task that would not fit in this process's memory.

    Args:
        needed: The bytes that it takes.
        what: The task, as the subject of the message's first sentence.
        remedy: A sentence that tells the user what to do.

    Raises:
        TooLarge: It needs more than `memory()`. Only this rank raises.
    """
    if needed <= ALWAYS_FITS:
        return
    available = memory()
    if needed > available:
        raise TooLarge(
            f"{what} would need about {needed / GIB:.3g} GiB of memory in one process, and there "
            f"are {available / GIB:.3g} GiB for it. {remedy}"
        )


class PeakMemory:
    """Measures how far this process's resident memory rises after the object is made.

    Only Linux can reset the high-water mark. Elsewhere an earlier, higher peak hides the rise.
    """

    def __init__(self) -> None:
        with suppress(AttributeError, OSError):
            ctypes.CDLL(None).malloc_trim(0)  # freed memory could otherwise be reused unnoticed
            Path("/proc/self/clear_refs").write_text(RESET_PEAK_MEMORY)
        self._baseline = _high_water_mark()

    def peak(self) -> float:
        """Return the greatest rise so far, in bytes."""
        return _high_water_mark() - self._baseline


def _high_water_mark() -> float:
    kibibytes = _read_number(Path("/proc/self/status"), r"^VmHWM:\s*(\d+)")
    if kibibytes < math.inf:
        return KIB * kibibytes
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # macOS counts bytes
