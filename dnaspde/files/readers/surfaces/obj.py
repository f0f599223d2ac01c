"""An OBJ file cut down to its geometry. The libraries stumble over much of the rest."""

import re

COMMENT = re.compile(rb"#.*")
CONTINUATION = re.compile(rb"\\[ \t\r]*\n")
TEXTURE_AND_NORMAL = re.compile(rb"/\S*")  # which follow a node's number
COORDINATE_COUNT = 3  # a weight or a colour may follow


def plain_obj(data: bytes) -> tuple[bytes, list[str]]:
    """Return a text of only the nodes and faces, or lines if there are no faces; and notices."""
    text = CONTINUATION.sub(b" ", COMMENT.sub(b"", data))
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
    notices = [f"its free-form surfaces were left out. {remedy}"] if b"surf" in keywords else []
    return b"".join(lines), notices
