"""The arrays that an XDMF file's <DataItem> elements describe."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree.ElementTree import Element

import h5py
import numpy as np

from dnaspde.core.arguments import FLOAT_BYTES, Array
from dnaspde.core.machine import require_memory
from dnaspde.files.hdf5_access import ReadOnlyFile
from dnaspde.files.readers.parsing import parse_numbers

# For each type of number, NumPy's kind and the bytes that it has unless a Precision says otherwise.
NUMBER_TYPES = {
    "float": ("f", "4"),
    "double": ("f", "8"),
    "int": ("i", "4"),
    "uint": ("u", "4"),
    "char": ("i", "1"),
    "uchar": ("u", "1"),
}


@dataclass(frozen=True)
class Item:
    """An array that is in a file, of which any part can be read, or else in memory.

    Attributes:
        shape: As the XDMF file announces it.
        dtype: Of the stored values.
        path: The HDF5 or binary file, or None for an array in memory.
        place: The dataset in the former, the first byte in the latter, or else the array.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    path: Path | None
    place: str | int | Array

    @classmethod
    def of(cls, values: Array) -> "Item":
        """Wrap an array in memory."""
        return cls(values.shape, values.dtype, None, values)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def in_rows_of(self, width: int) -> "Item":
        """Return the same values in the shape (rows, width)."""
        if width < 1 or self.size % width:
            raise ValueError(f"a DataItem's {self.size} numbers make no rows of {width}.")
        return replace(self, shape=(self.size // width, width))

    def flat(self) -> "Item":
        """Return the same values along one axis."""
        return replace(self, shape=(self.size,))

    def read(self, rows: range | None = None) -> Array:
        """Read these consecutive rows, or else all."""
        rows = range(self.shape[0]) if rows is None else rows
        width = math.prod(self.shape[1:])
        values = self._values(rows.start * width, rows.stop * width)
        return values.reshape(len(rows), *self.shape[1:])

    def _values(self, start: int, stop: int) -> Array:
        if isinstance(self.place, np.ndarray):
            return self.place.ravel()[start:stop]
        assert self.path is not None
        if start == stop:
            return np.empty(0, self.dtype)
        if isinstance(self.place, int):
            offset = self.place + start * self.dtype.itemsize
            return np.fromfile(self.path, self.dtype, stop - start, offset=offset)
        require_memory(FLOAT_BYTES * (stop - start), self.place, "Is the file damaged?")
        with ReadOnlyFile(self.path) as file:
            dataset = file[self.place]
            width = math.prod(dataset.shape[1:])  # which need not be the announced one
            first_row, skipped = divmod(start, width)
            rows = dataset[first_row : -(-stop // width)]
        return rows.ravel()[skipped : skipped + stop - start]


class DataItems:
    """The finder of one XDMF file's arrays."""

    def __init__(self, root: Element, folder: Path) -> None:
        self._root = root
        self._folder = folder
        self._found: dict[Element, Item] = {}  # nested selections may name one item again and again

    def resolve(self, element: Element) -> Element:
        """Return the element that this one refers to, or else this one."""
        reference = element.get("Reference")
        if not reference:
            return element
        xpath = (element.text or "").strip() if reference == "XML" else reference
        try:
            return self.resolve(self._root.findall(xpath.replace("/Xdmf", ".", 1))[0])
        except (IndexError, SyntaxError):
            raise ValueError(f"its reference {xpath!r:.80} leads nowhere.") from None

    def find(self, element: Element) -> Item:
        """Find a <DataItem>'s array, in the shape that it announces.

        Numbers in the XML and selections from another array are read at once.
        """
        element = self.resolve(element)
        if element not in self._found:
            self._found[element] = self._item(element)
        return self._found[element]

    def _item(self, element: Element) -> Item:
        """XDMF's own library ignores the case of an attribute's value."""
        text = (element.text or "").strip()
        if element.get("ItemType", element.get("Type", "")).lower() == "hyperslab":
            selection, source = (self.find(each).read() for each in element.findall("DataItem"))
            slices = _hyperslab(selection.reshape(3, -1))
            surplus = tuple(range(source.ndim, len(slices)))  # BASEMENT selects along one axis more
            return Item.of(np.expand_dims(source, surplus)[slices])

        shape = tuple(map(int, element.get("Dimensions", "-1").split()))
        number_type = element.get("DataType", element.get("NumberType", "Float")).lower()
        kind, precision = NUMBER_TYPES.get(number_type, NUMBER_TYPES["int"])
        storage = element.get("Format", "XML").lower()
        if storage == "xml":
            values = parse_numbers(text.encode(), "A DataItem")
            is_whole = kind != "f" and (values == np.rint(values)).all()
            item = Item.of(values.astype(int) if is_whole else values)
        elif storage == "binary":
            byte_order = ">" if element.get("Endian", "").lower() == "big" else "<"
            dtype = byte_order + kind + element.get("Precision", precision)
            item = self._in_binary(text, np.dtype(dtype), int(element.get("Seek", 0)), shape)
        else:
            item = self.in_hdf5(text)
        if -1 not in shape and item.size != math.prod(shape):
            raise ValueError(
                f"a DataItem announces {math.prod(shape)} numbers, and has {item.size}."
            )
        without_memory = np.broadcast_to(False, item.size)
        return replace(item, shape=without_memory.reshape(shape).shape or (1,))

    def in_hdf5(self, address: str) -> Item:
        """Find "file:dataset", perhaps followed by "|start:stride:count:whole shape"."""
        file_name, _, rest = address.partition(":")
        name, _, slab = rest.partition("|")
        path = self._find_file(file_name)
        with ReadOnlyFile(path) as file:
            dataset = file.get(name)
            if not isinstance(dataset, h5py.Dataset):
                raise ValueError(f"{file_name} has no dataset {name}.")
            if slab:
                return Item.of(dataset[_hyperslab([row.split() for row in slab.split(":")[:3]])])
            if not dataset.shape or dataset.dtype.shape:  # one value, or arrays as values
                return Item.of(np.atleast_1d(dataset[()]))
            return Item(dataset.shape, dataset.dtype, path, name)

    def _in_binary(self, name: str, dtype: np.dtype, offset: int, shape: tuple[int, ...]) -> Item:
        path = self._find_file(name)
        count = max(0, path.stat().st_size - offset) // dtype.itemsize
        if math.prod(shape) >= 0:
            count = min(count, math.prod(shape))
        return Item((count,), dtype, path, offset)

    def _find_file(self, name: str) -> Path:
        """Look where the name points, and then beside the XDMF file, as both may have moved."""
        for path in (self._folder / name, self._folder / Path(name).name):
            if path.is_file():
                return path.absolute()
        raise ValueError(f"its data are in {name}, which is not beside it.")


def _hyperslab(rows: Array | list[list[str]]) -> tuple[slice, ...]:
    """The slices for three rows, of starts, strides and counts, with a column for each axis."""
    axes = np.array(rows, int).T.tolist()
    return tuple(slice(start, start + stride * count, stride) for start, stride, count in axes)
