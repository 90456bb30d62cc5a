"""A table's header: which rows hold the names and the units, and which column each name is over."""

import re
from itertools import pairwise, takewhile

from lcopt.errors import InputError
from lcopt.files.tables import labels, numbers, records
from lcopt.files.tables.records import BLANKS, TIMES, Pattern, kind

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


def names_things(cells: list[str]) -> bool:
    """Whether a row has a word that headers have."""
    return any(map(_TIME_WORD.search, cells)) or names_readings(cells)


def header_rows(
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
        values = any(kind(cell) not in ("text", "missing") for cell in rows[at])
        return pattern.is_wordy(rows[at]) or (separator == BLANKS and not values)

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
        return names_things(above) or not names_things(row)
    alike = len(set(cells)) < len(cells) and len(set(names)) == len(names)
    return alike and names_things(above) and not names_things(row)


def columns(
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
    rows = [records.split(text, separator) for text in header]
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
        elif names_things(rows[0]):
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
        values = [numbers.rough(row[at]) for row in body if usual == "number" and at < len(row)]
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
        elif names_things([name]) or any(map(labels.looks_like_unit, labels.stated(name))):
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
