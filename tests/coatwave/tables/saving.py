from pathlib import Path

import openpyxl

EXPORTS = Path(__file__).parents[2] / "data" / "tables"


def saved(folder, content):
    path = folder / "table.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def workbook(folder, **contents):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in contents.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name == "hidden" else "visible"
        for row in rows:
            sheet.append(row)
    book.save(folder / "table.xlsx")
    return folder / "table.xlsx"


def as_workbook(folder, text):
    """Text with commas or tabs, as a spreadsheet would take it in."""

    def cell(typed):
        try:
            return float(typed)
        except ValueError:
            return typed or None

    lines = text.replace("\t", ",").split("\n")
    return workbook(folder, data=[[cell(typed) for typed in line.split(",")] for line in lines])
