"""Tables of points and measurements, as people save them.

`text` and `workbook` turn a file into lines, and `cells` cuts those up. `header` tells the titles
and the header from the data, which `sheet` hands out in blocks. `columns` says what each column is
for, `rows` reads the chosen ones, and `table` makes the result.

Two rules hold throughout. A line that might be data is read, or named in a message. And of two
plausible readings, the reader asks which is meant, or takes one and warns of the other.
"""
