"""Reading a table from its text, and making a workbook."""

import io
import zipfile

import pytest

from dnaspde.files.tables.table import Columns, read_table

SCHEMAS = "http://schemas.openxmlformats.org"


@pytest.fixture
def table(tmp_path):
    def read(content, dimension=None, has_values=True, name="a.csv", **columns):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, Columns(**columns), dimension, has_values)

    return read


def workbook(**sheets):
    """An .xlsx file. Each sheet is a list of rows of numbers, text and None."""

    def cell(place, value):
        if isinstance(value, str):
            return f'<c r="{place}" t="inlineStr"><is><t>{value}</t></is></c>'
        return "" if value is None else f'<c r="{place}"><v>{value}</v></c>'

    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as file:
        names = links = ""
        for k, (name, rows) in enumerate(sheets.items(), 1):
            names += f'<sheet name="{name}" sheetId="{k}" r:id="rId{k}"/>'
            kind = f"{SCHEMAS}/officeDocument/2006/relationships/worksheet"
            links += f'<Relationship Id="rId{k}" Type="{kind}" Target="worksheets/sheet{k}.xml"/>'
            body = ""
            for n, row in enumerate(rows, 1):
                cells = "".join(cell(f"{letter}{n}", each) for letter, each in zip("ABCDEF", row))
                body += f'<row r="{n}">{cells}</row>'
            sheet = f"<worksheet><sheetData>{body}</sheetData></worksheet>"
            file.writestr(f"xl/worksheets/sheet{k}.xml", sheet)
        space = f'xmlns:r="{SCHEMAS}/officeDocument/2006/relationships"'
        file.writestr("xl/workbook.xml", f"<workbook {space}><sheets>{names}</sheets></workbook>")
        file.writestr("xl/_rels/workbook.xml.rels", f"<Relationships>{links}</Relationships>")
        kind = f"{SCHEMAS}/officeDocument/2006/relationships/officeDocument"
        link = f'<Relationship Id="rId1" Type="{kind}" Target="xl/workbook.xml"/>'
        file.writestr("_rels/.rels", f"<Relationships>{link}</Relationships>")
    return data.getvalue()
