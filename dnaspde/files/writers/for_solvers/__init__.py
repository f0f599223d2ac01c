"""Formats that hand samples to another program, by the numbers of the user's own mesh file.

Each module has three functions. The first two are called before the samples are drawn.

- `max_bytes(values, count)` estimates from above the size of the file with so many samples.
- `check(values)` raises ValueError if they could not be written, and returns a warning or None.
- `write(path, values, store)` exports the store's finished samples.

`formats.FORMATS` in the folder above lists the modules.
"""
