"""Cells that a spreadsheet shows as they were written."""

_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def as_text(cell: str) -> str:
    """A user's text, behind an apostrophe if a spreadsheet would run it as a formula.

    Not for numbers. Write it with `csv.QUOTE_NONNUMERIC`: a spreadsheet that splits at semicolons
    would otherwise find new cells inside the text.
    """
    risky = cell.startswith(("\t", "\r", "\n")) or cell.lstrip().startswith(_FORMULA_STARTS)
    return f"'{cell}" if risky else cell
