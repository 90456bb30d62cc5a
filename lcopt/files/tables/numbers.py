"""Cells as numbers: decimal commas, groups of thousands, and marks for a missing value."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from lcopt.errors import InputError
from lcopt.system import checks
from lcopt.system.checks import Array

_NUMBER = re.compile(
    r"[-+]?(?:\d+[.,]?\d*|[.,]\d+|[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?"
    r"|[1-9]\d{0,2}(?:[.'’\xa0\u202f]\d{3})+(?:[.,]\d*)?)(?:[eEdD][-+]?\d+)?"
)
_MISSING = re.compile(
    r"|[-–—?*.]+|[-+]?(?:nan|inf|infinity)|n/?a|n\.a\.|null|none|nil|missing|lost|no data|timeout"
    r"|err(?:or)?|ovf|unavailable|unknown|#[a-z/0]+[!?]|#n/?[a-z]|#na[mn]e?|#+|<na>",
    re.IGNORECASE,
)
#: For each mark, what shows that it sets off decimals, since thousands never look so.
_DECIMAL = {
    mark: re.compile(
        rf"[{mark}](?:(?!\d{{3}}(?![\deE]))\d|(?<=[{other} '\xa0\u202f]\d{{3}}.)|(?<=\d{{4}}.)"
        rf"|(?<!\d.)\d|(?<=0.)(?<!\d0.))"
    )
    for mark, other in (".,", ",.")
}
_PLAIN_SIGNS = str.maketrans("\u2212\u2013\uff0d\uff0e\uff0c", "---.,")
#: Numbers that loggers write for "no reading". No harvest or level in dB is this negative.
_LOW_MARKS = (-999, -999.9, -999.99, -6999, -7999, -9900, -9990, -9999, -9999.9, -9999.99)
_LOWER_MARKS = (-7777, -8888, -32767, -32768, -99999, -99999.9, -999999, -9999999, -(2**31))
#: These could be readings, so they count as marks only where they stand far above the rest.
_HIGH_MARKS = (
    *(999, 999.9, 999.99, 6999, 7999, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999, 9999999),
    *(2**15 - 1, 2**16 - 1, 2**31 - 1, 2**32 - 1, 9.9e37, 9.91e37),
)
#: The hint of a file that is laid out as decimal commas are, but shows no decimal mark.
UNSURE = "?"


@dataclass(frozen=True)
class Cells:
    """One column as text. Joined into blocks, it takes a tenth of the memory of single strings.

    Attributes:
        name: The column, as messages call it.
        blocks: Runs of cells, each joined by line breaks.
        place: Where in the file a row is, such as "line 12".
    """

    name: str
    blocks: list[str]
    place: Callable[[int], str]

    def __iter__(self) -> Iterator[str]:
        for block in self.blocks:
            yield from block.split("\n")

    def __len__(self) -> int:
        return sum(block.count("\n") + 1 for block in self.blocks)

    def quote(self, row: int) -> str:
        """Return the start of a message about one cell."""
        cell = next(islice(self, row, None)).strip()
        found = f"is {cell[:60]!r}" if cell else "is empty"
        return f"On {self.place(row)}, {self.name} {found}"


def is_number(cell: str) -> bool:
    """Whether a stripped cell is a number with either decimal mark."""
    return len(cell) < 400 and _NUMBER.fullmatch(_signed(cell)) is not None


def is_missing(cell: str) -> bool:
    """Whether a stripped cell is empty, or a word for "no reading"."""
    return _MISSING.fullmatch(cell) is not None


def decimal_shown(cells: Iterable[str]) -> str | None:
    """Return the decimal mark of these numbers, if they show one and only one."""
    text = "\n".join(cells)
    shown = [mark for mark in ".," if _DECIMAL[mark].search(text)]
    return shown[0] if len(shown) == 1 else None


def rough(cell: str) -> float:
    """Return a cell's value for judging a column's role, or NaN."""
    return _one(cell, "," if "," in cell and "." not in cell else ".") or 0.0


def parse(
    cells: Cells, decimal: str | None, hint: str | None, words: frozenset[str] = frozenset()
) -> Array:
    """Return a column's numbers, with NaN where a cell is empty or a word for "no reading".

    Args:
        cells: The column.
        decimal: The decimal mark, if the user gave it.
        hint: The mark that the table's other columns use.
        words: Further cells that mean "no reading", in lower case.
    """
    mark = decimal or _decimal_mark(cells, hint)
    parts: list[Array] = []
    for block in cells.blocks:
        values = _plain(block, mark)
        if values is None:
            texts = block.split("\n")
            known = {text: _cell(text.strip(), mark, words) for text in dict.fromkeys(texts)}
            for text, value in known.items():
                if value is None:
                    row = sum(map(len, parts)) + texts.index(text)
                    raise InputError(f"{cells.quote(row)}, {_why(text.strip(), mark)}")
            values = np.array([known[text] for text in texts], dtype=np.float64)
        parts.append(values)
    result = np.concatenate(parts)
    result[np.isinf(result)] = np.nan
    return result


def marks(missing: Any) -> tuple[list[float], frozenset[str]]:
    """Return the option `missing` as numbers and as words."""
    given = [] if missing is None else missing if isinstance(missing, list | tuple) else [missing]
    texts = [mark.strip() for mark in given if isinstance(mark, str)]
    numbers = [checks.real("missing", mark) for mark in given if not isinstance(mark, str)]
    numbers += [rough(text) for text in texts if is_number(text)]
    return numbers, frozenset(text.lower() for text in texts if not is_number(text))


def blank_marks(values: Array, extra: Iterable[float], *, decibels: bool) -> Array:
    """Return `values` with NaN for each number that stands for "no reading"."""
    marked = np.isin(values, list(extra))
    low = np.isin(values, [*_LOW_MARKS, *_LOWER_MARKS, *(() if decibels else (-99, -99.9, -99.99))])
    if low.any():  # An alternating voltage passes through such numbers.
        lowest = np.fmin.reduce(values[~(low | marked)], initial=0.0)
        marked |= low & (decibels | (values < 2 * lowest))
    high = np.isin(values, _HIGH_MARKS)
    if high.any():
        rest = values[~(high | marked | np.isnan(values))]
        # Sunshine passes 999 W/m², so the lowest marks must stand out further.
        lead = np.where(values < 1000, 20, 3)
        marked |= high & (values > lead * (rest.max() if rest.size else math.inf))
    return np.where(marked, np.nan, values)


def _decimal_mark(cells: Cells, hint: str | None) -> str:
    unsure, hint = hint == UNSURE, None if hint == UNSURE else hint
    used = [mark for mark in ".," if any(mark in block for block in cells.blocks)]
    shown = [mark for mark in used if any(map(_DECIMAL[mark].search, cells.blocks))]
    if len(shown) == 2:
        return hint or "."  # The first cell with the other mark is then refused.
    if shown or hint or not used:
        return shown[0] if shown else hint or "."
    # Every mark has three digits after it. Points are decimals unless 987 stands beside 1.234.
    whole = re.compile(r"^ *[1-9]\d\d *$", re.MULTILINE)
    if used == ["."] and not unsure and not any(map(whole.search, cells.blocks)):
        return "."
    row = next(row for row, cell in enumerate(cells) if used[-1] in cell)
    raise InputError(
        f"{cells.quote(row)}, where {used[-1]!r} may set off decimals or thousands. "
        "Set decimal to '.' or ',', whichever is the file's decimal mark."
    )


def _plain(block: str, mark: str) -> Array | None:
    """Convert a block of ordinary numbers at numpy's speed, or return None."""
    if "_" in block or (mark == "," and "." in block):
        return None
    try:
        return np.array(block.replace(mark, ".").split("\n"), dtype=np.float64)
    except ValueError:
        return None


def _cell(text: str, mark: str, words: frozenset[str]) -> float | None:
    if is_missing(text) or text.lower() in words:
        return math.nan
    return _one(text, mark)


def _one(text: str, mark: str) -> float | None:
    text = _signed(text if text.isascii() else unicodedata.normalize("NFKC", text))
    group = r"[, '’]" if mark == "." else r"[. '’]"
    if grouped := re.match(rf"[-+]?[1-9]\d{{0,2}}(?:{group}\d{{3}})+(?![\d ])", text):
        text = re.sub(group, "", grouped[0]) + text[grouped.end() :]
    if not re.fullmatch(rf"[-+]?(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][-+]?\d+)?", text):
        return None
    return float(text.replace(mark, ".").lower().replace("d", "e"))


def _signed(text: str) -> str:
    """Bring the minus of "−5", "5-" and "(5)" to the front."""
    text = text.translate(_PLAIN_SIGNS)
    if text.endswith("-"):
        return "-" + text[:-1]
    return "-" + text[1:-1] if text.startswith("(") and text.endswith(")") else text


def _why(text: str, mark: str) -> str:
    if is_number(text):
        return f"but the decimal mark is {mark!r}. Use one mark throughout, or set decimal."
    return "which is not a number. Mend it, or set missing to it if it stands for no reading."
