"""The readings of one run or of many as one table: CSV, or an xlsx workbook."""

import io
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from coatwave.outputs.spreadsheets import Cell, csv_cell, write_csv
from coatwave.run import Provenance, Reading, flag_names
from coatwave.run.provenance import LABELS
from coatwave.writing import write_whole
from inversion import Flag

ENDINGS = (".csv", ".xlsx")

Row = dict[str, Cell]

_OF_RUN = (*LABELS, "started")
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_WIDEST = 60  # characters of a column


def reading_cells(reading: Reading, place: str = "region") -> Row:
    """A flagged thickness is left empty."""

    def micrometres(metres: float, shown: bool = True) -> Cell:
        return float(f"{metres * 1e6:.7g}") if shown and math.isfinite(metres) else None

    sound = not reading.flags
    return {
        place: reading.region,
        "layer": reading.layer,
        "thickness_um": micrometres(reading.thickness, sound),
        "std_um": micrometres(reading.std, sound),
        "systematic_std_um": micrometres(reading.systematic_std, sound),
        "sound_share": round(reading.sound, 4),
        "min_um": micrometres(reading.lower),
        "max_um": micrometres(reading.upper),
        "verdict": str(reading.verdict or ""),
        "flags": " ".join(flag_names(reading.flags)),
        "lowest_um": micrometres(reading.lowest),
        "highest_um": micrometres(reading.highest),
        "share_outside": round(reading.share_outside, 6) if reading.share_outside >= 0 else None,
        "beyond": reading.beyond,
        "rule": reading.rule,
        "spot_pixels": reading.spot or None,
        "reason": reading.reason,
    }


def rows_of_part(file: str, provenance: Provenance, readings: Iterable[Reading]) -> Iterator[Row]:
    of_run = {name: getattr(provenance, name) for name in _OF_RUN}
    simulated = "true" if provenance.simulated else "false"
    for reading in readings:
        yield {
            "file": file,
            **of_run,
            **reading_cells(reading),
            "error": "",
            "simulated": simulated,
        }


def row_of_error(file: str, error: str) -> Row:
    nan = math.nan
    (row,) = rows_of_part(file, Provenance(), [Reading("", "", nan, nan, nan, Flag(0), nan)])
    return dict.fromkeys(row) | {"file": file, "error": error}


def write_table(rows: Sequence[Row], path: Path) -> None:
    """The name's ending, one of `ENDINGS`, chooses the format."""
    heading, cells = list(rows[0]), [list(row.values()) for row in rows]
    if path.suffix.lower() == ".xlsx":
        write_whole(path, _workbook([heading, *cells]))
    else:
        plain = all(str(cell).isascii() for row in cells for cell in row)
        write_csv(path, [heading, *(map(csv_cell, row) for row in cells)], plain)


def _workbook(rows: Sequence[Sequence[Cell]]) -> bytes:
    from openpyxl import Workbook
    from openpyxl.styles import Font

    book = Workbook()
    sheet = book.worksheets[0]
    sheet.title, sheet.freeze_panes = "readings", "B2"
    for y, row in enumerate(rows, 1):
        for x, value in enumerate(row, 1):
            if isinstance(value, str) and value:
                cell = sheet.cell(y, x, _NOT_IN_XML.sub("\ufffd", value))
                # Else "=A1" is a formula, and "007" becomes a number once it is edited.
                cell.data_type, cell.number_format = "s", "@"
            elif value not in (None, ""):
                sheet.cell(y, x, value)
    for title, column in zip(sheet[1], zip(*rows, strict=True), strict=True):
        title.font = Font(bold=True)
        width = max(len(str(value or "")) for value in column)
        sheet.column_dimensions[title.column_letter].width = min(width, _WIDEST) + 3
    sheet.auto_filter.ref = sheet.dimensions
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()
