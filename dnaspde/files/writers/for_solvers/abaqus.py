"""A file for an Abaqus deck to *Include: sample k is the initial field variable k + 1."""

import json
from pathlib import Path

import numpy as np

from dnaspde.files.writers.for_solvers.values import HEADING_BYTES, TEXT_BYTES, FileValues
from dnaspde.files.writers.hdf5 import Store


def check(values: FileValues) -> None:
    """Refuse values that the deck could not find its nodes for."""
    if values.on_cells:
        raise ValueError("An .inp output holds values at the nodes, and these are on the cells.")
    if values.source is None or np.any(values.numbers.astype(str) == "0"):
        raise ValueError(
            "An .inp output needs values at the nodes of a file that numbers them from 1 or more."
        )


def max_bytes(values: FileValues, count: int) -> int:
    """Each sample repeats the numbers."""
    return count * (HEADING_BYTES + len(values.rows) * (values.number_bytes + TEXT_BYTES))


def write(path: Path, values: FileValues, store: Store) -> None:
    """Write 13 digits, since CalculiX reads no more than 20 characters of a number."""
    numbers = [_quoted(str(number)) for number in values.numbers.tolist()]
    with path.open("w", encoding="utf-8") as file:
        for name in ("model", "seed"):
            file.write(f"** {name}: {json.dumps(store.meta[name])}\n")
        for variable, (name, sample) in enumerate(values.samples(store), 1):
            file.write(f"** {name}\n*INITIAL CONDITIONS, TYPE=FIELD, VARIABLE={variable}\n")
            file.writelines(f"{number}, {value:.12e}\n" for number, value in zip(numbers, sample))


def _quoted(label: str) -> str:
    """Abaqus drops the blanks of an instance's name, unless it is in quotes."""
    instance, _, number = label.rpartition(".")
    return f'"{instance}".{number}' if " " in instance else label
