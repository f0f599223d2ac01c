"""What gmsh has left out of an I-DEAS universal file, which it does not say itself."""

import bisect
import re
from collections.abc import Iterator

import numpy as np

from dnaspde.core.arguments import Array
from dnaspde.files.readers.parsing import parse_numbers

DELIMITER = re.compile(rb"(?m)^ {0,4}-1[ \t\r]*$")  # before and after each dataset
ELEMENTS_DATASET = b"2412"
HEADER_SIZE = 6  # an element's label, type, two tables, colour and number of nodes
BEAM_SIZE = 3  # further numbers, which come before a beam's nodes
# The types begin with rods and beams. From these on come faces, solids, and springs and the like.
FIRST_TYPES = (41, 101, 121)
DIMENSIONS = (1, 2, 3, 0)


def check_unv(data: bytes, labels: Array, dimension: int) -> list[str]:
    """Compare a file with the labels of the elements that were read, and return notices.

    Raises:
        ValueError: Elements of at least the domain's dimension are missing.
    """
    parts = DELIMITER.split(data)
    notices = [] if len(parts) % 2 else ["its last dataset has no end, so it may be cut short."]
    datasets = (part.lstrip().partition(b"\n") for part in parts[1::2])
    texts = [text for name, _, text in datasets if name.strip() == ELEMENTS_DATASET]
    listed = np.reshape([each for text in texts for each in _elements(text)], (-1, 2))
    missing = np.unique(listed[~np.isin(listed[:, 0], labels), 1]).tolist()
    for element_type in missing:
        if _dimension(element_type) >= dimension:
            raise ValueError(f"its elements of type {element_type} are not supported.")
    if missing:
        notices.append(f"its elements of type {', '.join(map(str, missing))} were left out.")
    return notices


def _elements(text: bytes) -> Iterator[tuple[int, int]]:
    """Each one's label and type."""
    values = parse_numbers(text, "Dataset 2412").astype(np.int64).tolist()
    start = 0
    while start < len(values):
        if start + HEADER_SIZE > len(values):
            raise ValueError("it is cut short: dataset 2412 ends in the middle of an element.")
        label, element_type, *_, node_count = values[start : start + HEADER_SIZE]
        yield label, element_type
        start += HEADER_SIZE + BEAM_SIZE * (_dimension(element_type) == 1) + max(node_count, 0)


def _dimension(element_type: int) -> int:
    return DIMENSIONS[bisect.bisect(FIRST_TYPES, element_type)]
