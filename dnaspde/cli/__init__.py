"""The dnaspde command."""

import os
import sys

from dnaspde.core.machine import launched_ranks


def main() -> None:
    if launched_ranks() > 1:
        # The ranks fill the cores. BLAS reads this when it loads, hence the late import.
        os.environ.setdefault("OMP_NUM_THREADS", "1")
    from dnaspde.cli.commands import commands
    from dnaspde.cli.exits import run

    sys.exit(run(commands, sys.argv[1:]))
