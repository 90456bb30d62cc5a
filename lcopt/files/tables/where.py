"""Logs that hold several nodes or links: the rows of one, and the columns that tell them apart."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np

from lcopt.errors import InputError
from lcopt.files.tables import labels, numbers
from lcopt.files.tables.table import Table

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


def describe(where: Sequence[Condition]) -> str:
    """Return conditions as words."""
    return " and ".join(
        f"{f'column {each.position}' if each.position else repr(each.column)} is "
        + " or ".join(map(repr, each.values))
        for each in where
    )


def no_match(where: Sequence[Condition], seen: Iterable[str]) -> InputError:
    """Return the error for conditions that no row meets. `seen` are cells that failed."""
    return InputError(
        f"There is no row where {describe(where)}. The rows have {_some(list(seen))} instead; "
        "set where to values that occur together."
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
    name = table.names[at]
    example = {name if name and table.names.count(name) == 1 else at + 1: values[0]}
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
        whole = all(numbers.rough(cell) % 1 == 0 for cell in cells)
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
