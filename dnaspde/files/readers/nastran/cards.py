"""Bulk data as cards, in small, large or free fields. A card goes on over lines of eight fields."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from dnaspde.files.readers.includes import Includes

SMALL_WIDTH = 8  # of a field, and of the first in a line of large ones
FIELDS_END = 72  # the column after which a line has only the mark of its continuation
FIELDS_IN_LINE = 8  # or half as many large ones

COMMENT = re.compile(r"\$.*")
INCLUDE = re.compile(r"""(?im)^[ \t]*INCLUDE\s+(?:'([^']*)'|"([^"]*)"|(\S+))""")
BEGIN_BULK = re.compile(r"(?m)^[ \t]*BEGIN[ \t]+BULK[ \t]*$")
END_DATA = re.compile(r"(?m)^[ \t]*ENDDATA")
EXPONENT_WITHOUT_E = re.compile(r"(?<=[\d.])(?=[+-])")  # as in 1.5-3


class Card(NamedTuple):
    """A card's name, and the fields after it without their blanks; all in upper case."""

    name: str
    fields: list[str]

    def integers(self, start: int, count: int) -> list[int]:
        """Return some fields as whole numbers. One that is blank or left out is 0."""
        try:
            return [int(text or 0) for text in self._padded(start, count)]
        except ValueError:
            raise self._bad_number() from None

    def reals(self, start: int, count: int) -> list[float]:
        """Return some fields as numbers. One that is blank or left out is 0."""
        texts = (text.replace("D", "E") or "0" for text in self._padded(start, count))
        try:
            return [float(EXPONENT_WITHOUT_E.sub("E", text)) for text in texts]
        except ValueError:
            raise self._bad_number() from None

    def _padded(self, start: int, count: int) -> list[str]:
        texts = self.fields[start : start + count]
        return texts + [""] * (count - len(texts))

    def _bad_number(self) -> ValueError:
        text = ",".join([self.name, *self.fields]).rstrip(",")
        return ValueError(f"its card {text:.100} has a field that is no number of its kind.")


def read_cards(path: Path) -> Iterator[Card]:
    """Yield the bulk data's cards, of a deck or of a file that one includes."""
    card = None
    mark = ""
    for line in filter(str.strip, _bulk_data(path).splitlines()):
        first, fields, next_mark = _split(line)
        if first.startswith("=") or any(text.startswith(("=", "*")) for text in fields):
            raise ValueError("its replication with = and * is not supported. Write every card out.")
        if first and first[0] not in "+*":
            if card:
                yield card
            card = Card(first.rstrip("* "), fields)
        elif card is None or (first[1:] and mark[1:] and first[1:] != mark[1:]):
            raise ValueError(f"its continuation {first} does not follow its card.")
        else:
            card.fields.extend(fields)
        mark = next_mark
    if card:
        yield card


def _bulk_data(path: Path) -> str:
    text = Includes(path, COMMENT, INCLUDE).text(path).upper()
    *control, bulk = BEGIN_BULK.split(text, maxsplit=1)
    bulk, *after = END_DATA.split(bulk, maxsplit=1)
    if control and not after:
        raise ValueError("it is cut short: its bulk data have no ENDDATA.")
    if re.search(r"(?m)^[ \t]*BEGIN\b", bulk):
        raise ValueError("its superelements or modules, after a second BEGIN, are not supported.")
    return bulk


def _split(line: str) -> tuple[str, list[str], str]:
    """A line's first field, its fields of data, and the mark of its continuation."""
    if "," in line[:FIELDS_END]:
        first, *fields = map(str.strip, line.split(","))
        count = FIELDS_IN_LINE // 2 if "*" in first else FIELDS_IN_LINE
        has_mark = bool(fields) and re.fullmatch(r"[+*]([A-Z].*)?", fields[-1]) is not None
        mark = fields.pop() if has_mark or len(fields) == count + 1 else ""
        return first, fields + [""] * (-len(fields) % count), mark
    line = line.expandtabs(SMALL_WIDTH)
    first = line[:SMALL_WIDTH].strip()
    width = 2 * SMALL_WIDTH if "*" in first else SMALL_WIDTH
    starts = range(SMALL_WIDTH, FIELDS_END, width)
    fields = [line[start : start + width].strip() for start in starts]
    return first, fields, line[FIELDS_END : FIELDS_END + SMALL_WIDTH].strip()
