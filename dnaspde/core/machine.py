"""What the machine and the job's launcher allow, known before MPI has started.

This module imports only the standard library: `limit_threads` has to run before BLAS loads, and
`stacks/mpi_first.py` runs this file without the package.
"""

import ctypes
import math
import os
import re
import resource
import sys
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path

# The environment variables of Open MPI, MPICH and Slurm, in this order.
JOB_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
LOCAL_SIZE_VARIABLES = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS")
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")

# Where MPICH looks for the choice of its transport between hosts.
TRANSPORT_VARIABLES = ("MPIR_CVAR_CH4_NETMOD", "MPIR_PARAM_CH4_NETMOD", "MPICH_CH4_NETMOD")
MPICH_SETTINGS_FILE = Path("/etc/mpich.conf")

CGROUP_ROOT = Path("/sys/fs/cgroup")
CGROUP_LIMIT_FILES = ("memory.max", "memory.limit_in_bytes")  # of cgroups v2 and v1
RESET_PEAK_MEMORY = "5"  # the command for /proc/self/clear_refs; see the manual page proc(5)

KIB = 2**10
MIB = 2**20
GIB = 2**30
ALWAYS_FITS = 2**26  # bytes; up to here it is not worth reading the limits from their files


class TooLarge(ValueError, MemoryError):
    """A problem that is refused because it would not fit in memory."""


def _count_from_environment(variables: tuple[str, ...], default: int = 1) -> int:
    """Return the number in the first of these variables that holds one."""
    for variable in variables:
        value = os.environ.get(variable, "")
        if value.isdigit():
            return int(value)
    return default


def launched_ranks() -> int:
    """Return how many processes mpirun or srun says that it started, or 1 without a launcher."""
    return _count_from_environment(JOB_SIZE_VARIABLES)


def is_launched_by_srun() -> bool:
    """Tell whether this process is a task of a Slurm step, and not a rank that mpirun started."""
    by_mpirun = any(variable in os.environ for variable in LOCAL_SIZE_VARIABLES)
    return "SLURM_STEP_NUM_TASKS" in os.environ and not by_mpirun


def ranks_on_machine() -> int:
    """Return how many of the launcher's processes share this machine."""
    if not is_launched_by_srun():
        return _count_from_environment(LOCAL_SIZE_VARIABLES)
    # "32(x2),16" stands for 32 tasks on each of two nodes, and 16 on a third.
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    by_node = [int(tasks) for tasks, nodes in runs for _ in range(int(nodes or 1))]
    node = _count_from_environment(("SLURM_NODEID",), default=0)
    if node < len(by_node):
        return by_node[node]
    return math.ceil(launched_ranks() / _count_from_environment(("SLURM_STEP_NUM_NODES",)))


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


def choose_transport() -> None:
    """Have the MPICH wheel use libfabric between hosts, unless a transport has been chosen.

    It is too late for that once MPI has started.
    """
    mpi = sys.modules.get("mpi4py.MPI")
    if has_faulty_transport() and not (mpi and mpi.Is_initialized()):
        os.environ[TRANSPORT_VARIABLES[0]] = "ofi"


def has_faulty_transport() -> bool:
    """Tell whether the job spans hosts with the MPICH wheel, and its transport is the default.

    That is UCX, with which MPICH 5.0 never completes a receive from any source if the message came
    early from another host. PETSc and MUMPS then hang.
    """
    spans_hosts = launched_ranks() > ranks_on_machine()
    return spans_hosts and not _is_transport_chosen() and _loads_mpich_wheel()


def _is_transport_chosen() -> bool:
    if any(os.environ.get(variable) for variable in TRANSPORT_VARIABLES):
        return True
    with suppress(OSError):
        settings = MPICH_SETTINGS_FILE.read_text(errors="replace")
        return bool(re.search(r"^\s*\w+_CH4_NETMOD\b", settings, re.MULTILINE))
    return False


def _loads_mpich_wheel() -> bool:
    """Whether mpi4py takes its MPI from the package `mpich`, and not from the system or conda."""
    from importlib import metadata  # slow to import, and needed only between hosts

    try:
        of_mpich, of_mpi4py = (metadata.files(name) or [] for name in ("mpich", "mpi4py"))
    except metadata.PackageNotFoundError:
        return False
    # An mpi4py that was built from source is bound to the MPI that it was built with.
    finds_its_mpi = any(file.name.startswith("MPI.mpich.") for file in of_mpi4py)
    libraries = [Path(file.locate()).resolve() for file in of_mpich if file.match("libmpi.so*")]
    if not (finds_its_mpi and libraries) or "libmpi" in os.environ.get("LD_PRELOAD", ""):
        return False
    named = os.environ.get("MPI4PY_LIBMPI", "").partition(os.pathsep)[0]
    return not named or Path(named).resolve() in (libraries[0].parent, *libraries)


def usable_threads() -> int:
    """Return how many threads this process may keep busy, without taking another rank's cores."""
    installed = _installed_cores()
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else installed
    ranks = ranks_on_machine()
    share = min(installed, _cgroup_cores()) / ranks
    # For nested OpenMP the variable is a list, whose first number counts.
    chosen = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    default = 1 if launched_ranks() > 1 else allowed
    wanted = int(chosen) if chosen.isdigit() else default
    return max(1, int(min(wanted, allowed, share)))


@cache
def _installed_cores() -> int:
    return os.cpu_count() or 1


@cache
def _cgroup_cores() -> float:
    """Return the cores' worth of time that a container or a scheduler allows this process."""
    cores = math.inf
    for folder in _cgroup_folders("cpu"):
        version_2 = folder / "cpu.max"
        quota = min(_read_number(version_2, r"^(\d+) "), _read_number(folder / "cpu.cfs_quota_us"))
        period = min(_read_number(version_2, r" (\d+)"), _read_number(folder / "cpu.cfs_period_us"))
        if quota < math.inf:
            cores = min(cores, quota / period)
    return cores


def _read_number(path: Path, pattern: str = r"^(\d+)$") -> float:
    """Return the number in the pattern's group, or infinity if there is no such file or line."""
    try:
        text = path.read_text()
    except OSError:
        return math.inf
    match = re.search(pattern, text, re.MULTILINE)
    return int(match[1]) if match else math.inf


def _cgroup_folders(controller: str) -> list[Path]:
    """Return the folders of this process's control group, and of those above it."""
    membership = Path("/proc/self/cgroup")
    if not membership.exists():
        return []
    folders = []
    for line in membership.read_text().splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):  # cgroups v2 names none
            groups = (Path(name), *Path(name).parents)
            folders += [CGROUP_ROOT / controllers / str(group).lstrip("/") for group in groups]
    return folders


def _cgroup_limits() -> list[float]:
    """Return the memory limits that a container or a scheduler has set on this process."""
    folders = _cgroup_folders("memory")
    return [_read_number(folder / file) for folder in folders for file in CGROUP_LIMIT_FILES]


def _slurm_limit() -> float:
    """Return the bytes that a job has on this node, which not every Slurm enforces by cgroups."""
    per_node = _count_from_environment(("SLURM_MEM_PER_NODE",), default=0)
    per_cpu = _count_from_environment(("SLURM_MEM_PER_CPU",), default=0)
    cpus = _count_from_environment(("SLURM_CPUS_ON_NODE",), default=0)
    return MIB * (per_node or per_cpu * cpus) or math.inf  # 0 asks for all there is


def memory() -> float:
    """Return the bytes that this process may use: its share of the machine's, or a lower limit."""
    installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    share = min([installed, _slurm_limit(), *_cgroup_limits()]) / ranks_on_machine()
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


def release_freed_memory() -> None:
    """Hand back to the system what glibc keeps of freed arrays. Elsewhere it does nothing."""
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)


class PeakMemory:
    """Measures how far this process's resident memory rises after the object is made.

    Only Linux can reset the high-water mark. Elsewhere an earlier, higher peak hides the rise.
    """

    def __init__(self) -> None:
        release_freed_memory()  # it could otherwise be reused unnoticed
        with suppress(OSError):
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
