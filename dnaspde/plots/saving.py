"""Writing a figure to a file."""

import os
import zlib
from pathlib import Path
from typing import Any

from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from dnaspde.files.writers.atomic import atomic_write, check_writable

DOTS_PER_INCH = 130  # chosen by eye, for a screen

# A run marks its picture, in the formats that have a place for that.
MARK = "dnaspde samples"
TITLED_FORMATS = (".png", ".pdf", ".svg")
COMMENTED_FORMATS = (".jpg", ".jpeg")
UNMARKED_VERSION = "0.1.0"


def check_picture(path: Path, overwrite: bool) -> None:
    """Raise ValueError unless Matplotlib knows the path's format and the file can be written."""
    file_type = path.suffix.lower().removeprefix(".")
    if file_type not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"A picture must end in .png, .pdf, .svg or .jpg, unlike {path}.")
    check_writable(path, overwrite)


def save_figure(figure: Figure, path: Path, output: Path | None = None) -> None:
    """Write the figure in the format that the suffix names. A failure leaves any old file whole.

    `output` is the file whose samples it shows, for `is_picture_of`.
    """
    suffix = path.suffix.lower()
    options: dict[str, Any] = {}
    if output and suffix in TITLED_FORMATS:
        options["metadata"] = {"Title": _mark(output)}
    elif output and suffix in COMMENTED_FORMATS:
        options["pil_kwargs"] = {"comment": _mark(output)}
    with atomic_write(path) as draft:
        figure.savefig(draft, dpi=DOTS_PER_INCH, bbox_inches="tight", **options)


def is_picture_of(path: Path, output: Path, package_version: str) -> bool:
    """Tell whether a picture may be the one that a run, begun by that release, made of itself."""
    suffix = path.suffix.lower()
    if not path.is_file() or suffix not in (*TITLED_FORMATS, *COMMENTED_FORMATS):
        return True
    content = path.read_bytes()
    if MARK.encode() in content or package_version != UNMARKED_VERSION:
        return _mark(output).encode() in content
    return suffix in COMMENTED_FORMATS or b"Matplotlib" in content


def _mark(output: Path) -> str:
    return f"{MARK} {zlib.crc32(os.fsencode(output.name)):08x}"
