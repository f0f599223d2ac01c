"""The dnaspde command.

It must start, and serve grids, without DOLFINx or mpi4py. So the modules here import those, and
everything that needs them, only inside the functions that use them.
"""

import os
import sys

from dnaspde.cli.commands import commands
from dnaspde.cli.errors import run_command


def main() -> None:
    """Run the command that `sys.argv` names, and exit with its code."""
    # PETSc would report a closed pipe, or a scheduler's SIGTERM during set-up, as a crash.
    os.environ["PETSC_OPTIONS"] = f"-no_signal_handler {os.environ.get('PETSC_OPTIONS', '')}"
    # Matplotlib would take a relative one for a folder, which the XDG specification rules out.
    if not os.path.isabs(os.path.expanduser(os.environ.get("XDG_CACHE_HOME", ""))):
        os.environ.pop("XDG_CACHE_HOME", None)
    sys.exit(run_command(commands, sys.argv[1:]))
