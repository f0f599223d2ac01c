"""Text, numbers and node numbers from a file's bytes."""

import codecs
import re
import unicodedata
import warnings
from pathlib import Path

import numpy as np

from dnaspde.core.arguments import Array

# How many records `leading_run` looks at. Without a limit, a file whose kinds of cell alternate
# would take quadratic time. The value is an empirical choice.
MAX_RUN_LENGTH = 4096
FORTRAN_EXPONENTS = bytes.maketrans(b"Dd", b"ee")  # as in 1.5D0
NUMBER = rb"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[de][-+]?\d+)?|nan|inf(?:inity)?)"
OTHER_WORD = re.compile(rb"(?i)(?<!\S)(?!%s(?!\S))\S+" % NUMBER)


class NotANumber(ValueError):
    """A text holds `word` where a number should stand."""

    word = ""


def read_without_bom(path: Path) -> bytes:
    """Read a file's bytes. Text that begins with a byte-order mark comes back as plain UTF-8.

    Text whose lines end in a carriage return alone gets line feeds.
    """
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16").encode()
    data = data.removeprefix(codecs.BOM_UTF8)
    if b"\n" not in data and b"\0" not in data:
        return data.replace(b"\r", b"\n")
    return data


def decode_text(data: bytes) -> str:
    """Decode text of undeclared encoding: as UTF-8 if it is that, and else as Windows-1252."""
    try:
        return unicodedata.normalize("NFC", data.decode())
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def parse_numbers(text: bytes, where: str) -> Array:
    """Parse numbers between white space as floats. `where` names the text in an error message."""
    if not text.strip():
        return np.empty(0)
    plain = text.translate(FORTRAN_EXPONENTS) if b"D" in text or b"d" in text else text
    try:
        with warnings.catch_warnings(action="error"):  # an older NumPy only warns
            return np.fromstring(plain, sep=" ")
    except (ValueError, DeprecationWarning):
        match = OTHER_WORD.search(text)
        word = decode_text(match[0] if match else text)
        error = NotANumber(f"{where} holds {word[:40]!r}, which is not a number.")
        error.word = word
        raise error from None


def leading_run(values: Array, width: int, header: slice) -> Array:
    """Cut from a flat list of records, whose widths vary, the first few that are alike.

    Args:
        values: The records one after another, with the first one complete.
        width: The number of values in the first record.
        header: The places in a record that decide its kind, and so its width.

    Returns:
        The first record and those right after it with the same header, shape (records, width).
        The run may stop before the header changes.
    """
    record_count = min(len(values) // width, MAX_RUN_LENGTH)
    table = values[: record_count * width].reshape(-1, width)
    alike = (table[:, header] == table[0, header]).all(axis=1)
    return table if alike.all() else table[: alike.argmin()]


class NodeNumbering:
    """The numbers that a file gives its nodes, which may have gaps and be in any order."""

    def __init__(self, numbers: Array) -> None:
        """Take the nodes' numbers in the file's order, and refuse one that is given twice."""
        self._order = np.argsort(numbers, kind="stable")
        # The last entry keeps the search for too high a number within the array.
        self._sorted = np.append(numbers[self._order], np.iinfo(np.int64).max)
        self._is_consecutive = bool((np.diff(numbers) == 1).all())
        repeated = self._sorted[1:][np.diff(self._sorted) == 0]
        if len(repeated):
            raise ValueError(f"two nodes have the number {repeated[0]}.")

    def indices(self, numbers: Array) -> Array:
        """Find where the nodes with these numbers stand in the file. The shape is kept."""
        if self._is_consecutive:
            found = np.clip(numbers - self._sorted[0], 0, len(self._order))
        else:
            found = np.searchsorted(self._sorted, numbers)
        missing = numbers[self._sorted[found] != numbers]
        if len(missing):
            raise ValueError(f"an element uses node {missing[0]}, which the file does not list.")
        return self._order[found]
