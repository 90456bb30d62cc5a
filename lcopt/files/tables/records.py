"""Lines of text as rows of cells: the separator, and what each cell is."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

from lcopt.errors import InputError
from lcopt.files.tables import labels, numbers, stamps

#: The separator of a table with one column, and that of columns set apart by blanks.
NOTHING, BLANKS = "\x1f", " "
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
TOTAL = re.compile(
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
        return [kind(padded[at]) for at, usual in enumerate(self.kinds) if usual in wanted]

    def fits(self, cells: list[str]) -> bool:
        """Whether a row holds readings, though some may be missing or spoilt."""
        if times := self.at(cells, *TIMES):
            return any(found in TIMES for found in times)
        found = self.at(cells, "number")
        if TOTAL.fullmatch(next(filter(None, cells), "")) or not found:
            return False
        if "number" in found:
            return found[0] != "text" or 2 * found.count("number") > len(found)
        rule = all(re.fullmatch("|:?--+:?", cell) for cell in cells) and any(cells)
        return len(cells) >= len(self.kinds) and "text" not in found and not rule

    def is_wordy(self, cells: list[str]) -> bool:
        """Whether a row could be a header: it has words where the readings have values."""
        found = self.at(cells, "number", *TIMES)
        return "text" in found and all(k in ("text", "missing") for k in found)


def records(data: bytes, begin: int = 0, line: int = 1) -> Iterator[Record]:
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


def split(text: str, separator: str) -> list[str]:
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
def kind(cell: str) -> str:
    """Return "number", "missing", "stamp", "date", "clock" or "text"."""
    if numbers.is_number(labels.split_unit(cell)[0]):
        return "number"
    return "missing" if numbers.is_missing(cell) else stamps.kind(cell) or "text"


def column_kind(cells: Sequence[str]) -> str:
    """Return the commonest `kind` of the cells that are not missing."""
    counts = Counter(map(kind, cells))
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
    alone = [line for line in sample if kind(split(line, NOTHING)[0]) == "number"]
    if sum(map(_digits, alone)) < _digits_read(sample, best) - _digits_read(_words(sample), best):
        return best
    if best != "," or not any("," in line and '"' not in line for line in alone):
        return NOTHING
    return NOTHING if _is_one_column(lines, alone, decimal) else ","


def _digits(text: str) -> int:
    return sum(map(str.isdigit, text))


def _words(lines: Sequence[str]) -> list[str]:
    """Return the lines with words in them, if they are few enough to be titles and footers."""
    found = [line for line in lines if re.search(r"[^\W\d_]{2}", line)]
    return found if 2 * len(found) <= len(lines) else []


def _digits_read(lines: Sequence[str], separator: str) -> int:
    rows = [cells for line in lines if len(cells := split(line, separator)) > 1]
    return sum(_digits(cell) for cells in rows for cell in cells if kind(cell) != "text")


def _is_one_column(lines: Sequence[str], rows: list[str], decimal: str | None) -> bool:
    """Decide whether rows such as "1,5" are one number or two."""
    first = next(at for at, line in enumerate(lines) if kind(split(line, NOTHING)[0]) == "number")
    above = [line for line in lines[:first] if line.strip()]
    header = split(above[-1], ",") if above else []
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
    leads = [numbers.rough(row.split(",")[0]) for row in rows]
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
