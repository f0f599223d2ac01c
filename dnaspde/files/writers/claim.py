"""One job's exclusive right to write an output, on any file system.

Shared file systems often have no locks, but creating a file that must not exist is atomic on all.
The claim is such a file. It names its process, and is rewritten every few seconds. A job that was
killed leaves it behind: on the same machine the process is then gone, and from another machine the
file is seen to stand still.
"""

import json
import os
import platform
import secrets
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

HEARTBEAT_SECONDS = 2.0
SILENCE_SECONDS = 30.0  # after which a claim from another machine counts as abandoned
POLL_SECONDS = 0.05
ATTEMPTS = 5  # to create the file, each after an abandoned one was removed


class _Holder(NamedTuple):
    machine: str  # with its boot and its namespace of process numbers
    process: str  # its number and when it started, since numbers are used again
    token: str
    beats: int


class Claim:
    """Holds the claim on a file from its making until `release`.

    Args:
        path: The file to claim. The claim lies beside it.
        shown_as: What messages call the output.

    Attributes:
        path: The claim's own file.

    Raises:
        ValueError: Another job has it, or the disk is full.
    """

    def __init__(self, path: Path, shown_as: Path) -> None:
        self.path = path.with_name(f".claim.{path.name}")
        self._shown_as = shown_as
        self._holder = _Holder(_machine(), _process(os.getpid()), secrets.token_hex(8), beats=0)
        self._descriptor = self._create()
        try:
            self._beat()
        except OSError as error:  # an empty claim would keep the next job waiting
            os.close(self._descriptor)
            self.path.unlink(missing_ok=True)
            raise ValueError(f"Cannot write {shown_as}: {error.strerror}.") from None
        self._is_released = threading.Event()
        self._heart = threading.Thread(target=self._keep_beating, daemon=True)
        self._heart.start()

    def require_held(self) -> None:
        """Raise ValueError if another job has taken this one for dead, and taken over."""
        if not self._is_held():
            raise ValueError(f"Another job has taken over writing {self._shown_as}.")

    def release(self) -> None:
        """Give the claim up. A second call does nothing."""
        if self._is_released.is_set():
            return
        self._is_released.set()
        self._heart.join()
        if self._is_held():
            self.path.unlink(missing_ok=True)
        os.close(self._descriptor)

    def _is_held(self) -> bool:
        holder = _read(self.path)
        return holder is not None and holder.token == self._holder.token

    def _create(self) -> int:
        for _ in range(ATTEMPTS):
            with suppress(FileExistsError):
                return os.open(self.path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
            if not self._remove_if_abandoned():
                break
        raise ValueError(f"Another job is writing {self._shown_as}. Write to another file.")

    def _remove_if_abandoned(self) -> bool:
        """Watch the claim until it is gone, or its holder is known to be alive or dead."""
        deadline = time.monotonic() + SILENCE_SECONDS
        first = None
        while self.path.exists():
            holder = _read(self.path)  # None between a claim's creation and its first beat
            first = first or holder
            is_silent = time.monotonic() > deadline
            if holder and holder.machine == self._holder.machine:
                if holder.process == _process(int(holder.process.split()[0])):
                    return False
                is_silent = True
            elif holder and holder != first:
                return False
            if is_silent:
                # Two jobs may get here together. The one that loses its claim notices in time.
                if _read(self.path) == holder:
                    self.path.unlink(missing_ok=True)
                break
            time.sleep(POLL_SECONDS)
        return True

    def _keep_beating(self) -> None:
        while not self._is_released.wait(HEARTBEAT_SECONDS):
            with suppress(OSError):  # a full disk is reported by the writing of the samples
                self._beat()

    def _beat(self) -> None:
        self._holder = self._holder._replace(beats=self._holder.beats + 1)
        os.pwrite(self._descriptor, json.dumps(self._holder).encode(), 0)
        os.fsync(self._descriptor)  # so that other machines see it


def _read(path: Path) -> _Holder | None:
    try:
        return _Holder(*json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError):
        return None


def _machine() -> str:
    """Processes that get the same can look each other up in /proc. Without it, none do."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{platform.node()} {boot} {os.readlink('/proc/self/ns/pid')} {os.getuid()}"
    except OSError:
        return f"{platform.node()} {os.getpid()}"


def _process(number: int) -> str:
    """The number, and the time at which that process started if it is running. See proc(5)."""
    with suppress(OSError):
        state, *fields = Path(f"/proc/{number}/stat").read_text().rpartition(")")[2].split()
        if state != "Z":
            return f"{number} {fields[18]}"
    return str(number)
