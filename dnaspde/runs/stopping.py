"""Signals that ask a run to stop after its batch."""

import signal
from collections.abc import Callable
from types import FrameType
from typing import Self

# A scheduler's time limit, Ctrl-C, and the warning that a scheduler can be asked to give.
STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1)

Handler = Callable[[int, FrameType | None], object] | int | None


class Stopped(InterruptedError):
    """A run has ended early because it was asked to. Its samples are safe."""

    def __init__(self, message: str, exit_code: int) -> None:
        super().__init__(message)
        self.exit_code = exit_code


class StopRequest:
    """Whether a signal has come. A `with` block puts the earlier handlers back at its end."""

    def __init__(self) -> None:
        self.is_made = False
        self._previous: dict[signal.Signals, Handler] = {}

    def listen_for(self, *numbers: signal.Signals) -> None:
        """From now on the first of each of these only asks to stop. A second ends the process."""
        for number in set(numbers) - set(self._previous):
            self._previous[number] = signal.signal(number, self._note)

    def _note(self, number: int, _frame: FrameType | None) -> None:
        self.is_made = True
        signal.signal(number, signal.SIG_DFL)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler or signal.SIG_DFL)  # None if it was set from C
