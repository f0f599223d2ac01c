"""From a file's bytes to lines of UTF-8, whatever its encoding."""

import re

from dnaspde.files.readers.parsing import decode_text

END_OF_FILE = b"\x1a"  # as DOS programs write it
# Formats that hold columns of numbers, and say what those mean in a header of their own.
OTHER_FORMATS = {
    "a LAS point cloud": re.compile(rb"LASF"),
    "a LAS well log": re.compile(rb"(\s*#.*\n)*+\s*~[Vv]"),
    "a GEF sounding": re.compile(rb"\s*#GEFID"),
    "a Tecplot file": re.compile(rb"(?i)(.*\n){0,5}\s*VARIABLES *=(.*\n){1,50}\s*ZONE\b"),
}


def other_format(data: bytes) -> str | None:
    """Name the file's format, if it is a known one that is no plain table."""
    return next((name for name, start in OTHER_FORMATS.items() if start.match(data)), None)


def as_lines(data: bytes) -> bytes:
    """Return the text in UTF-8, with line feeds alone.

    Raises:
        ValueError: It is no text.
    """
    if b"\0" in data:
        data = _decode_utf16(data).encode()
    elif not data.isascii():
        data = decode_text(data).encode()
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removesuffix(END_OF_FILE)


def _decode_utf16(data: bytes) -> str:
    """Without a byte-order mark, it shows in that every other byte of a digit is zero."""
    is_little_endian = data[1::2].count(0) > data[::2].count(0)
    try:
        text = data.decode("utf-16-le" if is_little_endian else "utf-16-be")
    except UnicodeDecodeError:
        text = ""
    if "\0" in text or not any(end in text for end in "\r\n"):
        row = data.count(b"\n", 0, data.index(0)) + 1
        raise ValueError(f"row {row} has a zero byte, so the file is damaged or is not text.")
    return text
