"""Where the table is in a file: its header, units, first and last rows, titles and footer."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice, takewhile

from lcopt.errors import InputError
from lcopt.files.tables import labels, records
from lcopt.files.tables.header import columns, header_rows, names_things
from lcopt.files.tables.records import TIMES, TOTAL, Pattern, Record, kind

#: The table must start within this many rows, and a footer may be half as long.
_HEAD_ROWS = 1000
_HEAD_BYTES = 1 << 19


@dataclass(frozen=True)
class Layout:
    """What was found.

    Attributes:
        separator: What sets cells apart.
        width: The cells in a full row.
        spans: The cells that make each column. Several do where blanks split a time.
        names: Each column's name, or "".
        units: Each column's cell in the row of units, or "".
        sample: The first rows of each column.
        first: The first row of readings.
        end: The byte after the last.
        header: The rows of names and units.
        above: The lines above the header.
        below: The lines below the readings.
    """

    separator: str
    width: int
    spans: list[range]
    names: list[str]
    units: list[str]
    sample: list[list[str]]
    first: Record
    end: int
    header: list[Record]
    above: list[str]
    below: list[str]


def find_layout(
    data: bytes, decimal: str | None, separator: str | None, missing: frozenset[str]
) -> Layout:
    """Find the table in UTF-8 text.

    `decimal` only settles whether "1,5" is one cell or two. A row with one of the words in
    `missing` is a reading, and no footer.
    """
    head = first_rows(data)
    separator = separator or records.find_separator([row.text for row in head], decimal)
    head = [row for row in head if not _is_blank(row.text, separator)]
    cells = [records.split(row.text, separator) for row in head]
    pattern = _find_pattern(cells)
    start = _first_reading(cells, pattern)
    if start and [row for row in cells if row == ["-"]] == [cells[start]] == [["-"]]:
        # Under a lone name without a unit, the only dash is a row of units and not a reading.
        start += len(cells) > start + 1 and not labels.stated(cells[start - 1][0])
    named, start = header_rows(cells, start, pattern, separator)
    end, below = _find_end(data, head[start], pattern, separator, missing)
    body = [row for row, at in zip(cells[start:], head[start:], strict=True) if at.begin < end]
    body = [row for row in body if pattern.fits(row)][:200] or body
    spans, header = columns([head[at].text for at in named], body, pattern, separator)
    if not header:
        named = []
    header += [[""] * len(spans)] * 2
    units = [
        next((cell for cell in column if labels.parse_unit(labels.unbracket(cell))), column[0])
        for column in zip(*header[1:], strict=True)
    ]
    return Layout(
        separator=separator,
        width=spans[-1].stop,
        spans=spans,
        names=header[0],
        units=[labels.unbracket(unit) for unit in units],
        sample=[[" ".join(row[span.start : span.stop]) for row in body] for span in spans],
        first=head[start],
        end=end,
        header=[head[at] for at in named],
        above=[row.text for row in head[: named[0] if named else start]],
        below=below,
    )


def first_rows(data: bytes) -> list[Record]:
    """Return the rows within which the table must start."""
    rows = records.records(data)
    return list(islice(takewhile(lambda row: row.begin < _HEAD_BYTES, rows), _HEAD_ROWS))


def blank_row(separator: str) -> str:
    """Return the pattern of a row with no content. In a lone column, "" is a missing value."""
    return r"[ \t]*" if separator == records.NOTHING else r'[ \t,;|"]*'


def _is_blank(text: str, separator: str) -> bool:
    return re.fullmatch(blank_row(separator), text) is not None


def _find_pattern(rows: list[list[str]]) -> Pattern:
    """Take the kinds of the columns from the commonest sort of row that has values."""

    def sort_of(cells: list[str]) -> tuple[int, bool]:
        return len(cells), any(kind(cell) in TIMES for cell in cells)

    valued = [row for row in rows[-300:] if any(kind(c) not in ("text", "missing") for c in row)]
    if not valued:
        raise InputError("There are no rows of numbers; give a table of readings.")
    # A row counts by its values, so that a few readings outweigh many lines of "key, 3".
    weights: Counter[tuple[int, bool]] = Counter()
    for row in reversed(valued):
        sort = sort_of(row)
        weights[sort] += sum(kind(c) not in ("text", "missing") for c in row) * (1 + 2 * sort[1])
    usual = weights.most_common(1)[0][0]
    alike = [row for row in valued if sort_of(row) == usual]
    kinds = zip(*alike[len(alike) // 4 : len(alike) - len(alike) // 4], strict=True)
    return Pattern([records.column_kind(column) for column in kinds])


def _first_reading(rows: list[list[str]], pattern: Pattern) -> int:
    least = min(2, len(pattern.kinds))
    fitting = [at for at, row in enumerate(rows) if len(row) >= least and pattern.fits(row)]
    if not fitting:
        raise InputError("There are no rows of numbers; give a table of readings.")
    for at, row in enumerate(rows[: fitting[-1]]):
        if len(row) >= len(pattern.kinds) and pattern.is_wordy(row) and names_things(row):
            # A few numbers above a clear header are details of the export.
            before = sum(other < at for other in fitting)
            return fitting[before if before <= 12 else 0]
    return fitting[0]


def _find_end(
    data: bytes, first: Record, pattern: Pattern, separator: str, missing: frozenset[str]
) -> tuple[int, list[str]]:
    """Return the byte after the last reading, and the lines of the footer."""
    stop = len(data)
    while stop > first.end and not data[max(first.end, stop - 4096) : stop].strip(b' \t\n,;|"'):
        stop = max(first.end, stop - 4096)
    begin = max(first.begin, data.rfind(b"\n", 0, max(0, stop - _HEAD_BYTES // 8)) + 1)
    tail = list(takewhile(lambda row: row.begin < stop, records.records(data, begin)))
    below: list[str] = []
    for at in reversed(range(len(tail))):
        if _is_blank(text := tail[at].text, separator):
            continue
        cells = records.split(text, separator)
        apart = at > 0 and _is_blank(tail[at - 1].text, separator)
        short = len(cells) < min(2, len(pattern.kinds))
        if pattern.fits(cells) and not (apart and short):
            return tail[at].end, below[::-1]
        marked = any(cell.lower() in missing for cell in cells if cell)
        if not apart and (marked or _is_spoilt(cells, pattern)):
            return tail[at].end, below[::-1]
        below.append(text)
        if len(below) > _HEAD_ROWS // 2:
            break
    # This is no footer, so reading will stop at the first row that is not like the others.
    return len(data), []


def _is_spoilt(cells: list[str], pattern: Pattern) -> bool:
    """Whether a last row that does not fit is a damaged reading, which must not be dropped."""
    if any(TOTAL.fullmatch(word) for cell in cells for word in cell.split()[:1]):
        return False
    if times := [at for at, usual in enumerate(pattern.kinds) if usual in TIMES]:
        cell = cells[times[0]] if times[0] < len(cells) else ""
        return re.match(r"\d+[-/.:]", cell) is not None
    if len(cells) != len(pattern.kinds):
        return False
    return len(cells) == 1 and re.fullmatch(r"\S* ?[-+]?\d[\d.,]* ?\S*", cells[0]) is not None
