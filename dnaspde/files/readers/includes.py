"""The text of a deck, with the files that it includes in their places."""

import re
from pathlib import Path

from dnaspde.core.machine import ranks_on_machine
from dnaspde.files.readers.parsing import decode_text, read_without_bom
from dnaspde.files.readers.sizes import DECK_PARSING_BYTES, require_room_to_parse

MAX_DEPTH = 100  # far more than any solver allows, and well within Python's stack

# A deck may include a file many times, such as one step of a load cycle. If such files do so too,
# the text grows exponentially. Both limits are a judgement.
ALWAYS_ALLOWED_LENGTH = 2**24
MAX_GROWTH = 1000  # of the text, over that of its files


class Includes:
    """The reader of one deck's files, which reads each once however often it is named."""

    def __init__(self, main: Path, comment: re.Pattern[str], include: re.Pattern[str]) -> None:
        """Take the main file and the format's patterns.

        The last group that matches in `include` is the file's name, which may go on over lines.
        """
        self._folder = main.parent
        self._comment = comment
        self._include = include
        self._texts: dict[Path, str] = {}
        self._length_of_files = 0

    def text(self, path: Path, callers: tuple[Path, ...] = ()) -> str:
        """Return a file's whole text, without comments and with a line feed before every line.

        Raises:
            ValueError: A file is missing, or the includes go in a circle or multiply without bound.
        """
        path = path.parent.resolve() / path.name
        if path in callers:
            raise ValueError(f"its include of {path.name} leads in a circle.")
        if len(callers) > MAX_DEPTH:
            raise ValueError(f"its includes are nested more than {MAX_DEPTH} deep.")
        if path not in self._texts:
            self._texts[path] = self._expanded(path, (*callers, path))
        return self._texts[path]

    def find(self, name: str, caller: Path) -> Path:
        """Look beside the main file, where the solver runs, and then beside the caller."""
        name = re.sub(r"\s*\n\s*", "", name.strip()).replace("\\", "/")
        for path in (self._folder / name, caller.parent / name):
            if path.is_file():
                return path
        raise ValueError(f"it includes {name:.200}, which is not there.")

    def _expanded(self, path: Path, callers: tuple[Path, ...]) -> str:
        text = decode_text(read_without_bom(path)).replace("\r\n", "\n").replace("\r", "\n")
        text = self._comment.sub("", "\n" + text)
        self._length_of_files += len(text)
        parts = []
        start = 0
        for match in self._include.finditer(text):
            included = self.find(match[match.lastindex or 0], path)
            parts += [text[start : match.start()], self.text(included, callers)]
            start = match.end()
        parts.append(text[start:])

        length = sum(map(len, parts))
        if length > max(ALWAYS_ALLOWED_LENGTH, MAX_GROWTH * self._length_of_files):
            raise ValueError(
                f"the includes of {path.name} repeat each other, until the text is over "
                f"{MAX_GROWTH} times as long as its files."
            )
        require_room_to_parse(DECK_PARSING_BYTES * length, ranks_on_machine())
        return "".join(parts)
