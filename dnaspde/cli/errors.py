"""How a command ends: one message, the right exit code, and no rank left waiting."""

import os
import sys
import time
import traceback
import warnings
from typing import Any

import click

from dnaspde.cli.job import world

PATIENCE = 3.0  # seconds that a failed rank waits to learn whether all have failed


def run(commands: click.Command, arguments: list[str]) -> int:
    comm = world()
    failures = comm.Dup() if comm.size > 1 else None
    if comm.rank:
        sys.stdout = open(os.devnull, "w")  # noqa: SIM115  (for the rest of the process)

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        if comm.rank == 0:
            click.echo(f"warning: {message}", err=True)

    warnings.showwarning = show_warning
    try:
        return commands.main(arguments, "dnaspde", standalone_mode=False) or 0
    except Exception as error:
        code, message = _describe(error)
        if os.environ.get("DNASPDE_TRACEBACK"):
            traceback.print_exc()
    if failures is not None and not _all_failed(failures):
        click.echo(f"{message} (on rank {comm.rank})", err=True)
        time.sleep(0.1)  # the launcher drops what it has not passed on by the time of the abort
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPI would add a message of its own
        comm.Abort(code)
    if comm.rank == 0:
        click.echo(message, err=True)
    return code


def _describe(error: Exception) -> tuple[int, str]:
    if isinstance(error, click.exceptions.NoArgsIsHelpError):
        return 2, error.format_message()
    if isinstance(error, click.ClickException):
        return 2, f"error: {error.format_message()}"
    if isinstance(error, click.Abort):
        return 130, "error: interrupted"
    if isinstance(error, ValueError):
        return 2, f"error: {error}"
    if isinstance(error, RuntimeError | OSError | ImportError):
        return 1, f"error: {error}"
    if isinstance(error, MemoryError):
        return 1, f"error: out of memory. {error}"
    return 1, f"error: {error!r}. Set DNASPDE_TRACEBACK=1 to see where."


def _all_failed(failures: Any) -> bool:
    # Higher ranks wait longer, so that of several failed ranks only the first one speaks.
    deadline = time.monotonic() + PATIENCE * (1 + failures.rank / failures.size)
    barrier = failures.Ibarrier()
    while not barrier.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.002)
    return True
