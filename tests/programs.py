"""Running the command line and Python programs as a user would."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
MESHES = ROOT / "meshes"
# What Open MPI's launcher adds to a job that fails.
LAUNCHER = re.compile(r"^-{70,}\n(?s:.*?)^-{70,}\n|^\[[\w.-]+:\d+\] PMIX .*\n", re.MULTILINE)
STAGE = re.compile(r"^setting up, \d+ s: .*\n", re.MULTILINE)


def python_command(*arguments, ranks=1):
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, arguments)]


def environment(**changes):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    # With three ranks on two cores, Open MPI would refuse, and MPICH's waiting ranks would spin.
    crowded = {
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "100",
    }
    return {**os.environ, "PATH": path, **crowded, "DNASPDE_TRACEBACK": "", **changes}


def python(*arguments, ranks=1, cwd=None, timeout=120, code=0, **variables):
    with subprocess.Popen(
        python_command(*arguments, ranks=ranks),
        cwd=cwd,
        env=environment(**variables),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            process.out, process.err = process.communicate(timeout=timeout)
        finally:
            process.terminate()  # unlike a kill, mpirun passes this on to its ranks
    assert process.returncode == code, process.out[-3000:] + process.err[-6000:]
    # On a busy machine any set-up may be slow enough to show its stages.
    process.err = LAUNCHER.sub("", STAGE.sub("", process.err))
    return process


def dnaspde(line, **options):
    return python("-m", "dnaspde", *shlex.split(line), **options)
