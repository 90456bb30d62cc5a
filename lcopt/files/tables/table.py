"""A table whose columns are known by name, and are loaded only when they are wanted."""

import io
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from numbers import Integral
from typing import Any

import pandas as pd

from lcopt.errors import InputError
from lcopt.files.tables import labels, numbers, records
from lcopt.files.tables.layout import Layout, blank_row, find_layout
from lcopt.files.tables.numbers import Cells
from lcopt.system import checks
from lcopt.system.checks import Array

#: The most rows that are read: 47 years at one minute.
MOST_ROWS = 25_000_000
BLOCK_ROWS = 1 << 16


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
    """

    names: list[str]
    units: list[str]
    sample: list[list[str]]
    fetch: Callable[[list[int]], dict[int, list[str]]]
    place: Callable[[int], str]
    notes: list[str]
    decimal: str | None = None
    hint: str | None = None
    _loaded: dict[int, list[str]] = field(default_factory=dict)

    @cached_property
    def kinds(self) -> list[str]:
        """What each column holds; see `records.kind`."""
        return [records.column_kind(column) for column in self.sample]

    @cached_property
    def capitals(self) -> bool:
        """Whether the header may have lost the case of its letters."""
        return labels.in_capitals(self.names + self.units)

    def label(self, index: int) -> str:
        """Return a column as messages call it."""
        name = self.names[index]
        return repr(name[:80]) if name and self.names.count(name) == 1 else f"column {index + 1}"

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
                lambda at: key in names[at],
            ]
            for test in tests[: 2 if re.fullmatch(r"[1-9]\d{0,5}", key) else 4]:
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
        if isinstance(wanted, bool) or not isinstance(wanted, Integral):
            raise InputError(f"{option} is {wanted!r}; give a column's name or position.")
        if not 1 <= int(wanted) <= len(self.names):
            raise InputError(
                f"{option} is {wanted}; give a position from 1 to {len(self.names)}, or a name."
            )
        return int(wanted) - 1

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
        return numbers.parse(self.cells(index), self.decimal, self.hint)

    def readings(self, index: int, missing: Any) -> Array:
        """Return a column's numbers, with NaN also for marks such as −9999 and `missing`."""
        marks, words = numbers.marks(missing)
        values = numbers.parse(self.cells(index), self.decimal, self.hint, words)
        return numbers.blank_marks(values, marks)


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


def as_block(cells: list[str]) -> str:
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


def read_table(
    data: bytes,
    decimal: str | None,
    separator: str | None = None,
    *,
    several: bool = False,
    missing: Any = None,
) -> Table:
    """Return the table in UTF-8 text, which is known to have two columns or more if `several`."""
    words = numbers.marks(missing)[1]
    layout = find_layout(data, decimal or ("." if several else None), separator, words)
    body = _Body(data, layout)
    suffixes = [_suffix(column) for column in layout.sample]
    sample = [
        [cell.removesuffix(suffix).rstrip() for cell in column]
        for column, suffix in zip(layout.sample, suffixes, strict=True)
    ]

    def fetch(indices: list[int]) -> dict[int, list[str]]:
        columns = body.fetch(indices)
        for at in (at for at in indices if suffixes[at]):
            ending = re.compile(rf" ?{re.escape(suffixes[at])} *$", re.MULTILINE)
            columns[at] = [ending.sub("", block) for block in columns[at]]
        return columns

    values = (cell for column in sample for cell in column if numbers.is_number(cell))
    hint = numbers.decimal_shown(values)
    if hint is None and layout.separator == "," and b'"' not in data:
        hint = "."
    dotted = any(re.match(r"\d\d?\.\d\d?\.\d\d", column[0]) for column in sample if column)
    if hint is None and layout.separator == ";" and dotted:
        hint = numbers.UNSURE
    units = [
        suffix or unit or _from_legend(name, layout.below + layout.above)
        for name, unit, suffix in zip(layout.names, layout.units, suffixes, strict=True)
    ]
    notes = [_describe(layout, decimal or hint)]
    if body.skipped:
        notes.append(f"Empty rows, comments and repeated headers skipped: {body.skipped:,}.")
    return Table(layout.names, units, sample, fetch, body.place, notes, decimal, hint)


def _suffix(cells: list[str]) -> str:
    """Return the unit that a column repeats after its numbers, or ""."""
    units = (labels.split_unit(cell)[1] for cell in cells if records.kind(cell) == "number")
    return next(units, "")


def _from_legend(name: str, lines: list[str]) -> str:
    """Return the unit from a line such as "G(h): Global irradiance (W/m2)"."""
    for line in lines if name else ():
        entry = line.strip('#" \t')
        if entry.lower().startswith(name.lower()) and re.match(r" ?[:=]|  |\t", entry[len(name) :]):
            meaning = entry[len(name) :].strip(' :=\t,;"')
            for text in (*labels.stated(meaning), meaning):
                if labels.parse_unit(text):
                    return text
    return ""


def _describe(layout: Layout, decimal: str | None) -> str:
    by = records.SEPARATORS.get(layout.separator)
    parts = [f"Columns are separated by {by}" if by else "There is one column"]
    if decimal == ",":
        parts[0] += ", with decimal commas"
    parts.append(
        f"the header is line {layout.header[0].line}" if layout.header else "there is no header"
    )
    if layout.above or len(layout.header) > 1:
        parts.append(f"readings start on line {layout.first.line}")
    if layout.below:
        parts.append(f"the footer from {layout.below[0][:40]!r} on is skipped")
    return "; ".join(parts) + "."


class _Body:
    """The rows of readings, which pandas splits."""

    def __init__(self, data: bytes, layout: Layout) -> None:
        self.data, self.layout = data, layout
        repeated = (re.escape(row.text) for row in layout.header if row.text.count("\n") == 0)
        self.skip = "|".join([blank_row(layout.separator), r"#(?: [^\n]*)?", *repeated])
        self.rows = memoryview(data)[layout.first.begin : layout.end]
        self.pattern = re.compile(rf"\n(?:{self.skip})(?=\n)".encode())
        self.skipped = sum(1 for _ in self.pattern.finditer(self.rows))

    def place(self, row: int) -> str:
        first, data = self.layout.first, self.data
        if not self.skipped and data.find(b'"', first.begin) < 0:
            return f"line {first.line + row:,}"
        skip = re.compile(self.skip).fullmatch
        kept = (r for r in records.records(data, first.begin, first.line) if not skip(r.text))
        found = next(islice(kept, row, None), None)
        return f"line {found.line:,}" if found else f"row {row + 1:,}"

    def fetch(self, indices: list[int]) -> dict[int, list[str]]:
        layout = self.layout
        width, blanks = layout.width, layout.separator == records.BLANKS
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
                chunksize=BLOCK_ROWS,
            ) as chunks:
                for chunk in chunks:
                    self._check_width(chunk, done)
                    for cell in wanted:
                        blocks[cell].append(as_block(chunk[str(cell)].tolist()))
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
        full, cut = (records.split(row, layout.separator) for row in rows)
        if 0 < len(cut) < len(full) and len(cut) - 1 in wanted and cut[-1]:
            line = data.count(b"\n") + 1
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
        if self.layout.separator == records.BLANKS and "" in (last := list(chunk[str(width - 1)])):
            raise InputError(
                f"There are fewer than {width} cells on {self.place(done + last.index(''))}, and "
                "spaces do not show which is missing. Write NaN in its place."
            )
