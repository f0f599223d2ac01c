"""How a command ends: one message, the right exit code, and no rank left waiting."""

from __future__ import annotations

import os
import sys
import time
import traceback
import warnings
from typing import TYPE_CHECKING, NamedTuple

import click

from dnaspde.cli.job import as_mpi, world_comm
from dnaspde.runs.stopping import Stopped

if TYPE_CHECKING:
    from mpi4py import MPI

EXIT_FAILURE = 1
EXIT_BAD_INPUT = 2  # as click and argparse have it
EXIT_INTERRUPTED = 130  # 128 + SIGINT, as shells have it
STDERR_DESCRIPTOR = 2

# These three are empirical: long enough on a busy machine, and short for someone who waits.
FAILURE_WAIT_SECONDS = 3.0  # a failed rank waits this long to learn whether all have failed
POLL_SECONDS = 0.002  # between its looks at the others
FLUSH_SECONDS = 0.1  # the launcher drops what it has not passed on by the time of an abort


class Failure(NamedTuple):
    """What the user gets to see of an exception."""

    exit_code: int
    message: str


def run_command(commands: click.Command, arguments: list[str]) -> int:
    """Run a command on all ranks, with output from rank 0 alone, and return its exit code.

    Collective. An exception on all ranks becomes one message from rank 0. An exception on only
    some of them aborts the job, since the others would wait for those forever.
    """
    comm = world_comm()
    # On a communicator of its own, the failed ranks' barrier cannot match a call of the others.
    failure_comm = as_mpi(comm).Dup() if comm.size > 1 else None
    _print_from_first_rank(comm.rank)
    try:
        return commands.main(arguments, "dnaspde", standalone_mode=False) or 0
    except Exception as error:
        failure = _describe(error)
        if os.environ.get("DNASPDE_TRACEBACK"):
            traceback.print_exc()
    if failure_comm is not None and not _all_ranks_failed(failure_comm):
        _abort(as_mpi(comm), failure)
    if comm.rank == 0:
        click.echo(failure.message, err=True)
    return failure.exit_code


def _print_from_first_rank(rank: int) -> None:
    """Silence the other ranks' output and warnings, and show each warning as one line."""
    if rank != 0:
        sys.stdout = open(os.devnull, "w")  # noqa: SIM115  (for the rest of the process)

    def show_warning(message: Warning | str, *_args: object, **_kwargs: object) -> None:
        if rank == 0:
            click.echo(f"warning: {message}", err=True)

    warnings.showwarning = show_warning


def _describe(error: Exception) -> Failure:
    if isinstance(error, click.exceptions.NoArgsIsHelpError):
        return Failure(EXIT_BAD_INPUT, error.format_message())
    if isinstance(error, click.ClickException):
        return Failure(EXIT_BAD_INPUT, f"error: {error.format_message()}")
    if isinstance(error, click.Abort):
        return Failure(EXIT_INTERRUPTED, "error: interrupted")
    if isinstance(error, ValueError):
        return Failure(EXIT_BAD_INPUT, f"error: {error}")
    if isinstance(error, Stopped):
        return Failure(error.exit_code, f"error: {error}")
    if isinstance(error, RuntimeError | OSError | ImportError):
        return Failure(EXIT_FAILURE, f"error: {error}")
    if isinstance(error, MemoryError):
        return Failure(EXIT_FAILURE, f"error: out of memory. {error}")
    return Failure(EXIT_FAILURE, f"error: {error!r}. Set DNASPDE_TRACEBACK=1 to see where.")


def _all_ranks_failed(failure_comm: MPI.Comm) -> bool:
    """Whether all ranks reach, in time, a barrier that only the failed ones enter."""
    # Higher ranks wait longer, so that of several failed ranks only the first one speaks.
    wait = FAILURE_WAIT_SECONDS * (1 + failure_comm.rank / failure_comm.size)
    deadline = time.monotonic() + wait
    barrier = failure_comm.Ibarrier()
    while not barrier.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(POLL_SECONDS)
    return True


def _abort(comm: MPI.Comm, failure: Failure) -> None:
    """Report this rank's failure, and end the whole job."""
    click.echo(f"{failure.message} (on rank {comm.rank})", err=True)
    time.sleep(FLUSH_SECONDS)
    # MPI would add a message of its own.
    os.dup2(os.open(os.devnull, os.O_WRONLY), STDERR_DESCRIPTOR)
    comm.Abort(failure.exit_code)
