"""The table in a text whose cells are set apart by commas, tabs or the like."""

import io
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import pandas as pd

from lcopt.errors import InputError
from lcopt.files.tables import numbers, records
from lcopt.files.tables.header import from_legend
from lcopt.files.tables.layout import Layout, blank_row, find_layout, first_rows
from lcopt.files.tables.table import BLOCK_ROWS, Table, as_block, join, without_suffixes
from lcopt.files.tables.where import Condition, no_match


def read_table(
    data: bytes,
    decimal: str | None,
    separator: str | None = None,
    *,
    several: bool = False,
    missing: Any = None,
    where: Sequence[Condition] = (),
) -> Table:
    """Return the table in UTF-8 text, which is known to have two columns or more if `several`."""
    words, mark = numbers.marks(missing)[1], decimal or ("." if several or where else None)
    if not where:
        return _table(data, find_layout(data, mark, separator, words), decimal)
    # Rows of another sort may have other cells, so the layout is found again without them.
    separator = separator or records.find_separator([row.text for row in first_rows(data)], mark)
    data, lines = _only_rows(data, find_layout(data, mark, separator, words), where)
    return _table(data, find_layout(data, mark, separator, words), decimal, lines)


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
    for row in records.records(data):
        cells = records.split(row.text, layout.separator)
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
        raise no_match(where, seen)
    return b"".join(kept), lines


def _table(data: bytes, layout: Layout, decimal: str | None, lines: Sequence[int] = ()) -> Table:
    body = _Body(data, layout, lines)
    around = layout.below + layout.above
    legend = from_legend(layout.names, around)
    units = [unit or other for unit, other in zip(layout.units, legend, strict=True)]
    table = Table(layout.names, units, layout.sample, body.fetch, body.place, [], decimal)
    table = without_suffixes(table)
    values = (cell for column in table.sample for cell in column if numbers.is_number(cell))
    hint = numbers.decimal_shown(values)
    if hint is None and layout.separator == "," and b'"' not in data:
        hint = "."
    dotted = any(re.match(r"\d\d?\.\d\d?\.\d\d", column[0]) for column in table.sample if column)
    if hint is None and layout.separator == ";" and dotted:
        hint = numbers.UNSURE
    notes = [_describe(layout, decimal or hint, body.line)]
    if body.skipped:
        notes.append(f"Empty rows, comments and repeated headers skipped: {body.skipped:,}.")
    return replace(table, notes=notes, hint=hint, around=around)


def _describe(layout: Layout, decimal: str | None, line: Callable[[int], int]) -> str:
    by = records.SEPARATORS.get(layout.separator)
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
        kept = (r for r in records.records(data, first.begin, first.line) if not skip(r.text))
        found = next(islice(kept, row, None), None)
        return f"line {self.line(found.line):,}" if found else f"row {row + 1:,}"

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
        if self.layout.separator == records.BLANKS and "" in (last := list(chunk[str(width - 1)])):
            raise InputError(
                f"There are fewer than {width} cells on {self.place(done + last.index(''))}, and "
                "spaces do not show which is missing. Write NaN in its place."
            )
