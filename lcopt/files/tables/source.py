"""The first step of every reader: from a path or a DataFrame to a table."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from lcopt.errors import InputError
from lcopt.files import text
from lcopt.files.tables import archives, arrays, frames, nested, workbook
from lcopt.files.tables.delimited import read_table
from lcopt.files.tables.table import Table, check_rows
from lcopt.files.tables.where import Condition, conditions, describe
from lcopt.system import checks


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    """The options of `read_harvest` that lead to the table."""

    missing: Any = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    where: Any = None


@dataclass
class Source:
    """A file's content.

    Attributes:
        options: The user's options.
        where: The conditions that a row must meet.
        data: Its text in UTF-8, if it is text or a sheet.
        frame: Its columns, if it is not.
        column: The name that the user gave for the readings.
        names: All the names of columns that the user gave, that one first.
        sheet: The option `sheet`, until it has been used.
        notes: What was decided in getting the content.
        from_workbook: Whether the text was written from a sheet.
    """

    options: FileOptions
    where: list[Condition]
    column: str | None
    names: list[str]
    sheet: str | int | None
    data: bytes = b""
    frame: pd.DataFrame | None = None
    notes: list[str] = field(default_factory=list)
    from_workbook: bool = False

    def table(self, *, several: bool = False) -> Table:
        """Return the table, which is known to have two columns or more if `several`."""
        decimal, missing, frame = self.options.decimal, self.options.missing, self.frame
        if frame is None and not self.from_workbook:
            frame = nested.frame_of(self.data, self.sheet, self.column, self.names, self.notes)
        if frame is not None:
            table = frames.table_of(frame, decimal, self.where)
        elif self.from_workbook:
            table = read_table(self.data, decimal, ",", missing=missing, where=self.where)
            table.notes[0] = table.notes[0].partition("; ")[2].capitalize()
            table.hint = table.hint or "."
        else:
            refuse_sheet(self.sheet)
            check_rows(self.data.count(b"\n") - 1)
            table = read_table(
                self.data, decimal, several=several, missing=missing, where=self.where
            )
        if self.where:
            table.notes.append(f"Only the rows where {describe(self.where)} are read.")
        return table


def refuse_sheet(sheet: str | int | None) -> None:
    """Refuse the option `sheet` for content that is one table."""
    if sheet is not None:
        raise InputError(
            f"sheet is {sheet!r}, but this is not an xlsx workbook or another file with several "
            "tables; leave it out."
        )


@contextmanager
def opened(path: Any, options: FileOptions, *columns: Any) -> Iterator[Source]:
    """Yield the content of a file or a DataFrame, and put its name before any refusal.

    `columns` are the options that name columns, that of the readings first.
    """
    if options.decimal is not None:
        checks.choice("decimal", options.decimal, ".,")
    where = conditions(options.where)
    given = [
        name for each in columns for name in (each if isinstance(each, list | tuple) else [each])
    ]
    given += [each.column for each in where]
    names = [name for name in given if isinstance(name, str) and not name.isdigit()]
    source = Source(
        options, where, columns[0] if columns[0] in names else None, names, options.sheet
    )
    if isinstance(path, pd.DataFrame | pd.Series):
        if options.encoding is not None:
            raise InputError("encoding is set, but a DataFrame has none; leave it out.")
        refuse_sheet(options.sheet)
        source.frame = frames.with_index(path)
        yield source
        return
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"path is a {type(path).__name__}; give the name of a file, or a DataFrame."
        )
    source.data = text.read_bytes(path)
    if str(path).lower().endswith(".toml"):
        raise InputError(f"{path} is a scenario; give a table of readings, such as one it names.")
    try:
        _decode(source)
        yield source
    except InputError as error:
        raise InputError(f"{path}: {error}") from error.__cause__


def _decode(source: Source) -> None:
    """Replace a file's bytes by its text or its columns."""
    data, chose = archives.unpack(source.data, source.sheet, source.notes)
    source.data, source.sheet = b"", None if chose else source.sheet
    zipped = archives.zip_kind(data) if data.startswith(archives.ZIP) else None
    of_arrays = zipped == "arrays" or data.startswith((archives.NUMPY, archives.MATLAB))
    if of_arrays and source.options.encoding is not None:
        raise InputError("encoding is set, but this file holds arrays and no text; leave it out.")
    if zipped == "workbook":
        source.data, title = workbook.sheet_as_text(data, source.sheet)
        source.from_workbook, source.sheet = True, None
        source.notes.append(f"The sheet is {title!r}.")
    elif of_arrays:
        source.frame = arrays.frame_of(data, source.sheet, source.names, source.notes)
    else:
        words = [*source.names, *(value for each in source.where for value in each.values)]
        source.data, guessed = text.to_utf8(data, source.options.encoding, words)
        if not source.data or source.data.isspace():
            raise InputError("The file is empty; give a table of readings.")
        if guessed:
            source.notes.append(f"The text is not UTF-8, and is read as {guessed}.")
