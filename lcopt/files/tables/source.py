"""The first step of every reader: from a path to text, whether the file is text or a workbook."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from lcopt.errors import InputError
from lcopt.files import text
from lcopt.files.atomic import PathLike
from lcopt.files.tables import workbook
from lcopt.files.tables.table import Table, check_rows, read_table
from lcopt.system import checks


@dataclass(frozen=True)
class Source:
    """A file's content.

    Attributes:
        data: Its text in UTF-8.
        decimal: The decimal mark, if the user gave it.
        notes: What was decided in getting the text.
        from_workbook: Whether the text was written from a sheet.
    """

    data: bytes
    decimal: str | None
    notes: list[str]
    from_workbook: bool = False

    def table(self, *, several: bool = False, missing: Any = None) -> Table:
        """Return the table in the text, known to have two columns or more if `several`."""
        if not self.from_workbook:
            return read_table(self.data, self.decimal, several=several, missing=missing)
        table = read_table(self.data, self.decimal, ",", missing=missing)
        table.notes[0] = table.notes[0].partition("; ")[2].capitalize()
        table.hint = table.hint or "."
        return table


@contextmanager
def opened(
    path: PathLike, decimal: str | None, encoding: str | None, sheet: str | int | None
) -> Iterator[Source]:
    """Yield a file's content, and put its name before any refusal that follows."""
    if decimal is not None:
        checks.choice("decimal", decimal, ".,")
    data = text.read_bytes(path)
    if str(path).lower().endswith(".toml"):
        raise InputError(f"{path} is a scenario; give a table of readings, such as one it names.")
    try:
        source = _source(data, decimal, encoding, sheet)
        del data
        yield source
    except InputError as error:
        raise InputError(f"{path}: {error}") from error.__cause__


def _source(
    data: bytes, decimal: str | None, encoding: str | None, sheet: str | int | None
) -> Source:
    if workbook.is_workbook(data):
        data, title = workbook.sheet_as_text(data, sheet)
        return Source(data, decimal, [f"The sheet is {title!r}."], from_workbook=True)
    if sheet is not None:
        raise InputError(f"sheet is {sheet!r}, but this is not an xlsx workbook; leave it out.")
    data, guessed = text.to_utf8(data, encoding)
    check_rows(data.count(b"\n") - 1)
    if not data or data.isspace():
        raise InputError("The file is empty; give a table of readings.")
    notes = [f"The text is not UTF-8, and is read as {guessed}."] if guessed else []
    return Source(data, decimal, notes)
