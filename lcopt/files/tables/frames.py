"""A pandas DataFrame as a table. JSON, arrays and weather files become one first."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lcopt.errors import InputError
from lcopt.files.tables.table import BLOCK_ROWS, Table, as_block, check_rows, without_suffixes
from lcopt.files.tables.where import Condition, no_match

#: The most columns that a table may have, where no line of text bounds them.
MOST_COLUMNS = 10_000
_SAMPLE_ROWS = 200


def with_index(given: pd.DataFrame | pd.Series) -> pd.DataFrame:
    """Return a user's frame with its index as last columns, unless that only numbers the rows."""
    frame = given.to_frame(given.name or "") if isinstance(given, pd.Series) else given
    columns = [frame.iloc[:, at].reset_index(drop=True) for at in range(frame.shape[1])]
    names = [" ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in frame.columns]
    for level, name in enumerate(frame.index.names):
        index = frame.index.get_level_values(level)
        index = index.left if isinstance(index, pd.IntervalIndex) else index
        unix = index.dtype.kind in "iu" and index.size and index.min() > 1e8
        if name is not None or index.dtype.kind not in "iu" or unix:
            columns.append(pd.Series(index))
            timely = index.dtype.kind in "mMfiu" or isinstance(index, pd.PeriodIndex)
            names.append(str(name) if name is not None else "time" if timely else "index")
    return pd.DataFrame(dict(enumerate(columns))).set_axis(names, axis=1)


def table_of(
    frame: pd.DataFrame,
    decimal: str | None = None,
    where: Sequence[Condition] = (),
    place: Callable[[int], str] = lambda row: f"row {row + 1:,}",
) -> Table:
    """Return the rows that meet `where`. `frame.attrs` may hold "paths" and "units"."""
    check_rows(len(frame))
    if frame.empty or frame.shape[1] > MOST_COLUMNS:
        raise InputError(
            f"There are {len(frame):,} rows of {frame.shape[1]:,} columns; give a table of "
            f"readings with at most {MOST_COLUMNS:,} columns."
        )
    names = [str(name).strip() for name in frame.columns]
    columns = [frame.iloc[:, at] for at in range(len(names))]

    def fetch(indices: list[int]) -> dict[int, list[str]]:
        starts = range(0, len(frame), BLOCK_ROWS)
        return {
            at: [as_block(_texts(columns[at].iloc[s : s + BLOCK_ROWS])) for s in starts]
            for at in indices
        }

    sample = [_texts(column.iloc[:_SAMPLE_ROWS]) for column in columns]
    units = frame.attrs.get("units", [""] * len(names))
    units = ["s" if c.dtype.kind == "m" else unit for c, unit in zip(columns, units, strict=True)]
    zone = next(filter(None, (getattr(column.dtype, "tz", None) for column in columns)), None)
    commas = any("," in cell and cell[:1].isdigit() for column in sample for cell in column)
    hint, paths = None if commas else ".", frame.attrs.get("paths", names)
    table = Table(names, units, sample, fetch, place, [], decimal, hint, paths=paths, zone=zone)
    if not where:
        return without_suffixes(table)
    kept = np.ones(len(frame), bool)
    for condition in where:
        cells = pd.Series(list(table.cells(table.find("where", condition.column)))).str.strip()
        seen = cells[kept].unique()
        kept &= cells.isin(list(filter(condition.holds, seen))).to_numpy()
        if not kept.any():
            raise no_match(where, seen[:9])
    rows = np.flatnonzero(kept)
    return table_of(frame.iloc[rows], decimal, place=lambda row: place(int(rows[row])))


def _texts(column: pd.Series) -> list[str]:
    """Return cells as the text that reads back exactly, with "" for a missing one."""
    values: Any = column.dt.to_timestamp() if isinstance(column.dtype, pd.PeriodDtype) else column
    if values.dtype.kind == "m":
        values = values.dt.total_seconds()
    elif isinstance(values.dtype, pd.DatetimeTZDtype):
        values = np.datetime_as_string(values.dt.tz_convert(None).to_numpy(), timezone="UTC")
    elif values.dtype.kind == "M":
        values = np.datetime_as_string(values.to_numpy())
    elif values.dtype.kind == "c":  # Python writes "2j", which would be joules.
        values = values.map(lambda number: f"{number.real:g}{number.imag:+g}i")
    cells = zip(values.tolist(), column.isna().tolist(), strict=True)
    return ["" if lacking else str(cell).strip() for cell, lacking in cells]
