"""Cells that a spreadsheet shows as they were written."""

import re

# Where semicolons separate columns, a spreadsheet starts a new cell after each, quoted or not.
_BEFORE_FORMULA = re.compile(r"""^(?=[\t\r\n])|(?:^|(?<=[;\t\r\n]))(?=[ "]{0,99}[-=+@－＝＋＠])""")


def as_text(cell: str) -> str:
    """A user's text, with an apostrophe wherever a spreadsheet would see a formula start."""
    return _BEFORE_FORMULA.sub("'", cell)
