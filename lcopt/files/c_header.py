"""Write a lookup table as one self-contained C99 header."""

import re
import textwrap
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import timedelta, timezone
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from lcopt import __version__
from lcopt.errors import InputError
from lcopt.kernels.strategy import strategy_of
from lcopt.online.laws import Clock, outline
from lcopt.online.lookup import LookupTable, Rows, Unit, Units, rounded
from lcopt.online.node import Node
from lcopt.write import PathLike, check_target, replacing

_IDENTIFIER = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,39}")

_HEADER = Template("""\
/*
$comment
 */
#ifndef ${NAME}_LCOPT_H
#define ${NAME}_LCOPT_H

#include <stdint.h>

#define ${NAME}_SLOTS ${slots}u
#define ${NAME}_PHASES ${phases}u
#define ${NAME}_LAYERS ${layers}u
#define ${NAME}_FRAME_TIME ${frame_time}ul

/* Each unit is ten to this power, in SI. */
$exponents

typedef struct {
    uint32_t idle_time;
    uint32_t on_time[${NAME}_PHASES];
    uint32_t power[${NAME}_LAYERS];
} ${name}_decision;

$tables

static inline ${name}_decision ${name}_lookup(uint32_t slot, uint32_t harvest, uint32_t level)
{
    ${name}_decision decision;
    uint32_t block, row, i;

    block = ${name}_slot_end[slot % ${NAME}_SLOTS] - 1u;
    while (${name}_harvest[block] > harvest) {
        block--;
    }
    row = ${name}_block_end[block] - 1u;
    while (${name}_level[row] > level) {
        row--;
    }
    decision.idle_time = ${NAME}_FRAME_TIME;
    for (i = 0; i < ${NAME}_PHASES; i++) {
        decision.on_time[i] = ${name}_on_time[row * ${NAME}_PHASES + i];
        decision.idle_time -= decision.on_time[i];
    }
    for (i = 0; i < ${NAME}_LAYERS; i++) {
        decision.power[i] = ${name}_power[(uint32_t)${name}_setting[row] * ${NAME}_LAYERS + i];
    }
    return decision;
}

#endif
""")

_TABLES = {
    "slot_end": "One past the last block of each slot.",
    "harvest": "The least harvest of each block. A slot's first is 0.",
    "block_end": "One past the last row of each block.",
    "level": "The least level of each row. A block's first is 0.",
    "on_time": "The time of each phase, row by row.",
    "setting": "The power setting of each row.",
    "power": "The power of each layer, setting by setting.",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Header:
    """What `LookupTable.to_c` wrote.

    Attributes:
        path: The file.
        name: What every identifier in it begins with.
        bytes: The size of its tables.
        rows: How many rows they hold.
        loss: The share of the policy's bits that they give up, measured as `LookupTable.loss` is.
        units: The SI value of one unit of "harvest", "level", "time" and "power".
        layers: The link's layers that it uses, counted from 0.
        table: A policy that decides exactly as the header does.
    """

    path: Path
    name: str
    bytes: int
    rows: int
    loss: float
    units: dict[str, float]
    layers: tuple[int, ...]
    table: LookupTable

    def __repr__(self) -> str:
        return (
            f"Header({self.path.name}: {self.rows:,} rows in {self.bytes:,} bytes, which lose "
            f"{self.loss:.2%} of the bits)"
        )


def checked_name(name: str | None, path: PathLike) -> str:
    """Return `name` if it can begin a C identifier. With None, make one from the file's name."""
    if name is None:
        stem = re.sub(r"[^A-Za-z0-9]+", "_", Path(path).stem).strip("_")
        return (stem if stem[:1].isalpha() else f"policy_{stem}")[:40].rstrip("_")
    if not isinstance(name, str) or not _IDENTIFIER.fullmatch(name):
        raise InputError(
            f"name is {name!r}, which cannot begin a C identifier; give a letter, and then at "
            "most 39 letters, digits or underscores."
        )
    return name


def write_header(
    table: LookupTable, path: PathLike, name: str | None, notes: str | Iterable[str]
) -> Header:
    """Round `table` to whole numbers, and write it whole or not at all."""
    target = check_target(path)
    name = checked_name(name, target)
    lines = [notes] if isinstance(notes, str) or not isinstance(notes, Iterable) else list(notes)
    if not all(isinstance(line, str) for line in lines):
        raise InputError(f"notes is {notes!r}; give a string, or a list of strings.")
    whole, slots, units = rounded(table)
    layers, arrays = _arrays(slots, units, strategy_of(table.link).phase_of)
    header = Header(
        path=target,
        name=name,
        bytes=sum(values.nbytes for values in arrays.values()),
        rows=arrays["level"].size,
        loss=whole.loss,
        units={field: unit.in_si(1.0) for field, unit in units._asdict().items()},
        layers=layers,
        table=whole,
    )
    text = _HEADER.substitute(
        name=name,
        NAME=name.upper(),
        comment=_comment([*lines, *_description(header, units)]),
        slots=len(slots),
        phases=arrays["on_time"].size // header.rows,
        layers=len(layers),
        frame_time=units.time.count(np.float64(table.link.frame_length) * (1 + 1e-11)),
        exponents="\n".join(
            f"#define {name.upper()}_{field.upper()}_EXPONENT ({unit.exponent})"
            for field, unit in units._asdict().items()
        ),
        tables="\n\n".join(_declaration(name, *each) for each in arrays.items()),
    )
    with replacing(target) as scratch:
        scratch.write_text(text, encoding="ascii", newline="\n")
    return header


def _arrays(
    slots: list[Rows], units: Units, phase_of: Any
) -> tuple[tuple[int, ...], dict[str, Any]]:
    """Return the layers in use, and each of `_TABLES` in the smallest type that holds it."""
    rows = Rows.joined(slots)
    on, power = units.time.count(rows.on), units.power.count(rows.layer_power)
    used = np.flatnonzero(power.any(axis=0))
    if used.size:
        on, power = on[:, np.unique(phase_of[used])], power[:, used]
    else:  # C has no empty arrays.
        used, on, power = np.zeros(1, np.intp), *np.zeros((2, len(on), 1), np.int64)
    settings, setting = np.unique(power, axis=0, return_inverse=True)
    starts = np.flatnonzero(rows.level == 0)
    arrays = {
        "slot_end": np.cumsum([np.count_nonzero(each.level == 0) for each in slots]),
        "harvest": units.harvest.count(rows.harvest[starts]),
        "block_end": np.append(starts[1:], rows.level.size),
        "level": units.level.count(rows.level),
        "on_time": on,
        "setting": setting,
        "power": settings,
    }
    small = {key: x.ravel().astype(np.min_scalar_type(x.max())) for key, x in arrays.items()}
    return tuple(used.tolist()), small


def _declaration(name: str, key: str, values: Any) -> str:
    numbers = ", ".join(f"{x}u" if x >= 2**31 else str(x) for x in values.tolist())
    body = textwrap.fill(numbers, 96, initial_indent=" " * 4, subsequent_indent=" " * 4)
    head = f"static const {values.dtype.name}_t {name}_{key}[{values.size}]"
    return f"/* {_TABLES[key]} */\n{head} = {{\n{body}\n}};"


def _description(header: Header, units: Units) -> list[str]:
    """Return the paragraphs that tell a firmware engineer how to use the header."""
    table, name = header.table, header.name
    link, law, now = table.link, outline(table.law), Node(table.link).at(0)
    slots, start = len(law.values), law.clock
    if slots == 1:
        slot = "There is one slot, so slot is 0."
    elif start is None:
        slot = f"slot counts frames from the first, in a cycle of {slots}."
    else:
        slot = f"slot counts frames in a cycle of {slots}, from {_time_of_day(start)}."
    harvest = f"the harvested power in units of {_unit(units.harvest, 'W')}"
    if law.packets:
        harvest = f"the packet that has just been stored, in units of {_unit(units.harvest, 'J')}"
    sending = strategy_of(link).how_to_send
    coded = (gain for i, gain in enumerate(link.channel.layer_gains) if i in header.layers)
    gains = ", ".join(f"{now.gain * gain:.6g}" for gain in coded)
    rules = "; ".join(f"{key} = {rule!r}" for key, rule in table.constraints.items())
    return [
        f"A transmit policy, written by lcopt {__version__}. Its tables hold {header.rows} rows in "
        f"{header.bytes} bytes, and lose {header.loss:.2%} of the policy's bits.",
        f"Rules, in SI units: {rules or 'none'}.",
        f"Call {name}_lookup(slot, harvest, level) as each frame of {now.length:g} s begins. "
        f"{slot} harvest is {harvest}, and level is the energy in the battery in units of "
        f"{_unit(units.level, 'J')}. Round both down.",
        f"Stay idle for idle_time, and then {sending}. Times are in units of "
        f"{_unit(units.time, 's')}, and radiated powers in units of {_unit(units.power, 'W')}. "
        "The battery makes up what the harvest lacks, and takes what is left of it."
        + " Timing is interleaved: alternate finely between idling and sending, in these shares."
        * now.interleaved,
        f"The layers are coded for the channel gains {gains or 'of no state'}, in a bandwidth of "
        f"{link.bandwidth:g} Hz with a noise density of {link.noise_density:g} W/Hz.",
    ]


def _time_of_day(clock: Clock) -> str:
    seconds, offset = clock
    time = f"{seconds // 3600:02.0f}:{seconds % 3600 // 60:02.0f}:{seconds % 60:02.0f}"
    if offset is None:
        return f"{time} on the harvest's clock"
    return f"{time} {timezone(timedelta(seconds=offset))}, with no daylight saving"


def _unit(unit: Unit, symbol: str) -> str:
    return f"1e{unit.exponent} {symbol}"


def _comment(paragraphs: Iterable[str]) -> str:
    """Return any text as the inside of a block comment, which nothing in it can end or continue."""
    lines: list[str] = []
    for paragraph in paragraphs:
        text = re.sub(r"[^ -\[\]-~]", lambda m: f"<U+{ord(m[0]):04X}>", " ".join(paragraph.split()))
        # A space parts the characters of a comment's two marks, and those of a trigraph.
        text = re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", text)
        lines += ["", *textwrap.wrap(text, 93)]
    return "\n".join(f" * {line}".rstrip() for line in lines[1:])
