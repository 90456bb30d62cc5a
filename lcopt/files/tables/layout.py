"""Where the table is in a file: its header, units, first and last rows, titles and footer."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice, takewhile

from lcopt.errors import InputError
from lcopt.files.tables import labels, records
from lcopt.files.tables.records import BLANKS, TIMES, Record, kind

#: The table must start within this many rows, and a footer may be half as long.
_HEAD_ROWS = 1000
_HEAD_BYTES = 1 << 19
_TOTAL = re.compile(
    r"(?:grand |sub)?(?:totals?|sum|summe|gesamt|mean|average|avg|max(?:imum)?|min(?:imum)?|count)"
    r"\W*",
    re.IGNORECASE,
)
_TIME_WORD = re.compile(r"time|date|zeit|datum|year|elapsed|^t$", re.IGNORECASE)
_NAME_WORD = re.compile(r"power|energy|volt|current|irrad|ghi|rssi|snr|gain", re.IGNORECASE)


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


@dataclass(frozen=True)
class _Pattern:
    """The kind of each cell in a row of readings."""

    kinds: list[str]

    def at(self, cells: list[str], *wanted: str) -> list[str]:
        """Return the kinds of `cells` in the columns that should be of a wanted kind."""
        padded = cells + [""] * len(self.kinds)
        return [kind(padded[at]) for at, usual in enumerate(self.kinds) if usual in wanted]

    def fits(self, cells: list[str]) -> bool:
        """Whether a row holds readings, though some may be missing or spoilt."""
        if times := self.at(cells, *TIMES):
            return any(found in TIMES for found in times)
        found = self.at(cells, "number")
        if _TOTAL.fullmatch(next(filter(None, cells), "")) or not found:
            return False
        if "number" in found:
            return found[0] != "text" or 2 * found.count("number") > len(found)
        rule = all(re.fullmatch("|:?--+:?", cell) for cell in cells) and any(cells)
        return len(cells) >= len(self.kinds) and "text" not in found and not rule

    def is_wordy(self, cells: list[str]) -> bool:
        """Whether a row could be a header: it has words where the readings have values."""
        found = self.at(cells, "number", *TIMES)
        return "text" in found and all(k in ("text", "missing") for k in found)


def find_layout(
    data: bytes, decimal: str | None, separator: str | None, missing: frozenset[str]
) -> Layout:
    """Find the table in UTF-8 text.

    `decimal` only settles whether "1,5" is one cell or two. A row with one of the words in
    `missing` is a reading, and no footer.
    """
    rows = records.records(data)
    head = list(islice(takewhile(lambda row: row.begin < _HEAD_BYTES, rows), _HEAD_ROWS))
    separator = separator or records.find_separator([row.text for row in head], decimal)
    head = [row for row in head if not _is_blank(row.text, separator)]
    cells = [records.split(row.text, separator) for row in head]
    pattern = _find_pattern(cells)
    start = _first_reading(cells, pattern)
    if start and [row for row in cells if row == ["-"]] == [cells[start]] == [["-"]]:
        # Under a lone name without a unit, the only dash is a row of units and not a reading.
        start += len(cells) > start + 1 and not labels.stated(cells[start - 1][0])
    named, start = _header_rows(cells, start, pattern, separator)
    end, below = _find_end(data, head[start], pattern, separator, missing)
    body = [row for row, at in zip(cells[start:], head[start:], strict=True) if at.begin < end]
    body = [row for row in body if pattern.fits(row)][:200] or body
    texts = [re.sub(r"^\s*(?:#+|%|//)\s*", "", head[at].text) for at in named]
    spans, header = _columns(texts, body, pattern, separator)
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


def blank_row(separator: str) -> str:
    """Return the pattern of a row with no content. In a lone column, "" is a missing value."""
    return r"[ \t]*" if separator == records.NOTHING else r'[ \t,;|"]*'


def _is_blank(text: str, separator: str) -> bool:
    return re.fullmatch(blank_row(separator), text) is not None


def _find_pattern(rows: list[list[str]]) -> _Pattern:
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
    columns = zip(*alike[len(alike) // 4 : len(alike) - len(alike) // 4], strict=True)
    return _Pattern([records.column_kind(column) for column in columns])


def _names_things(cells: list[str]) -> bool:
    """Whether a row has a word that headers have."""
    return any(
        _TIME_WORD.search(cell)
        or _NAME_WORD.search(cell)
        or any(map(labels.parse_unit, labels.stated(cell)))
        for cell in cells
    )


def _first_reading(rows: list[list[str]], pattern: _Pattern) -> int:
    least = min(2, len(pattern.kinds))
    fitting = [at for at, row in enumerate(rows) if len(row) >= least and pattern.fits(row)]
    if not fitting:
        raise InputError("There are no rows of numbers; give a table of readings.")
    for at, row in enumerate(rows[: fitting[-1]]):
        if len(row) >= len(pattern.kinds) and pattern.is_wordy(row) and _names_things(row):
            # A few numbers above a clear header are details of the export.
            before = sum(other < at for other in fitting)
            return fitting[before if before <= 12 else 0]
    return fitting[0]


def _header_rows(
    rows: list[list[str]], start: int, pattern: _Pattern, separator: str
) -> tuple[list[int], int]:
    """Return the rows of names and units, and the first reading, which may be a spoilt one."""

    def is_wide(at: int) -> bool:
        return at >= 0 and len(rows[at]) >= min(2, len(pattern.kinds))

    def is_units(at: int) -> bool:
        cells = [cell for cell in rows[at] if cell]
        if any(_TIME_WORD.search(cell) and not labels.looks_like_unit(cell) for cell in cells):
            return False
        strong = any(labels.parse_unit(labels.unbracket(cell)) for cell in cells)
        return strong or 2 * sum(map(labels.looks_like_unit, cells)) >= len(cells)

    def is_words(at: int) -> bool:
        values = any(kind(cell) not in ("text", "missing") for cell in rows[at])
        return pattern.is_wordy(rows[at]) or (separator == BLANKS and not values)

    last = start - 1
    while last >= max(0, start - 4) and re.match("#( |$)", rows[last][0]) and not is_wide(last):
        last -= 1
    near = list(takewhile(is_wide, range(last, last - 5, -1)))
    wordy = [at for at in near if is_words(at)]
    if not wordy:
        return near[:1], start
    top = wordy[0]
    while top - 1 in wordy and is_units(top):
        top -= 1
    bottom = wordy[0]
    while bottom < last and is_units(bottom + 1):
        bottom += 1
    return list(range(top, bottom + 1)), start if bottom == last else bottom + 1


def _columns(
    header: list[str], body: list[list[str]], pattern: _Pattern, separator: str
) -> tuple[list[range], list[list[str]]]:
    """Return the cells of each column, and the header's rows with one entry for each column."""
    width = len(pattern.kinds)
    if separator == BLANKS:
        numbered = [row[0] for row in body[:3]] == ["1", "2", "3"]
        if numbered and header and len(re.findall('"[^"]*"', header[0])) == width - 1:
            header = [f'"" {header[0]}']  # R gives its row numbers no name.
        return _columns_of_words(header, body[0], width)
    rows = [records.split(text, separator) for text in header]
    if separator == "," and rows and len(rows[0]) > width:
        rows[0] = _rejoin_units(rows[0], width)
    filled = max(at + 1 for at, usual in enumerate(pattern.kinds) if usual != "missing")
    if rows and len(rows[0]) > filled:
        rows = _without_spare_names(rows, pattern, filled, separator)
    if rows and filled > 1 and not any(rows[0][1:]):
        rows = []  # a title that a spreadsheet has padded
    if rows and len(rows[0]) < filled:
        if len(rows[0]) == filled - 1 and [row[0] for row in body[:3]] == ["1", "2", "3"]:
            rows = [["", *row] for row in rows]  # R gives its row numbers no name.
        elif _names_things(rows[0]):
            raise InputError(
                f"The header has {len(rows[0])} names but the rows have {filled} cells. Name "
                "every column; with decimal commas, separate the columns by semicolons."
            )
        else:
            rows = []
    width = max(width, len(rows[0]) if rows else 0)
    spans = [range(at, at + 1) for at in range(width)]
    return spans, [(row + [""] * width)[:width] for row in rows]


def _without_spare_names(
    rows: list[list[str]], pattern: _Pattern, filled: int, separator: str
) -> list[list[str]]:
    """Drop the cells of a header that would shift its names off their columns."""
    names = rows[0]
    if separator == "\t" and len(names) > len(pattern.kinds) == sum(map(bool, names)):
        spare = [at for at, name in enumerate(names) if not name]  # tabs that only align
    else:  # "Date,Time" above one cell that holds both
        spare = [
            at
            for at in range(1, filled)
            if pattern.kinds[at - 1 : at + 1] == ["stamp", "number"]
            and re.fullmatch(
                "(?i)dat(?:e|um) (?:time|(?:uhr)?zeit)", " ".join(names[at - 1 : at + 1])
            )
            and any(names[filled:])
        ]
    return [[cell for at, cell in enumerate(row) if at not in spare] for row in rows]


def _rejoin_units(names: list[str], width: int) -> list[str]:
    """Mend a header such as `time, s,power, mW`, whose own commas were not quoted."""
    joined = names[:1]
    for name in names[1:]:
        if labels.looks_like_unit(name):
            joined[-1] += f", {name}"
        else:
            joined.append(name)
    return joined if len(joined) == width else names


def _columns_of_words(
    header: list[str], row: list[str], width: int
) -> tuple[list[range], list[list[str]]]:
    """Match names to columns where blanks stand inside names and times as well as between them."""
    single = [range(at, at + 1) for at in range(width)]
    joined, at = [], 0
    while at < width:
        ends = range(min(width, at + 6), at + 1, -1)
        stop = next((e for e in ends if _is_split_time(row[at:e])), at + 1)
        joined.append(range(at, stop))
        at = stop
    for spans in (single, joined) if header else ():
        if names := _split_names(header[0], len(spans)):
            units = [_split_names(text, len(spans)) for text in header[1:]]
            return spans, [names, *filter(None, units)]
    return joined, []


def _is_split_time(cells: list[str]) -> bool:
    """Whether neighbouring cells are one time. A number after a date is a reading, not its hour."""
    kinds = [kind(cell) for cell in cells]
    whole = kind(" ".join(cells))
    if whole not in TIMES or set(kinds) == {"number"}:
        return False
    offset = re.fullmatch(r"[-+][01]\d[034][05]", cells[-1]) is not None
    return kinds[-1] != "number" or whole == "date" or offset


def _split_names(text: str, count: int) -> list[str] | None:
    text = text.strip()
    for names in (
        re.split(r"\s{2,}|\t", text),
        re.findall(r'"[^"]*"|(?:[^\s(\[]|[(\[][^)\]]*[)\]]|(?<=,) +| +(?=[(\[]))+', text),
        text.split(),
        re.split(r"(?<=[)\]])\s+(?![(\[])", text),
        re.split(r"(?i)(?:(?<=[)\]])|(?<=time)|(?<=date)|(?<=stamp))\s+(?![(\[])", text),
    ):
        if len(names) == count:
            return [name.strip('"') for name in names]
    return None


def _find_end(
    data: bytes, first: Record, pattern: _Pattern, separator: str, missing: frozenset[str]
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


def _is_spoilt(cells: list[str], pattern: _Pattern) -> bool:
    """Whether a last row that does not fit is a damaged reading, which must not be dropped."""
    if any(_TOTAL.fullmatch(word) for cell in cells for word in cell.split()[:1]):
        return False
    if times := [at for at, usual in enumerate(pattern.kinds) if usual in TIMES]:
        cell = cells[times[0]] if times[0] < len(cells) else ""
        return re.match(r"\d+[-/.:]", cell) is not None
    if len(cells) != len(pattern.kinds):
        return False
    return len(cells) == 1 and re.fullmatch(r"\S* ?[-+]?\d[\d.,]* ?\S*", cells[0]) is not None
