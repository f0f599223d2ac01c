"""An OBJ file cut down to its geometry. The libraries stumble over much of the rest."""

import re

import numpy as np

from dnaspde.files.readers.parsing import parse_numbers

COMMENT = re.compile(rb"#.*")
CONTINUATION = re.compile(rb"\\[ \t\r]*\n")
TEXTURE_AND_NORMAL = re.compile(rb"/\S*")  # which follow a node's number
OLD_FACE_KEYWORD = re.compile(rb"fo(?=[ \t])")
COORDINATE_COUNT = 3  # a weight or a colour may follow


def plain_obj(data: bytes) -> tuple[bytes, list[str]]:
    """Return a text of only the nodes and faces, or lines if there are no faces; and notices."""
    text = CONTINUATION.sub(b" ", COMMENT.sub(b"", data))
    text = OLD_FACE_KEYWORD.sub(b"f", text)
    statements = [line.split() for line in TEXTURE_AND_NORMAL.sub(b"", text).splitlines()]
    keywords = {words[0] for words in statements if words}
    cell = b"f" if b"f" in keywords else b"l"
    remedy = "Export them as a mesh of polygons."
    if b"surf" in keywords and cell != b"f":
        raise ValueError(f"it holds only free-form surfaces. {remedy}")
    lines = [
        b" ".join(words if words[0] == cell else words[: 1 + COORDINATE_COUNT]) + b"\n"
        for words in statements
        if words and words[0] in (b"v", cell)
    ]
    _check_indices(lines, cell)
    notices = [f"its free-form surfaces were left out. {remedy}"] if b"surf" in keywords else []
    return b"".join(lines), notices


def _check_indices(lines: list[bytes], cell: bytes) -> None:
    """They count from 1, or back from -1. The libraries would report them as counted from 0."""
    cells = [line[len(cell) :] for line in lines if line.startswith(cell)]
    node_count = len(lines) - len(cells)
    indices = parse_numbers(b"".join(cells), "A face")
    if len(missing := indices[(indices == 0) | (np.abs(indices) > node_count)]):
        raise ValueError(
            f"a face uses node {missing[0]:.0f}, and its {node_count} nodes count from 1."
        )
