"""Formats that hand samples to another program, by the numbers of the user's own mesh file.

Each module has two functions. `check(values)` raises ValueError if the samples could not be
written, and returns a warning or None. It is called before they are drawn.
`write(path, values, store)` exports the store's finished samples. `formats.FORMATS` in the folder above lists the modules.
"""
