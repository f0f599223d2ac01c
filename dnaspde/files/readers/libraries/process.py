"""Running a reader in another process. Run as a program, this module is that process."""

import os
import pickle
import resource
import signal
import subprocess
import sys
from importlib import import_module
from pathlib import Path
from typing import Any

import dnaspde
from dnaspde.core.machine import memory
from dnaspde.files.readers.parsing import decode_text
from dnaspde.files.readers.sizes import CONVERT_IT

# What a reader may use, beyond which the file is taken to announce far more than it holds. Both
# are generous: a compressed structured grid is thousands of times smaller than its cells.
BASE_SECONDS = 15
SECONDS_PER_BYTE = 1e-5
BASE_BYTES = 2**31
BYTES_PER_BYTE = 5000

RESULT_FILE = "result.pickle"
READERS = "dnaspde.files.readers.libraries"

# By these an MPI build of a library would take the process for a rank of the job that started it.
LAUNCHER_PREFIXES = ("PMI_", "PMIX_", "OMPI_", "SLURM_STEP")


class MissingLibrary(ValueError):
    """A library that would read the file is not installed. The message says how to get it."""


def run_reader(
    library: str, path: Path, folder: Path, size: float, package: str = READERS, **options: object
) -> Any:  # noqa: ANN401  (whatever the module's `read` returns)
    """Let one library read a file.

    Args:
        library: What follows `by_` in the name of its module.
        path: The file.
        folder: An empty scratch folder.
        size: The bytes that it may have to read, or infinity for no limit on the time.
        package: Where that module is.
        **options: For the reader.

    Raises:
        ValueError: It could not. The message continues "Cannot read PATH: ".
    """
    seconds = BASE_SECONDS + SECONDS_PER_BYTE * size
    data_bytes = max(BASE_BYTES, min(BASE_BYTES + BYTES_PER_BYTE * size, memory()))
    module = f"{package}.by_{library}"
    request = pickle.dumps((module, path.absolute(), folder, seconds, data_bytes, options))
    package_root = str(Path(dnaspde.__file__).parents[1])
    # -P keeps the user's folder off the path, and the package goes last so that it hides nothing.
    start = f"import sys; sys.path.append({package_root!r}); import {__name__} as p; p.serve()"
    process = subprocess.run(
        [sys.executable, "-P", "-c", start],
        input=request,
        capture_output=True,
        env=_environment(),
    )
    if process.returncode == 0 and (folder / RESULT_FILE).exists():
        result = pickle.loads((folder / RESULT_FILE).read_bytes())
        if isinstance(result, ValueError):
            raise result
        return result
    if process.returncode == -signal.SIGXCPU:
        raise ValueError(f"{library} was still reading it after {seconds:.0f} s. Is it cut short?")
    last_words = "".join(decode_text(process.stderr).strip().splitlines()[-1:])
    raise ValueError(f"{library} ended before it had a mesh. {last_words:.200}".strip())


def _environment() -> dict[str, str]:
    """For one thread outside any MPI job. netCDF4 and h5py may import mpi4py, and need no MPI."""
    kept = {k: v for k, v in os.environ.items() if not k.startswith(LAUNCHER_PREFIXES)}
    return kept | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MPI4PY_RC_INITIALIZE": "0"}


def serve() -> None:
    """Do what the request on standard input asks, and leave the result or the error in a file."""
    module, path, folder, seconds, data_bytes, options = pickle.load(sys.stdin.buffer)
    _lower_limit(resource.RLIMIT_CORE, 0)
    _lower_limit(resource.RLIMIT_CPU, seconds)
    _lower_limit(resource.RLIMIT_DATA, data_bytes)
    try:
        result = import_module(module).read(path, folder, **options)
    except MemoryError:
        result = ValueError(
            f"it would not fit in memory, or announces far more than it holds. {CONVERT_IT}"
        )
    except MissingLibrary as error:
        result = error
    except ValueError as error:
        result = ValueError(" ".join(str(error).split()))
    except Exception as error:  # the libraries let every kind through
        cause = " ".join(f"{type(error).__name__} {error}".split())
        result = ValueError(f"it is cut short, or is no valid {path.suffix} mesh ({cause:.160}).")
    with (folder / RESULT_FILE).open("wb") as file:
        pickle.dump(result, file, protocol=5)


def _lower_limit(kind: int, value: float) -> None:
    soft, hard = resource.getrlimit(kind)
    if value < (float("inf") if soft == resource.RLIM_INFINITY else soft):
        resource.setrlimit(kind, (int(value), hard))
