"""A workbook's sheet as lines of text, so that one set of rules reads every table."""

import io

from dnaspde.files.tables.names import names_an_axis
from dnaspde.files.tables.notes import Notes
from dnaspde.files.tables.numbers import GROUPED, is_number

WORKBOOK_STARTS = (b"PK\3\4", b"\xd0\xcf\x11\xe0")  # of .xlsx or .ods, and of .xls
TRIAL_ROWS = 100  # of each sheet, which show whether it is a table


def sheet_as_lines(data: bytes, notes: Notes) -> bytes:
    """Return the first visible sheet with coordinates, or else with numbers, parted by tabs.

    Raises:
        ValueError: There is none, the file is damaged, or the library is missing.
    """
    try:
        import python_calamine as calamine
    except ImportError:
        raise ValueError(
            "it is a workbook. Save its sheet as CSV, or run `pip install python-calamine`."
        ) from None
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        tops = {
            each.name: book.get_sheet_by_name(each.name).to_python(nrows=TRIAL_ROWS)
            for each in book.sheets_metadata
            if each.visible == calamine.SheetVisibleEnum.Visible
            and each.typ == calamine.SheetTypeEnum.WorkSheet
        }
        cells = {name: [_as_text(c) for row in top for c in row] for name, top in tops.items()}
        with_numbers = [name for name in cells if any(map(is_number, cells[name]))]
        if not with_numbers:
            raise ValueError("none of its sheets has a row of numbers.")
        chosen = max(with_numbers, key=lambda name: any(map(names_an_axis, cells[name])))
        rows = book.get_sheet_by_name(chosen).to_python(skip_empty_area=False)
    except calamine.CalamineError as error:
        raise ValueError(
            f"it is no workbook that can be opened ({error}). Save its sheet as CSV."
        ) from None
    if others := [repr(name) for name in with_numbers if name != chosen]:
        notes.doubts.append(
            f"read the sheet {chosen!r}, and not {', '.join(others)}. For another, hide this one."
        )
    return "\n".join("\t".join(map(_as_text, row)) for row in rows).encode()


def _as_text(cell: object) -> str:
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        return f"{text}e0" if GROUPED.fullmatch(text) else text  # its point parts no thousands
    text = " ".join(str(cell).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
