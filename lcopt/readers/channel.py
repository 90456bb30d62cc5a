"""A channel from a table of measured RSSI, SNR, path loss or gains."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from lcopt.channel_states import UNITS, as_gains, channel_from_gains
from lcopt.errors import InputError
from lcopt.readers import labels
from lcopt.readers.rows import warn_if_pooled
from lcopt.readers.source import FileOptions, opened
from lcopt.readers.table import Table
from lcopt.readers.time_columns import is_bookkeeping, possible_clocks
from lcopt.system import checks
from lcopt.system.channel import Channel
from lcopt.system.checks import Array
from lcopt.write import PathLike

_NAMES = {
    "snr": r"(?<![a-z])l?si?nr|signal.to.noise",
    "rssi": r"rssi|(?<![a-z])rss(?![a-z])|rsrp|(?:rx|received).?power|signal.?(?:strength|level)",
    "path_loss": r"path.?loss|attenuation",
    "gain": r"(?<![a-z])gain",
}
_LEVELS = {"db": "dB", "dbi": "dB", "dbm": "dBm", "dbw": "dBW", "linear": "linear", "lin": "linear"}
#: Scales that receivers report, from which no power follows without a calibration.
_FOREIGN = re.compile(r"%|db ?(?:[umμ]?v|fs|-?hz).*|asu|adc|counts?|bars?", re.IGNORECASE)


def read_channel(
    path: PathLike | pd.DataFrame,
    *,
    column: str | int | None = None,
    states: int = 8,
    quantity: str | None = None,
    unit: str | None = None,
    transmit_power: float | None = None,
    noise_power: float | None = None,
    lost: str = "outage",
    design_snr: float | None = None,
    missing: float | str | Sequence[float | str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    where: Mapping[Any, Any] | None = None,
) -> Channel:
    """Read one measurement from each row of a table, and choose the states with the best rate.

    Args:
        path: A table in any form that `read_harvest` takes.
        column: The measurements: a name, a unique part of one, or a position from 1.
        states: The number of layers; fewer if the samples take fewer values.
        quantity: "gain", "rssi", "snr" or "path_loss", if the column's name does not say.
        unit: The unit, if the header gives none. See `Channel.from_samples` for the defaults.
        transmit_power: The power at which RSSI or SNR was measured, W.
        noise_power: The noise behind an SNR, W: the link's noise_density·bandwidth.
        lost: An empty cell or a missing-value mark is an "outage", or is left out with "skip".
        design_snr: The mean SNR while transmitting, dB, at which the rate is to be best.
        missing: Numbers or words that mark a lost packet, beyond the usual ones such as −9999.
        decimal: The decimal mark, "." or ",", where the numbers do not show it.
        encoding: The text's encoding, if the guess is wrong.
        sheet: The table, in a file that has several. See `read_harvest`.
        where: The rows to read, as columns with the value that each must have, such as
            `{"gateway": "roof"}`. A column that seems to label several links gives a warning.

    Returns:
        The channel. Its `notes` say what was decided.

    Raises:
        InputError: The file cannot be read, or not in one way only.

    Examples:
        >>> import pandas as pd
        >>> import lcopt
        >>> log = pd.DataFrame({"node": ["A", "B", "A"], "RSSI (dBm)": [-90, -70, -100]})
        >>> lcopt.read_channel(log, where={"node": "A"}, transmit_power=0.025).layers
        2
    """
    how = FileOptions(missing=missing, decimal=decimal, encoding=encoding, sheet=sheet, where=where)
    with opened(path, how, column) as source:
        table = source.table(several=column in (2, "2"))
        index = choose_column(table, column, quantity)
        values = table.readings(index, missing)
        powers = {"transmit_power": transmit_power, "noise_power": noise_power}
        gains, notes = gains_in(table, index, values, quantity, unit, lost=lost, **powers)
        warn_if_pooled(table, [index], stacklevel=2)
    notes = [*source.notes, *table.notes, f"The samples come from {table.label(index)}.", *notes]
    return channel_from_gains(gains, states, design_snr, notes)


def gains_in(
    table: Table, index: int, values: Array, quantity: str | None, unit: str | None, **options: Any
) -> tuple[Array, list[str]]:
    """Return the `values` of a column as gains, with notes, by `as_gains` with its `options`."""
    quantity = quantity or _quantity(table, index)
    if quantity is None:
        raise InputError(
            f"Nothing says what {table.label(index)} measures. Set quantity to 'rssi', 'snr', "
            "'gain' or 'path_loss'."
        )
    factor, unit = _settle_factor(table, index, unit)
    unit, quote = _settle_unit(table, index, quantity, unit), table.cells(index).quote
    gains, notes = as_gains(values * factor, quantity=quantity, unit=unit, quote=quote, **options)
    return gains, notes + ([f"Each count is {factor:g} of that unit."] if factor != 1 else [])


def _unit_texts(table: Table, index: int) -> list[str]:
    """Return the texts that may be a column's unit, of which the last is its name's ending."""
    return [*table.stated(index), labels.endings(table.names[index])[-1][1]]


def _settle_factor(table: Table, index: int, given: str | None) -> tuple[float, str | None]:
    """Return the factor of a unit such as "0.25 dB", and the user's unit without it."""
    factor, unit = labels.split_factor(given) if isinstance(given, str) else (1.0, given)
    for text in _unit_texts(table, index):
        stated = labels.split_factor(text)[0]
        if stated < 1 and labels.is_level(text):  # "RSSI (14 dBm)" gives what was sent.
            if given is not None and factor != stated:
                raise table.contradicts("unit", given, index, repr(text))
            return stated, unit
    return factor, unit


def choose_column(
    table: Table, column: str | int | None, quantity: str | None, times: list[int] | None = None
) -> int:
    """Return the column of measurements. `times` are the columns of time, if they are known."""
    if quantity is not None:
        checks.choice("quantity", quantity, UNITS)
    if column is not None:
        return table.find("column", column)
    if times is None:
        times = [at for clock in possible_clocks(table) for at in clock.indices]
    columns = range(len(table.names))
    named = {at: _quantity(table, at) for at in columns if table.kinds[at] != "text"}
    numeric = [at for at in columns if table.kinds[at] == "number"]
    numeric = [at for at in numeric if not is_bookkeeping(table, at)] or numeric
    found = [at for at, what in named.items() if what and quantity in (None, what)]
    found = found or [at for at in numeric if at not in times and not named[at]]
    if len(found) != 1:
        raise InputError(
            f"The samples could be any of {table.listing(found or columns)}. Set column to a "
            "name, a unique part of one, or a position."
        )
    return found[0]


def _quantity(table: Table, index: int) -> str | None:
    name = labels.tidy(table.names[index]).lower()
    if re.search(
        r"(?<![a-z])(?:tx|transmit|noise(?! ?ratio)|antenna)", name.replace("to noise", "")
    ):
        return None
    by_name = next((what for what, words in _NAMES.items() if re.search(words, name)), None)
    return by_name or ("rssi" if _file_unit(table, index) in ("dBm", "dBW") else None)


def _file_unit(table: Table, index: int) -> str | None:
    texts = _unit_texts(table, index)
    for text in texts:
        factor, plain = labels.split_factor(text)
        if factor <= 1 and (known := _LEVELS.get(plain.lower())):
            return known
        unit, lone_letter = labels.parse_unit(text), text == texts[-1] and len(text) == 1
        if unit and unit.kind == "power" and not unit.may_be_rating and not lone_letter:
            # No receiver takes megawatts, so letter case leaves no doubt here.
            return "mW" if unit.symbol == "MW" else str(unit)
    # These words are units wherever they stand, as in "gain_dB_node1", "Linear SNR" or "gainDb".
    name = re.sub(r"(?<=[a-z]{2})(?=D[Bb]|Lin)|(?=dB)", " ", table.names[index])
    return next(filter(None, map(_LEVELS.get, re.findall(r"[^\W\d_]+", name.lower()))), None)


def _settle_unit(table: Table, index: int, quantity: str, given: str | None) -> str | None:
    found, label, texts = _file_unit(table, index), table.label(index), _unit_texts(table, index)
    odd = labels.factor_in(table.heading(index)) or next(filter(_FOREIGN.fullmatch, texts), None)
    if odd and given is None:
        raise InputError(
            f"The header gives {label} as {odd!r}; convert it to {UNITS[quantity][0]}, or set "
            "unit to what the number 1 stands for if that is a fixed step, as in '0.25 dB'."
        )
    if odd:
        return given
    if quantity == "rssi" and found == "dB":  # Headers often say so for dBm.
        table.notes.append(f"{label} is in dB of no stated reference, taken as {given or 'dBm'}.")
        return given
    if found and given is not None and str(given).lower() != found.lower():
        raise table.contradicts("unit", given, index, found)
    return found or given
