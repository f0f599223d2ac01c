"""What the user is told of a table that was read."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from dnaspde.core.arguments import Array

MAX_NAMED_ROWS = 5


@dataclass
class Notes:
    """They are given only once the whole table is accepted.

    Attributes:
        doubts: Each becomes a warning.
        remarks: Each becomes a part of the table's description.
    """

    doubts: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    def doubt_rows(self, message: str, rows: Array | Sequence[int]) -> None:
        """Warn if there are any such rows. They are named in the place of {} in the message."""
        if len(rows):
            self.doubts.append(message.replace("{}", name_rows(rows), 1))


def name_rows(rows: Array | Sequence[int]) -> str:
    """Write "row 3", or "rows 3, 8" and so on, for a message."""
    more = f" and {len(rows) - MAX_NAMED_ROWS} more" if len(rows) > MAX_NAMED_ROWS else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:MAX_NAMED_ROWS]))}{more}"
