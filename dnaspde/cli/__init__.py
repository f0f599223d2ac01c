"""The dnaspde command."""

import os
import sys

from dnaspde.cli.commands import commands
from dnaspde.cli.errors import run


def main() -> None:
    # PETSc would report a closed pipe, or a scheduler's SIGTERM during set-up, as a crash.
    os.environ["PETSC_OPTIONS"] = f"-no_signal_handler {os.environ.get('PETSC_OPTIONS', '')}"
    sys.exit(run(commands, sys.argv[1:]))
