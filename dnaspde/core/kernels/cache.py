"""Where compiled code is kept, and whether a library there can be loaded."""

import os
import struct
from pathlib import Path

# From the ELF specification, for 64-bit files. The table of sections is the last that is written.
ELF_MAGIC = b"\x7fELF\x02"
ELF_HEADER_BYTES = 64
BYTE_ORDER_AT = 5  # 1 for little-endian
SECTION_TABLE_FIELDS = "40xQ10xHH"  # its offset, the size of an entry, and how many there are


def cache_home() -> Path:
    """Return the user's folder of caches. An empty or relative XDG_CACHE_HOME does not count.

    Raises:
        FileNotFoundError: There is no home folder either.
    """
    for name in (os.environ.get("XDG_CACHE_HOME", ""), "~/.cache"):
        folder = Path(os.path.expanduser(name))
        if folder.is_absolute():
            return folder
    raise FileNotFoundError("The home folder has no absolute path.")


def is_whole(library: Path) -> bool:
    """Tell whether a shared library is there to its end, as after a crash or a copy it may not be.

    Linux's loader does not check that, and the process would die of SIGBUS.
    """
    try:
        with library.open("rb") as file:
            header = file.read(ELF_HEADER_BYTES)
            if len(header) < ELF_HEADER_BYTES or not any(header):
                return False
            if not header.startswith(ELF_MAGIC):  # other systems' loaders refuse what is cut short
                return True
            order = "<" if header[BYTE_ORDER_AT] == 1 else ">"
            start, entry_bytes, count = struct.unpack_from(order + SECTION_TABLE_FIELDS, header)
            file.seek(start + entry_bytes * max(count - 1, 0))
            last_entry = file.read(entry_bytes)
    except (FileNotFoundError, NotADirectoryError):
        return False
    # A file system may have stored the length and not yet the contents, which then read as zeros.
    return not count or (len(last_entry) == entry_bytes and any(last_entry))
