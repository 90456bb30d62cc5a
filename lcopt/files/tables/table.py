"""A table whose columns are known by name, and are loaded only when they are wanted."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from functools import cached_property
from numbers import Integral
from typing import Any

from lcopt.errors import InputError
from lcopt.files.tables import labels, numbers, records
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
            fetch=lambda indices: {at: [as_block(self.sample[at])] for at in indices},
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
        return numbers.parse(self.cells(index), self.decimal, self.hint)

    def readings(self, index: int, missing: Any, *, decibels: bool = True) -> Array:
        """Return a column's numbers, with NaN also for marks such as −9999 and `missing`.

        −99 is a mark too, unless the numbers may be `decibels`.
        """
        marks, words = numbers.marks(missing)
        values = numbers.parse(self.cells(index), self.decimal, self.hint, words)
        return numbers.blank_marks(values, marks, decibels=decibels)


def without_suffixes(table: Table) -> Table:
    """Return a table whose cells, if they are like "12.5 mW", have handed their unit to it."""
    suffixes = {at: unit for at, cells in enumerate(table.sample) if (unit := _suffix(cells))}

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


def _suffix(cells: list[str]) -> str:
    """Return the unit that a column repeats after its numbers, or ""."""
    units = (labels.split_unit(cell)[1] for cell in cells if records.kind(cell) == "number")
    return next(units, "")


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
