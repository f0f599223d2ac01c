"""A file as cards: each a line "*KEYWORD, PARAMETER=value, …" and the data lines below it."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.readers.parsing import decode_text, parse_numbers, read_without_bom

MAX_INCLUDE_DEPTH = 16  # ends a file's including itself; Abaqus allows 5

# A comma at its end continues a keyword line, if a parameter comes next.
PARAMETER = r"[ \t]*(?:[A-Z][\w ]*=|(?:GENERATE|INTERNAL|UNSORTED)[ \t]*(?:[,\n]|$))"
KEYWORD_LINE = re.compile(rf"(?i)\n[ \t]*\*((?:.*,[ \t]*\n(?={PARAMETER}))*.*)")
COMMENT_LINE = re.compile(r"\n[ \t]*\*\*.*")
INCLUDE_LINE = re.compile(r"(?i)\n[ \t]*\*INCLUDE\s*,\s*INPUT\s*=(.*)")
FIELD = re.compile(r'(?:"[^"]*"|[^,])+')  # up to a comma outside quotes
BLANK_FIELD = re.compile(r",[ \t]*,")


class Card(NamedTuple):
    """A keyword and its parameters, whose names are in upper case, and the data lines."""

    keyword: str
    parameters: dict[str, str]
    data: str

    def fields(self) -> list[list[str]]:
        """Return the words of each line."""
        lines = filter(str.strip, self.data.splitlines())
        return [[unquote(word) for word in FIELD.findall(line)] for line in lines]

    def numbers(self) -> Array:
        """Return all numbers, whatever their lines."""
        return parse_numbers(self.data.replace(",", " ").encode(), f"*{self.keyword}")

    def table(self, width: int) -> Array:
        """Return the first `width` numbers of each line. Those that are blank or left out are 0."""
        text = self.data.strip()
        line_count = text.count("\n") + 1
        columns = text.partition("\n")[0].count(",") + 1
        if text.count(",") == line_count * (columns - 1) and not BLANK_FIELD.search(text):
            values = self.numbers()
            if len(values) == line_count * columns:
                table = values.reshape(line_count, columns)
                return np.pad(table, ((0, 0), (0, width)))[:, :width]
        rows = [line.split(",") + [""] * width for line in text.splitlines() if line.strip(", \t")]
        words = [word.strip() or "0" for row in rows for word in row[:width]]
        values = parse_numbers(" ".join(words).encode(), f"*{self.keyword}")
        if len(values) != len(words):
            raise ValueError(f"*{self.keyword} has numbers that no comma parts.")
        return values.reshape(-1, width)


def read_cards(path: Path) -> Iterator[Card]:
    """Yield the cards of a file and of those that it includes, in order."""
    _, *parts = KEYWORD_LINE.split(_text_with_includes(path, path.parent, ()))
    for keyword_line, data in zip(parts[::2], parts[1::2]):
        keyword, *assignments = FIELD.findall(keyword_line) or [""]
        parameters = {}
        for assignment in assignments:
            name, _, value = assignment.partition("=")
            parameters[name.strip().upper()] = unquote(value)
        keyword = "".join(keyword.upper().split())
        if keyword in ("NODE", "ELEMENT") and "INPUT" in parameters:
            data = _text_with_includes(
                _find(parameters["INPUT"], path, path.parent), path.parent, ()
            )
        yield Card(keyword, parameters, data)


def unquote(word: str) -> str:
    """Return a word without the blanks and quotes around it."""
    return word.strip().strip('"')


def _text_with_includes(path: Path, folder: Path, callers: tuple[Path, ...]) -> str:
    """Without comments, and with a line feed before every line."""
    if path.resolve() in callers or len(callers) > MAX_INCLUDE_DEPTH:
        raise ValueError(f"its *Include of {path.name} leads in a circle.")
    text = "\n" + decode_text(read_without_bom(path)).replace("\r\n", "\n")
    inner = (*callers, path.resolve())

    def included(line: re.Match[str]) -> str:
        return _text_with_includes(_find(unquote(line[1]), path, folder), folder, inner)

    return INCLUDE_LINE.sub(included, COMMENT_LINE.sub("", text))


def _find(name: str, caller: Path, folder: Path) -> Path:
    """Beside the main file, where Abaqus runs, or else beside the one that names it."""
    for path in (base / name.replace("\\", "/") for base in (folder, caller.parent)):
        if path.is_file():
            return path
    raise ValueError(f"it includes {name}, which is not there.")
