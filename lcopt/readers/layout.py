"""Where the table is in a text: its separator, header, units, first and last rows, and footer.

Lines are split into cells, and each cell gets a kind. The commonest pattern of kinds marks the
readings. The rows above them give the names and the units, each of which is matched to a column.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice, pairwise, takewhile

from lcopt.errors import InputError
from lcopt.readers import labels
from lcopt.readers.cells import is_missing, is_number, rough_value, stamp_kind

#: The separator of a table with one column, and that of columns set apart by blanks.
_NOTHING, BLANKS = "\x1f", " "
SEPARATORS = {
    "\t": "tabs",
    ";": "semicolons",
    "|": "bars",
    ",": "commas",
    BLANKS: "spaces",
}
TIMES = ("stamp", "date", "clock")

LONGEST_LINE = 1 << 20
_MOST_BREAKS = 8
_SPACED = re.compile(r" *-?[1-9]\d{0,2}(?: \d{3})+(?:[.,]\d+)? *")
_TOTAL = re.compile(
    r"(?:grand |sub)?(?:totals?|sum|summe|gesamt|mean|average|avg|max(?:imum)?|min(?:imum)?|count)"
    r"\W*",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Record:
    """One row of text, which a quoted line break spreads over several lines.

    Attributes:
        line: The number of its first line, from 1.
        begin: Its first byte.
        end: The byte after its line break.
        text: Its text.
    """

    line: int
    begin: int
    end: int
    text: str


@dataclass(frozen=True)
class Pattern:
    """The kind of each cell in a row of readings."""

    kinds: list[str]

    def at(self, cells: list[str], *wanted: str) -> list[str]:
        """Return the kinds of `cells` in the columns that should be of a wanted kind."""
        padded = cells + [""] * len(self.kinds)
        return [cell_kind(padded[at]) for at, usual in enumerate(self.kinds) if usual in wanted]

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


def records_in(data: bytes, begin: int = 0, line: int = 1) -> Iterator[Record]:
    """Yield the rows from the byte `begin` on, which is at the start of `line`."""
    while begin < len(data):
        end = further = _line_end(data, begin)
        if end - begin > LONGEST_LINE:
            raise InputError("A line is over 1 MB long; give a table with one reading in each row.")
        if data.count(b'"', begin, end) % 2 and _opens_quote(data[begin:end]):
            for _ in range(_MOST_BREAKS):
                further = _line_end(data, further)
                if data.count(b'"', begin, further) % 2 == 0:
                    end = further
                    break
        yield Record(line, begin, end, data[begin:end].decode(errors="replace").rstrip("\n"))
        line += data.count(b"\n", begin, end)
        begin = end


def _line_end(data: bytes, begin: int) -> int:
    return data.find(b"\n", begin) + 1 or len(data)


def _opens_quote(line: bytes) -> bool:
    """Tell a quote that starts a cell from the one in `5" panel`."""
    before = line.replace(b'""', b"").rpartition(b'"')[0]
    return before[-1:] in b",;\t| "


def split_row(text: str, separator: str) -> list[str]:
    """Return a row's stripped cells."""
    if separator == BLANKS:
        cells = [cell.strip('"') for cell in re.findall(r'"[^"]*"|[^ \t]+', text)]
    elif '"' in text and len(text) < csv.field_size_limit():
        rows = csv.reader([text.replace("\n", " ")], delimiter=separator, skipinitialspace=True)
        cells = next(rows)
    else:
        cells = text.split(separator)
    if separator in ";|\t":  # Here a space inside a number can only group its thousands.
        cells = [cell.replace(" ", "") if _SPACED.fullmatch(cell) else cell for cell in cells]
    return [cell.strip() for cell in cells]


@lru_cache(maxsize=4096)
def cell_kind(cell: str) -> str:
    """Return "number", "missing", "stamp", "date", "clock" or "text"."""
    if is_number(labels.split_unit(cell)[0]):
        return "number"
    return "missing" if is_missing(cell) else stamp_kind(cell) or "text"


def _count_values(cells: list[str]) -> int:
    """Return how many cells are numbers or times."""
    return sum(cell_kind(cell) not in ("text", "missing") for cell in cells)


def column_kind(cells: Sequence[str]) -> str:
    """Return the commonest `cell_kind` of the cells that are not missing."""
    counts = Counter(map(cell_kind, cells))
    del counts["missing"]
    if counts["stamp"]:  # Spreadsheets drop the clock at midnight.
        counts["stamp"] += counts.pop("date", 0)
    for value in ("number", *TIMES):  # These win a tie with text.
        counts[value] = 2 * counts[value] + bool(counts[value])
    counts["text"] *= 2
    return counts.most_common(1)[0][0] if counts.total() else "missing"


def find_separator(lines: Sequence[str], decimal: str | None) -> str:
    """Return the separator that puts the most digits of `lines` into numbers and times."""
    if lines and (declared := re.fullmatch(r'"?sep=([\t;|, ])"?\W*', lines[0], re.IGNORECASE)):
        return declared[1]
    sample = [line for line in lines if re.search(r"\d", line)][-60:]
    votes = dict.fromkeys(SEPARATORS, 0)
    for line in sample:
        scores = {separator: _digits_read([line], separator) for separator in SEPARATORS}
        votes[max(scores, key=scores.__getitem__)] += max(scores.values())
    best = max(votes, key=votes.__getitem__)
    alone = [line for line in sample if cell_kind(split_row(line, _NOTHING)[0]) == "number"]
    if sum(map(_digits, alone)) < _digits_read(sample, best) - _digits_read(_words(sample), best):
        return best
    if best != "," or not any("," in line and '"' not in line for line in alone):
        return _NOTHING
    return _NOTHING if _is_one_column(lines, alone, decimal) else ","


def _digits(text: str) -> int:
    return sum(map(str.isdigit, text))


def _words(lines: Sequence[str]) -> list[str]:
    """Return the lines with words in them, if they are few enough to be titles and footers."""
    found = [line for line in lines if re.search(r"[^\W\d_]{2}", line)]
    return found if 2 * len(found) <= len(lines) else []


def _digits_read(lines: Sequence[str], separator: str) -> int:
    rows = [cells for line in lines if len(cells := split_row(line, separator)) > 1]
    return sum(_digits(cell) for cells in rows for cell in cells if cell_kind(cell) != "text")


def _is_one_column(lines: Sequence[str], rows: list[str], decimal: str | None) -> bool:
    """Decide whether rows such as "1,5" are one number or two."""
    first = next(
        at for at, line in enumerate(lines) if cell_kind(split_row(line, _NOTHING)[0]) == "number"
    )
    above = [line for line in lines[:first] if line.strip()]
    header = split_row(above[-1], ",") if above else []
    if decimal == ",":
        return True
    if len(header) > 1:
        name, unit = header[:2]
        return labels.looks_like_unit(unit) and not (
            labels.looks_like_unit(name) or re.search(r"time|^t$|[(\[]|^$", name.lower())
        )
    if any("," not in row for row in rows):
        return True
    if decimal == ".":
        return False
    if header and any(map(labels.looks_like_unit, labels.stated(header[0]))):
        return True
    leads = [rough_value(row.split(",")[0]) for row in rows]
    steps = [later - earlier for earlier, later in pairwise(leads)]
    rising = min(steps, default=1) > 0
    if rising and (len(rows) >= 8 or leads[0] > 1e8):
        return False
    if header and (" " not in header[0] or not rising):
        return True
    raise InputError(
        f"Rows such as {rows[0]!r} may be one number or two. "
        "Set decimal to ',' for one number with a decimal comma, or to '.' for two columns."
    )


_TIME_WORD = re.compile(r"time|date|zeit|datum|year|elapsed|^t$", re.IGNORECASE)
_NAME_WORD = re.compile(r"power|energy|volt|current|irrad|ghi|rssi|snr|gain", re.IGNORECASE)
_COUNT_WORD = re.compile(
    r"\W*|n[or]?\.?|i|id|idx|.*(?:index|num|seq|count|cnt|row|sample|packet|rec).*", re.I
)
_TYPE = re.compile(
    r"analog|digital|status|counter|(?:float|u?int|f|i|u)\d+|float|double|real|int(?:eger)?|long"
    r"|num(?:ber|eric)|decimal|str(?:ing)?|text|object|bool(?:ean)?",
    re.IGNORECASE,
)
_COMMENT = re.compile(r"^ *(?:#+|%|//) *")
_NUMBERED = re.compile(
    r"(?:col(?:umn)?\.? ?|field ?)?[(\[]?(\d{1,3})(?:[.:)\]=]| -|\s)\s*(\D.*)", re.I
)


def names_readings(names: list[str]) -> bool:
    """Whether some name is that of a harvest or a signal, or has such a unit."""
    return any(
        _NAME_WORD.search(name) or any(map(labels.parse_unit, labels.stated(name)))
        for name in names
    )


def _names_things(cells: list[str]) -> bool:
    """Whether a row has a word that headers have."""
    return any(map(_TIME_WORD.search, cells)) or names_readings(cells)


def _header_rows(
    rows: list[list[str]], start: int, pattern: Pattern, separator: str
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
        return pattern.is_wordy(rows[at]) or (separator == BLANKS and not _count_values(rows[at]))

    last = start - 1
    while last >= max(0, start - 4) and re.match("#( |$)", rows[last][0]) and not is_wide(last):
        last -= 1
    near = list(takewhile(is_wide, range(last, last - 6, -1)))
    wordy = [at for at in near if is_words(at)]
    if not wordy:
        return near[:1], start
    top = wordy[0]
    while top - 1 in wordy and (is_units(top) or _is_types(rows[top], rows[top - 1])):
        top -= 1
    bottom = wordy[0]
    while bottom < last and is_units(bottom + 1):
        bottom += 1
    named = [at for at in range(top, bottom + 1) if at == top or is_units(at)]
    return named, start if bottom == last else bottom + 1


def _is_types(row: list[str], above: list[str]) -> bool:
    """Whether a row gives the columns' types, or the like, below a row that gives their names."""
    cells, names = ([cell for cell in each if cell] for each in (row, above))
    if len(row) != len(above) or len(names) < len(cells):
        return False
    timeless = [cell for cell in cells if not _TIME_WORD.match(cell)]
    if timeless and all(map(_TYPE.fullmatch, timeless)):
        return _names_things(above) or not _names_things(row)
    alike = len(set(cells)) < len(cells) and len(set(names)) == len(names)
    return alike and _names_things(above) and not _names_things(row)


def _header_columns(
    header: list[str], body: list[list[str]], pattern: Pattern, separator: str
) -> tuple[list[range], list[list[str]]]:
    """Return the cells of each column, and the header's rows with one entry for each column."""
    width = len(pattern.kinds)
    marked, header = header, [_COMMENT.sub("", text) for text in header]
    if separator == BLANKS:
        numbered = [row[0] for row in body[:3]] == ["1", "2", "3"]
        if numbered and header and len(re.findall('"[^"]*"', header[0])) == width - 1:
            header = [f'"" {header[0]}']  # R gives its row numbers no name.
        found = _columns_of_words(header, body[0], width)
        counted = body[0][0].isdigit() and marked[:1] != header[:1]  # "#" may name a column.
        return _columns_of_words(marked, body[0], width) if counted and not found[1] else found
    rows = [split_row(text, separator) for text in header]
    if separator == "," and rows and len(rows[0]) > width:
        rows[0] = _rejoin_units(rows[0], width)
    lone_mark = bool(rows) and marked[0] != header[0] and not rows[0][0]
    filled = max(at + 1 for at, usual in enumerate(pattern.kinds) if usual != "missing")
    if rows and len(rows[0]) > filled:
        rows = _without_spare_names(rows, pattern, filled, separator, lone_mark)
    if rows and len(rows[0]) > filled and any(rows[0][1:]):
        rows = _lined_up(rows, body, pattern, lone_mark and not rows[0][0])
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


def _lined_up(
    rows: list[list[str]], body: list[list[str]], pattern: Pattern, marked: bool
) -> list[list[str]]:
    """Return a header that has more names than the rows fill, once it is shown to line up.

    If `marked`, its first cell is a lone "#", which either names a column or starts a comment.
    """
    names = ["#", *rows[0][1:]] if marked else rows[0]
    kept, moved = _misfits(names, body, pattern), _misfits(names[1:], body, pattern)
    if marked and moved < kept:
        return [row if row[0] else row[1:] for row in rows]
    if kept < moved or (not marked and (kept == moved or len(names) <= len(pattern.kinds))):
        return rows
    raise InputError(
        f"The header has {len(names)} names, and the rows do not show which cell each is over. "
        "Give the header one name for each cell."
    )


def _misfits(names: list[str], body: list[list[str]], pattern: Pattern) -> int:
    """Count the signs that `names` are not over their own columns."""
    count = abs(len(names) - len(pattern.kinds))
    for at, name in enumerate(names):
        usual = pattern.kinds[at] if at < len(pattern.kinds) else "missing"
        values = [rough_value(row[at]) for row in body if usual == "number" and at < len(row)]
        steps = [later - earlier for earlier, later in pairwise(values)]
        if name == "#" and usual != "missing":  # It would count the rows.
            count += 3 * (not values or any(value % 1 or value < 0 for value in values))
            rising, falling = (sum(sign * step > 0 for step in steps) for sign in (1, -1))
            count += 4 * max(rising, falling) < 3 * len(steps)
        elif _TIME_WORD.search(name):
            count += usual not in TIMES and not (steps and min(steps) * max(steps) >= 0)
        elif usual in TIMES:
            count += any(map(_TIME_WORD.search, names)) + names_readings([name])
        elif len(steps) > 1 and set(steps) == {1}:
            count += not _COUNT_WORD.fullmatch(name) and not labels.seconds_in(name)
        elif _names_things([name]) or any(map(labels.looks_like_unit, labels.stated(name))):
            count += usual != "number"
    return count


def _without_spare_names(
    rows: list[list[str]], pattern: Pattern, filled: int, separator: str, marked: bool
) -> list[list[str]]:
    """Drop the cells of a header that would shift its names off their columns."""
    names = rows[0]
    if separator == "\t" and len(names) > len(pattern.kinds) == sum(map(bool, names)):
        spare = [at for at, name in enumerate(names) if not name and at >= marked]  # They align.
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
    kinds = [cell_kind(cell) for cell in cells]
    whole = cell_kind(" ".join(cells))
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


def from_legend(names: list[str], lines: list[str]) -> list[str]:
    """Return each column's unit, or "", from lines such as "3. GHI: on level ground (Wh/m2)"."""
    entries = [line.strip('#%*-" \t,;') for line in lines]
    numbered = {int(found[1]): found[2] for found in map(_NUMBERED.fullmatch, entries) if found}
    first = min(numbered, default=1)
    whole = first < 2 and sorted(numbered) == list(range(first, first + len(names)))
    units = []
    for at, name in enumerate(names):
        start = re.compile(rf"{re.escape(name)}(?= ?[:=(\[]|[.,] |  |\t| [-–] )", re.IGNORECASE)
        found = (start.match(entry) for entry in (*numbered.values(), *entries) if name)
        meanings = [each.string[each.end() :].strip(' :=\t,;."-') for each in found if each]
        meanings += [numbered[first + at]] if whole and len(names) > 1 else []
        units.append(next(filter(None, (_unit_in(name, meaning) for meaning in meanings)), ""))
    return units


def _unit_in(name: str, meaning: str) -> str:
    """Return the unit in what a legend says of a column, or ""."""
    for text in (*labels.stated(meaning), meaning):
        unit = labels.parse_unit(text)  # "Panel: 10 W" gives a rating.
        timely = labels.seconds_in(text) and _TIME_WORD.search(name or meaning)
        if (unit and not unit.may_be_rating) or labels.is_level(text) or timely:
            return text
    after = re.search(r" in (\S+?)\.?$", meaning)
    return after[1] if after and labels.parse_unit(after[1]) else ""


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
    early = takewhile(lambda row: row.begin < _HEAD_BYTES, records_in(data))
    head = list(islice(early, _HEAD_ROWS))
    separator = separator or find_separator([row.text for row in head], decimal)
    head = [row for row in head if not _is_blank(row.text, separator)]
    cells = [split_row(row.text, separator) for row in head]
    pattern = _find_pattern(cells)
    start = _first_reading(cells, pattern)
    if start and [row for row in cells if row == ["-"]] == [cells[start]] == [["-"]]:
        # Under a lone name without a unit, the only dash is a row of units and not a reading.
        start += len(cells) > start + 1 and not labels.stated(cells[start - 1][0])
    named, start = _header_rows(cells, start, pattern, separator)
    end, below = _find_end(data, head[start], pattern, separator, missing)
    body = [row for row, at in zip(cells[start:], head[start:], strict=True) if at.begin < end]
    body = [row for row in body if pattern.fits(row)][:200] or body
    spans, header = _header_columns([head[at].text for at in named], body, pattern, separator)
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
    return r"[ \t]*" if separator == _NOTHING else r'[ \t,;|"]*'


def _is_blank(text: str, separator: str) -> bool:
    return re.fullmatch(blank_row(separator), text) is not None


def _find_pattern(rows: list[list[str]]) -> Pattern:
    """Take the kinds of the columns from the commonest sort of row that has values."""

    def sort_of(cells: list[str]) -> tuple[int, bool]:
        return len(cells), any(cell_kind(cell) in TIMES for cell in cells)

    valued = [row for row in rows[-300:] if _count_values(row)]
    if not valued:
        raise InputError("There are no rows of numbers; give a table of readings.")
    # A row counts by its values, so that a few readings outweigh many lines of "key, 3".
    weights: Counter[tuple[int, bool]] = Counter()
    for row in reversed(valued):
        width, timed = sort_of(row)
        weights[width, timed] += _count_values(row) * (3 if timed else 1)
    usual = weights.most_common(1)[0][0]
    alike = [row for row in valued if sort_of(row) == usual]
    kinds = zip(*alike[len(alike) // 4 : len(alike) - len(alike) // 4], strict=True)
    return Pattern([column_kind(column) for column in kinds])


def _first_reading(rows: list[list[str]], pattern: Pattern) -> int:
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


def _find_end(
    data: bytes, first: Record, pattern: Pattern, separator: str, missing: frozenset[str]
) -> tuple[int, list[str]]:
    """Return the byte after the last reading, and the lines of the footer."""
    stop = len(data)
    while stop > first.end and not data[max(first.end, stop - 4096) : stop].strip(b' \t\n,;|"'):
        stop = max(first.end, stop - 4096)
    begin = max(first.begin, data.rfind(b"\n", 0, max(0, stop - _HEAD_BYTES // 8)) + 1)
    tail = list(takewhile(lambda row: row.begin < stop, records_in(data, begin)))
    below: list[str] = []
    for at in reversed(range(len(tail))):
        if _is_blank(text := tail[at].text, separator):
            continue
        cells = split_row(text, separator)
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
    if any(_TOTAL.fullmatch(word) for cell in cells for word in cell.split()[:1]):
        return False
    if times := [at for at, usual in enumerate(pattern.kinds) if usual in TIMES]:
        cell = cells[times[0]] if times[0] < len(cells) else ""
        return re.match(r"\d+[-/.:]", cell) is not None
    if len(cells) != len(pattern.kinds):
        return False
    return len(cells) == 1 and re.fullmatch(r"\S* ?[-+]?\d[\d.,]* ?\S*", cells[0]) is not None
