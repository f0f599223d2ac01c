"""Tables of points and measurements, as spreadsheets save them.

`sheet` finds the header and the rows in a file's bytes, `numbers` reads their cells, and `table`
picks the columns.
"""
