"""Writing a figure to a file."""

from pathlib import Path

from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from dnaspde.files.writers.atomic import atomic_write, check_writable

DOTS_PER_INCH = 130  # chosen by eye, for a screen


def check_picture(path: Path, overwrite: bool) -> None:
    """Raise ValueError unless Matplotlib knows the path's format and the file can be written."""
    file_type = path.suffix.lower().removeprefix(".")
    if file_type not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"A picture must end in .png, .pdf, .svg or .jpg, unlike {path}.")
    check_writable(path, overwrite)


def save_figure(figure: Figure, path: Path) -> None:
    """Write the figure in the format that the suffix names. A failure leaves any old file whole."""
    with atomic_write(path) as draft:
        figure.savefig(draft, dpi=DOTS_PER_INCH, bbox_inches="tight")
