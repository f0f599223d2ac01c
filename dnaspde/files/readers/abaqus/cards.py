"""A file as cards: each a line "*KEYWORD, PARAMETER=value, …" and the data lines below it."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.readers.abaqus.keywords import any_start, full_keyword, full_parameter
from dnaspde.files.readers.includes import Includes
from dnaspde.files.readers.parsing import NotANumber, parse_numbers

# A comma at its end continues a keyword line, if a parameter comes next.
FLAG = "|".join(any_start(word, 3) for word in ("GENERATE", "INTERNAL", "UNSORTED"))
PARAMETER = rf"[ \t]*(?:[A-Z][\w ]*=|(?:{FLAG})[ \t]*(?:[,\n]|$))"
KEYWORD_LINE = re.compile(rf"(?i)\n[ \t]*\*((?:.*,[ \t]*\n(?={PARAMETER}))*.*)")
COMMENT_LINE = re.compile(r"\n[ \t]*\*\*.*")
INCLUDE_LINE = re.compile(
    rf"(?i)\n[ \t]*\*[ \t]*{any_start('INCLUDE', 4)}\s*,\s*{any_start('INPUT', 1)}\s*=[ \t]*"
    r'(?:"(.*?)"|([^,\n]*)).*'
)
STARTS_WITH_NUMBER = re.compile(r"\s*\d")
FIELD = re.compile(r'(?:"[^"]*"|[^,])+')  # up to a comma outside quotes
BLANK_FIELD = re.compile(r",[ \t]*,")


class Card(NamedTuple):
    """A keyword and its parameters, spelt out in upper case, and the data lines."""

    keyword: str
    parameters: dict[str, str]
    data: str

    def fields(self) -> list[list[str]]:
        """Return the words of each line."""
        lines = filter(str.strip, self.data.splitlines())
        return [[unquote(word) for word in FIELD.findall(line)] for line in lines]

    def numbers(self) -> Array:
        """Return all numbers, whatever their lines."""
        return self._parsed(self.data.replace(",", " "))

    def counts(self) -> Array:
        """Return how many numbers each line has, for the lines that have any."""
        text = np.frombuffer(f"\n{self.data}\n".encode(), np.uint8)
        is_gap = (text <= ord(" ")) | (text == ord(","))
        starts = np.flatnonzero(is_gap[:-1] & ~is_gap[1:])
        counts = np.diff(np.searchsorted(starts, np.flatnonzero(text == ord("\n"))))
        return counts[counts > 0]

    def table(self, width: int) -> Array:
        """Return the first `width` numbers of each line. Those that are blank or left out are 0."""
        text = self.data.strip()
        line_count = text.count("\n") + 1
        columns = text.partition("\n")[0].count(",") + 1
        if text.count(",") == line_count * (columns - 1) and not BLANK_FIELD.search(text):
            counts = self.counts()
            if len(counts) == line_count and (counts == columns).all():
                table = self.numbers().reshape(line_count, columns)
                return np.pad(table, ((0, 0), (0, width)))[:, :width]
        rows = [line.split(",") + [""] * width for line in text.splitlines() if line.strip(", \t")]
        words = [word.strip() or "0" for row in rows for word in row[:width]]
        values = self._parsed(" ".join(words))
        if len(values) != len(words):
            raise ValueError(f"*{self.keyword} has numbers that no comma parts.")
        return values.reshape(-1, width)

    def _parsed(self, words: str) -> Array:
        """A fault's line is quoted, since it may stand in any of the included files."""
        try:
            return parse_numbers(words.encode(), f"*{self.keyword}")
        except NotANumber as error:
            for line in self.data.splitlines():
                if error.word in line.replace(",", " ").split():
                    raise ValueError(f"{error} The line is {line.strip()[:80]!r}.") from None
            raise


def read_cards(path: Path) -> Iterator[Card]:
    """Yield the cards of a file and of those that it includes, in order."""
    files = Includes(path, COMMENT_LINE, INCLUDE_LINE)
    _, *parts = KEYWORD_LINE.split(files.text(path))
    for keyword_line, data in zip(parts[::2], parts[1::2]):
        written, *assignments = FIELD.findall(keyword_line) or [""]
        keyword = full_keyword(written, bool(assignments or STARTS_WITH_NUMBER.match(data)))
        if keyword == "INCLUDE":
            raise ValueError("an *Include does not begin with INPUT=.")
        pairs = (assignment.partition("=") for assignment in assignments)
        parameters = dict(full_parameter(keyword, name, unquote(value)) for name, _, value in pairs)
        if keyword in ("NODE", "ELEMENT") and "INPUT" in parameters:
            data = files.text(files.find(parameters["INPUT"], path))
        yield Card(keyword, parameters, data)


def unquote(word: str) -> str:
    """Return a word without the blanks around it and its quotes, as in `"Left leg".12`."""
    return word.strip().replace('"', "")
