"""A table whose columns are known by name, and are loaded only when they are wanted.

It is read from delimited text or from a pandas DataFrame; JSON, arrays and weather files become
one of those first. Where a log holds several nodes or links, `where` keeps the rows of one.
"""

import io
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from decimal import Decimal
from functools import cached_property
from itertools import islice, pairwise
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from lcopt.errors import InputError
from lcopt.readers import labels
from lcopt.readers.cells import (
    UNSURE,
    Cells,
    blank_marks,
    decimal_shown,
    is_number,
    missing_marks,
    parse_numbers,
    rough_value,
)
from lcopt.readers.layout import (
    BLANKS,
    SEPARATORS,
    Layout,
    blank_row,
    cell_kind,
    column_kind,
    find_layout,
    from_legend,
    records_in,
    split_row,
)
from lcopt.system import checks
from lcopt.system.checks import Array

#: The most rows that are read: 47 years at one minute.
MOST_ROWS = 25_000_000
_BLOCK_ROWS = 1 << 16


@dataclass
class Table:
    """Named columns.

    Attributes:
        names: Each column's name, or "".
        units: Each column's unit as a row of units or a legend gives it, or "".
        sample: The first rows of each column.
        fetch: Reads whole columns in one pass, as blocks of text by index.
        place: Where in the file a row is.
        notes: What was decided so far.
        decimal: The decimal mark, if the user gave it.
        hint: The decimal mark that the file seems to use.
        around: The lines above and below the table.
        paths: Each column's full name, where the file nests its values.
        suffixed: The columns whose unit stands after each number, and not in the header.
        zone: The zone in which a DataFrame shows its times.
    """

    names: list[str]
    units: list[str]
    sample: list[list[str]]
    fetch: Callable[[list[int]], dict[int, list[str]]]
    place: Callable[[int], str]
    notes: list[str]
    decimal: str | None = None
    hint: str | None = None
    around: Sequence[str] = ()
    paths: Sequence[str] = ()
    suffixed: frozenset[int] = frozenset()
    zone: tzinfo | None = None
    _loaded: dict[int, list[str]] = field(default_factory=dict)

    @cached_property
    def kinds(self) -> list[str]:
        """What each column holds; see `cell_kind`."""
        return [column_kind(column) for column in self.sample]

    @cached_property
    def capitals(self) -> bool:
        """Whether the header may have lost the case of its letters."""
        return labels.in_capitals(self.names + self.units)

    def rough(self, index: int) -> list[float]:
        """Return the first values of a column, for judging its role; see `rough_value`."""
        return [rough_value(cell) for cell in self.sample[index]]

    def varies(self, index: int) -> bool:
        """Whether the first cells of a column differ."""
        return len(set(self.sample[index])) > 1

    def key(self, index: int) -> str | int:
        """Return a column as an option gives it: its name if that is unique, or its position."""
        name = self.names[index]
        return name if name and self.names.count(name) == 1 else index + 1

    def label(self, index: int) -> str:
        """Return a column as messages call it."""
        return repr(key[:80]) if isinstance(key := self.key(index), str) else f"column {key}"

    def listing(self, indices: Iterable[int]) -> str:
        """Return columns as a list for a message."""
        shown = [self.label(index) for index in indices]
        more = f" and {len(shown) - 24} more" if len(shown) > 24 else ""
        return ", ".join(shown[:24]) + more

    def heading(self, index: int) -> str:
        """Return all that the header says of a column."""
        return labels.tidy(f"{self.names[index]} {self.units[index]}")

    def stated(self, index: int) -> list[str]:
        """Return the texts that may be a column's unit, likeliest first."""
        return [text for text in (self.units[index], *labels.stated(self.names[index])) if text]

    def contradicts(self, option: str, given: Any, index: int, unit: str) -> InputError:
        """Return the error for an `option` that is not the `unit` that the file gives a column."""
        return InputError(
            f"{option} is {given!r}, but the file gives {self.label(index)} in {unit}. "
            f"Leave {option} out, or mend the header."
        )

    def find(self, option: str, wanted: Any) -> int:
        """Return the index of a column given by name, by a unique part of it, or by position."""
        everything = range(len(self.names))
        if isinstance(wanted, str) and wanted.strip():
            key = _plain(wanted)
            names = [_plain(name) for name in self.names]
            tests: list[Callable[[int], object]] = [
                lambda at: self.names[at] == wanted,
                lambda at: names[at] == key,
                lambda at: re.split(r" ?[(\[,]", names[at])[0] == key,
                lambda at: f".{self.paths[at]}".endswith(f".{wanted}") if self.paths else False,
                lambda at: key in names[at],
            ]
            for test in tests[: 2 if re.fullmatch(r"[1-9]\d{0,5}", key) else None]:
                found = [at for at in everything if test(at)]
                if len(found) == 1:
                    return found[0]
                if found:
                    raise InputError(
                        f"{option} is {wanted!r}, which fits {self.listing(found)}; "
                        "give more of the name, or the position."
                    )
            if not re.fullmatch(r"\d{1,6}", key):
                raise InputError(
                    f"{option} is {wanted!r}, but the columns are {self.listing(everything)}."
                    + checks.suggest(wanted, filter(None, self.names))
                )
            wanted = int(key)
        elif (
            self.paths
            and str(wanted) in self.names
            and self.find(option, str(wanted)) + 1 != wanted
        ):
            raise InputError(
                f"{option} is {wanted}, which may be a position or a name. Give the column's name "
                f"as text, such as '{wanted}'."
            )
        if isinstance(wanted, bool) or not isinstance(wanted, Integral):
            raise InputError(f"{option} is {wanted!r}; give a column's name or position.")
        if not 1 <= int(wanted) <= len(self.names):
            raise InputError(
                f"{option} is {wanted}; give a position from 1 to {len(self.names)}, or a name."
            )
        return int(wanted) - 1

    def head(self) -> "Table":
        """Return the first rows as a table of their own."""
        return replace(
            self,
            fetch=lambda indices: {at: [_as_block(self.sample[at])] for at in indices},
            notes=[],
            _loaded={},
        )

    def load(self, indices: Iterable[int]) -> None:
        """Read these columns in one pass over the file."""
        if wanted := sorted(set(indices) - set(self._loaded)):
            self._loaded.update(self.fetch(wanted))

    def cells(self, *indices: int) -> Cells:
        """Return one column, or several joined by spaces."""
        self.load(indices)
        name = " with ".join(map(self.label, indices))
        return Cells(name, join([self._loaded[index] for index in indices]), self.place)

    def numbers(self, index: int) -> Array:
        """Return a column's numbers, with NaN where a cell has none."""
        return parse_numbers(self.cells(index), self.decimal, self.hint)

    def readings(self, index: int, missing: Any, *, decibels: bool = True) -> Array:
        """Return a column's numbers, with NaN also for marks such as −9999 and `missing`.

        −99 is a mark too, unless the numbers may be `decibels`.
        """
        marks, words = missing_marks(missing)
        values = parse_numbers(self.cells(index), self.decimal, self.hint, words)
        return blank_marks(values, marks, decibels=decibels)


def _without_suffixes(table: Table) -> Table:
    """Return a table whose cells, if they are like "12.5 mW", have handed their unit to it."""
    suffixes = {}
    for at, cells in enumerate(table.sample):
        first = next((cell for cell in cells if cell_kind(cell) == "number"), "")
        if unit := labels.split_unit(first)[1]:
            suffixes[at] = unit

    def fetch(indices: list[int]) -> dict[int, list[str]]:
        columns = table.fetch(indices)
        for at in suffixes.keys() & indices:
            ending = re.compile(rf" ?{re.escape(suffixes[at])} *$", re.MULTILINE)
            columns[at] = [ending.sub("", block) for block in columns[at]]
        return columns

    sample = [
        [cell.removesuffix(suffixes.get(at, "")).rstrip() for cell in column]
        for at, column in enumerate(table.sample)
    ]
    units = [suffixes.get(at, unit) for at, unit in enumerate(table.units)]
    return replace(table, units=units, sample=sample, fetch=fetch, suffixed=frozenset(suffixes))


def _plain(name: str) -> str:
    return labels.tidy(name).casefold().replace("_", " ")


def join(columns: Sequence[list[str]]) -> list[str]:
    """Return columns, each as blocks, as one whose cells are joined by spaces."""
    if len(columns) == 1:
        return columns[0]
    return [
        "\n".join(map(" ".join, zip(*(block.split("\n") for block in blocks), strict=True)))
        for blocks in zip(*columns, strict=True)
    ]


def _as_block(cells: list[str]) -> str:
    """Join cells by line breaks, of which they then hold none themselves."""
    block = "\n".join(cells)
    if block.count("\n") >= len(cells):
        block = "\n".join(cell.replace("\n", " ") for cell in cells)
    return block


def check_rows(rows: int) -> None:
    """Refuse a table past the limit."""
    if rows > MOST_ROWS:
        raise InputError(
            f"There are more rows than the limit of {MOST_ROWS:,}; give a part of the record, or "
            "average it over longer steps."
        )


_SOURCE = (
    r"node|mote|dev(?:ice)?|gateway|gw|station|sensor|link|src|source|sender|receiver|transmitter"
    r"|dst|dest(?:ination)?|peer|anchor|beacon|tag|entity|site|plant|inverter|panel|tx|rx|from|to"
    r"|location|room|host|name|label"
)
_KEY = r"id|eui|mac|addr(?:ess)?|b?ssid|serial|imei|topic"
_LABEL = re.compile(
    rf"(?:.* )?(?:{_SOURCE}) ?(?:{_KEY}|name|key|no|nr|num(?:ber)?)?|(?:.* )?(?:{_KEY})"
)
#: Words that change from row to row without telling sources apart.
_STATE = re.compile(
    r"stat(?:us|e)|flag|qual|crc|remark|comment|note|weather|cond|wind|dir|unit|mode|rate|range"
    r"|event|message|payload|data|day|month|^(?:sf|dr|cr)$|(?:msg|packet|frame|session) id"
)


@dataclass(frozen=True)
class Condition:
    """One entry of the option `where`.

    Attributes:
        column: A name or a position, as the user gave it.
        values: The cells that pass, as text.
    """

    column: Any
    values: tuple[str, ...]

    def __str__(self) -> str:
        column = f"column {self.position}" if self.position else repr(self.column)
        return f"{column} is {' or '.join(map(repr, self.values))}"

    @property
    def position(self) -> int | None:
        """The column's position from 1, if it is given as one."""
        return int(self.column) if re.fullmatch(r"[1-9]\d{0,5}", str(self.column)) else None

    def holds(self, cell: str) -> bool:
        """Whether a stripped cell is one of the values. Plain numbers are compared as numbers."""
        return cell in self.values or any(_key(cell) == _key(value) for value in self.values)


def _key(text: str) -> Decimal | str:
    if re.fullmatch(r"-?[0-9]{1,40}(?:\.[0-9]{0,40})?", text):
        return Decimal(text)
    return text.lower() if text.lower() in ("true", "false") else text


def conditions(where: Any) -> list[Condition]:
    """Return the option `where`, checked."""
    if where is None:
        return []
    found = []
    for column, given in where.items() if isinstance(where, Mapping) else [(None, None)]:
        values = list(given) if isinstance(given, list | tuple | set) else [given]
        if not values or not all(isinstance(value, str | Real | np.bool_) for value in values):
            raise InputError(
                f"where is {where!r}; give columns with the value that a row must have, such as "
                "{'node': 'A'}."
            )
        found.append(Condition(column, tuple(str(value).strip() for value in values)))
    return found


def _no_match(where: Sequence[Condition], seen: Iterable[str]) -> InputError:
    """Return the error for conditions that no row meets. `seen` are cells that failed."""
    return InputError(
        f"There is no row where {' and '.join(map(str, where))}. The rows have "
        f"{_some(list(seen))} instead; set where to values that occur together."
    )


def pooled(table: Table, used: Collection[int]) -> str | None:
    """Return a sentence on the columns that seem to tell several sources apart, if any do.

    `used` are the columns of the time and of the readings.
    """
    free = [at for at in range(len(table.names)) if at not in used and _may_label(table, at)]
    table.load(free)
    found = {}
    for at in free:
        cells = table.cells(at)
        values = [cell for cell in map(str.strip, dict.fromkeys(cells)) if cell]
        if 1 < len(set(values)) <= 0.8 * len(cells):
            found[at] = list(dict.fromkeys(values))
    if not found:
        return None
    at, values = next(iter(found.items()))
    example = {table.key(at): values[0]}
    listed = "; ".join(f"{table.label(at)} is {_some(cells)}" for at, cells in found.items())
    return (
        f"The rows may come from several nodes or links ({listed}). To read one, set where, such "
        f"as {example}."
    )


def _may_label(table: Table, index: int) -> bool:
    """Whether a column is named as a label is, or has words that take turns."""
    cells, kind = table.sample[index], table.kinds[index]
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", labels.tidy(table.names[index])).lower()
    name = " ".join(re.findall(r"[^\W_]+", name))
    if _LABEL.fullmatch(name) and not re.search(r"(?:msg|message|packet|frame|entry) id", name):
        whole = all(value % 1 == 0 for value in table.rough(index))
        return kind == "text" or (kind == "number" and whole and not table.units[index])
    turns = sum(earlier != later for earlier, later in pairwise(cells))
    often = 3 * turns >= len(cells) or (turns > 0 and not name)
    return (
        kind == "text"
        and often
        and 3 * len(set(cells)) <= 2 * len(cells)
        and not _STATE.search(name)
    )


def _some(values: list[str]) -> str:
    return ", ".join(repr(value[:40]) for value in values[:8]) + (" and more" if values[8:] else "")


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
        starts = range(0, len(frame), _BLOCK_ROWS)
        return {
            at: [_as_block(_texts(columns[at].iloc[s : s + _BLOCK_ROWS])) for s in starts]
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
        return _without_suffixes(table)
    kept = np.ones(len(frame), bool)
    for condition in where:
        cells = pd.Series(list(table.cells(table.find("where", condition.column)))).str.strip()
        seen = cells[kept].unique()
        kept &= cells.isin(list(filter(condition.holds, seen))).to_numpy()
        if not kept.any():
            raise _no_match(where, seen[:9])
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


def read_table(
    data: bytes,
    decimal: str | None,
    missing: Any,
    where: Sequence[Condition],
    separator: str | None = None,
    several: bool = False,
) -> Table:
    """Return the table in UTF-8 text, which is known to have two columns or more if `several`."""
    words, mark = missing_marks(missing)[1], decimal or ("." if several or where else None)
    layout, lines = find_layout(data, mark, separator, words), list[int]()
    if where:  # Rows of another sort may have other cells, so the layout is found without them too.
        data, lines = _only_rows(data, layout, where)
        layout = find_layout(data, mark, layout.separator, words)
    return _table(data, layout, decimal, lines)


def _only_rows(data: bytes, layout: Layout, where: Sequence[Condition]) -> tuple[bytes, list[int]]:
    """Return the text without the rows that `where` leaves out, and its lines' old numbers."""
    table, tests = _table(data, layout, None), []
    for condition in where:
        position = condition.position
        if position and position > len(layout.spans) and not layout.header:
            cell = position - 1 + layout.width - len(layout.spans)
            tests.append((slice(cell, cell + 1), condition))
        else:
            span = layout.spans[table.find("where", condition.column)]
            tests.append((slice(span.start, span.stop), condition))
    kept, lines, matches = [], list[int](), 0
    seen: dict[str, None] = {}
    for row in records_in(data):
        cells = split_row(row.text, layout.separator)
        found = [(" ".join(cells[span]), condition) for span, condition in tests]
        failed = next((cell for cell, condition in found if not condition.holds(cell)), None)
        inside = layout.first.begin <= row.begin < layout.end
        if failed is None or (layout.header and not inside):
            matches += failed is None
            kept.append(data[row.begin : row.end])
            lines.extend(range(row.line, row.line + row.text.count("\n") + 1))
        elif len(seen) < 9:
            seen[failed] = None
    if not matches:
        raise _no_match(where, seen)
    return b"".join(kept), lines


def _table(data: bytes, layout: Layout, decimal: str | None, lines: Sequence[int] = ()) -> Table:
    body = _Body(data, layout, lines)
    around = layout.below + layout.above
    legend = from_legend(layout.names, around)
    units = [unit or other for unit, other in zip(layout.units, legend, strict=True)]
    table = Table(layout.names, units, layout.sample, body.fetch, body.place, [], decimal)
    table = _without_suffixes(table)
    values = (cell for column in table.sample for cell in column if is_number(cell))
    hint = decimal_shown(values)
    if hint is None and layout.separator == "," and b'"' not in data:
        hint = "."
    dotted = any(re.match(r"\d\d?\.\d\d?\.\d\d", column[0]) for column in table.sample if column)
    if hint is None and layout.separator == ";" and dotted:
        hint = UNSURE
    notes = [_describe(layout, decimal or hint, body.line)]
    if body.skipped:
        notes.append(f"Empty rows, comments and repeated headers skipped: {body.skipped:,}.")
    return replace(table, notes=notes, hint=hint, around=around)


def _describe(layout: Layout, decimal: str | None, line: Callable[[int], int]) -> str:
    by = SEPARATORS.get(layout.separator)
    parts = [f"Columns are separated by {by}" if by else "There is one column"]
    if decimal == ",":
        parts[0] += ", with decimal commas"
    parts.append(
        f"the header is line {line(layout.header[0].line)}"
        if layout.header
        else "there is no header"
    )
    if layout.above or len(layout.header) > 1:
        parts.append(f"readings start on line {line(layout.first.line)}")
    if layout.below:
        parts.append(f"the footer from {layout.below[0][:40]!r} on is skipped")
    return "; ".join(parts) + "."


class _Body:
    """The rows of readings, which pandas splits."""

    def __init__(self, data: bytes, layout: Layout, lines: Sequence[int]) -> None:
        self.data, self.layout, self.lines = data, layout, lines
        repeated = (re.escape(row.text) for row in layout.header if row.text.count("\n") == 0)
        self.skip = "|".join([blank_row(layout.separator), r"#(?: [^\n]*)?", *repeated])
        self.rows = memoryview(data)[layout.first.begin : layout.end]
        self.pattern = re.compile(rf"\n(?:{self.skip})(?=\n)".encode())
        self.skipped = sum(1 for _ in self.pattern.finditer(self.rows))

    def line(self, line: int) -> int:
        """Return a line's number in the file, of which some rows may have been left out."""
        return self.lines[line - 1] if self.lines else line

    def place(self, row: int) -> str:
        first, data = self.layout.first, self.data
        if not self.skipped and data.find(b'"', first.begin) < 0:
            return f"line {self.line(first.line + row):,}"
        skip = re.compile(self.skip).fullmatch
        kept = (r for r in records_in(data, first.begin, first.line) if not skip(r.text))
        found = next(islice(kept, row, None), None)
        return f"line {self.line(found.line):,}" if found else f"row {row + 1:,}"

    def fetch(self, indices: list[int]) -> dict[int, list[str]]:
        layout = self.layout
        width, blanks = layout.width, layout.separator == BLANKS
        wanted = {cell for index in indices for cell in layout.spans[index]}
        self._check_end(wanted)
        # One column more than the table has catches rows with too many cells.
        names = layout.separator.join(map(str, range(width + 1))).encode() + b"\n"
        rows = self.pattern.sub(b"", self.rows) if self.skipped else self.rows
        blocks: dict[int, list[str]] = {cell: [] for cell in wanted}
        done = 0
        try:
            with pd.read_csv(
                io.BytesIO(b"".join([names, rows])),
                sep=r"\s+" if blanks else layout.separator,
                usecols=sorted(wanted | ({width - 1, width} if blanks else {width})),
                index_col=False,
                dtype=object,
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                chunksize=_BLOCK_ROWS,
            ) as chunks:
                for chunk in chunks:
                    self._check_width(chunk, done)
                    for cell in wanted:
                        blocks[cell].append(_as_block(chunk[str(cell)].tolist()))
                    done += len(chunk)
        except pd.errors.ParserError as error:
            raise InputError(
                f"The rows cannot be split ({str(error).strip()}); look for a quote left open."
            ) from None
        return {index: join([blocks[cell] for cell in layout.spans[index]]) for index in indices}

    def _check_end(self, wanted: set[int]) -> None:
        """Refuse a file that breaks off in a wanted cell, as when a logger loses its power."""
        data, layout = self.data, self.layout
        before, _, last = data[max(layout.first.begin, len(data) - 4096) :].rpartition(b"\n")
        if layout.end < len(data) or not before or b'"' in last:
            return
        rows = (before.rpartition(b"\n")[2].decode(errors="replace"), last.decode(errors="replace"))
        full, cut = (split_row(row, layout.separator) for row in rows)
        if 0 < len(cut) < len(full) and len(cut) - 1 in wanted and cut[-1]:
            line = self.line(data.count(b"\n") + 1)
            raise InputError(
                f"The file breaks off on line {line:,}, so {cut[-1][:30]!r} may be cut short. "
                "Delete that row, or end it with a line break if it is whole."
            )

    def _check_width(self, chunk: pd.DataFrame, done: int) -> None:
        width = self.layout.width
        extra = chunk[str(width)].tolist()
        if "".join(extra).strip():
            row = done + next(at for at, cell in enumerate(extra) if cell.strip())
            raise InputError(
                f"There are more than {width} cells on {self.place(row)}, unlike the other rows. "
                "Mend it; a cell that holds the separator needs quotes."
            )
        if self.layout.separator == BLANKS and "" in (last := list(chunk[str(width - 1)])):
            raise InputError(
                f"There are fewer than {width} cells on {self.place(done + last.index(''))}, and "
                "spaces do not show which is missing. Write NaN in its place."
            )
