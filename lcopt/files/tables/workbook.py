"""A sheet of an xlsx workbook as text with commas, so that one reader serves both."""

import csv
import io
import warnings
from datetime import timedelta
from typing import Any

from lcopt.errors import InputError
from lcopt.files.tables.table import check_rows
from lcopt.files.text import MOST_BYTES


def sheet_as_text(data: bytes, sheet: str | int | None) -> tuple[bytes, str]:
    """Return the UTF-8 text and the name of the chosen sheet, or of the only one with numbers."""
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles and charts
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            chosen = _choose(book.worksheets, sheet)
            return _text(chosen), chosen.title
    except (InputError, MemoryError):
        raise
    except Exception as error:  # A damaged workbook fails in zipfile, the XML parser or openpyxl.
        raise InputError(
            f"The workbook cannot be opened ({error}); save it again as xlsx or CSV."
        ) from error


def _choose(sheets: list[Any], wanted: str | int | None) -> Any:
    for page in sheets:
        page.reset_dimensions()  # Some writers state too small a size, which would cut rows off.
    if wanted is None:
        found = [page for page in sheets if _has_numbers(page)] or sheets[:1]
        if len(found) > 1:
            titles = ", ".join(repr(page.title) for page in found)
            raise InputError(f"Several sheets hold numbers: {titles}. Set sheet to one of them.")
        return found[0]
    named = [page for page in sheets if page.title.casefold() == str(wanted).casefold()]
    placed = [page for position, page in enumerate(sheets, 1) if str(position) == str(wanted)]
    if not named and not placed:
        titles = ", ".join(repr(page.title) for page in sheets)
        raise InputError(f"sheet is {wanted!r}, but the sheets are {titles}.")
    return (named or placed)[0]


def _has_numbers(page: Any) -> bool:
    rows = page.iter_rows(max_row=1000, values_only=True)
    return sum(any(str(cell).lstrip("-")[:1].isdigit() for cell in row) for row in rows) > 1


def _text(page: Any) -> bytes:
    rows, width, cells = [], 0, 0
    for row in page.iter_rows(values_only=True):
        rows.append([_cell(cell) for cell in row])
        while rows[-1] and not rows[-1][-1]:
            rows[-1].pop()
        width = max(width, len(rows[-1]))
        cells = width * len(rows)
        check_rows(len(rows))
        if cells > MOST_BYTES // 8:
            raise InputError("The sheet has too many cells; keep only the columns that are needed.")
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows(row + [""] * (width - len(row)) if row else [] for row in rows)
    return text.getvalue().encode(errors="replace")


def _cell(value: Any) -> str:
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else " ".join(str(value).splitlines())
