"""The solar formats, recognised by their content and parsed by pvlib."""

import io
import re
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, timezone, tzinfo
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lcopt.errors import InputError
from lcopt.readers import labels
from lcopt.readers.source import Source
from lcopt.readers.table import Table, check_rows, table_of
from lcopt.readers.times import Times


@dataclass(frozen=True)
class Format:
    """What is known of a format beyond its columns.

    Attributes:
        name: Its name.
        signature: Matches the start of a file.
        parse: Returns pvlib's frame, with the file's own column names.
        irradiance: Matches the names of columns in W/m² that do not say so.
        defaults: Patterns for the column of global irradiance, best first.
        marks: Its own numbers for a missing value.
        stamp: Whether a row's time is the "start", the "middle" or the "end" of its step.
        named: Whether it names its columns, so that the general reader can stand in for pvlib.
    """

    name: str
    signature: str
    parse: Callable[[Any, bytes], pd.DataFrame]
    irradiance: str
    defaults: tuple[str, ...]
    marks: tuple[float, ...] = ()
    stamp: str = "start"
    named: bool = True

    def default_columns(self, table: Table) -> list[int]:
        """Return the columns that may be the global horizontal irradiance."""
        for pattern in self.defaults:
            names = enumerate(map(labels.tidy, table.names))
            if found := [at for at, name in names if re.fullmatch(pattern, name, re.IGNORECASE)]:
                return found
        return []


def _stream(data: bytes) -> io.TextIOWrapper:
    return io.TextIOWrapper(io.BytesIO(data), encoding="utf-8")


@contextmanager
def _on_disk(data: bytes) -> Iterator[Path]:
    """Yield a copy of the decoded text, for those of pvlib's readers that take only a path."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "weather.txt").absolute()
        copy.write_bytes(data.decode().encode("ascii", "replace").rstrip())
        yield copy


def _tmy2(iotools: Any, data: bytes) -> pd.DataFrame:
    # pvlib splits the first line at spaces, even those in the city's name.
    with _on_disk(data[:7] + b"_" * 22 + data[29:]) as copy:
        return iotools.read_tmy2(copy)[0]


def _tmy3(iotools: Any, data: bytes) -> pd.DataFrame:
    if re.search(rb"\n0?2/29/", data):
        raise ValueError("pvlib would move 29 February onto 1 March")
    return iotools.read_tmy3(_stream(data), map_variables=False)[0]


def _epw(iotools: Any, data: bytes) -> pd.DataFrame:
    if (separator := re.search(rb"[,;\t]", data)) and separator[0] != b",":
        data = data.replace(b",", b".").replace(separator[0], b",")
    lines = [line.rstrip(b", ") for line in data.replace(b'"', b"").split(b"\n")]
    lines = [line for line in lines if line]
    if not lines[7].upper().startswith(b"DATA PERIODS"):
        raise ValueError("its eighth line is not DATA PERIODS")
    frame = iotools.read_epw(_stream(b"\n".join(lines)))[0]
    if (hourly := int(lines[7].split(b",")[2])) > 1:  # pvlib gives all of them the hour's time.
        frame.index += pd.to_timedelta(frame.groupby(level=0).cumcount().to_numpy() / hourly, "h")
        frame.index = frame.index.round("s")
    return frame


def _pvgis(iotools: Any, data: bytes) -> pd.DataFrame:
    form = "json" if data.lstrip().startswith(b"{") else "csv"
    rows = len(re.findall(rb"\d{8}:\d{4}", data))
    if b"time(UTC)" in data:
        if rows != 8760:
            raise ValueError("it does not have a year's 8,760 rows")
        frame = iotools.read_pvgis_tmy(io.BytesIO(data), form, map_variables=False)[0]
    else:
        frame = iotools.read_pvgis_hourly(_stream(data), form, map_variables=False)[0]
    if len(frame) != rows:
        raise ValueError("pvlib would leave rows out")
    if "G(i)" not in frame and {"Gb(i)", "Gd(i)", "Gr(i)"} <= set(frame):
        frame["Gb(i)+Gd(i)+Gr(i)"] = frame["Gb(i)"] + frame["Gd(i)"] + frame["Gr(i)"]
    return frame


def _nsrdb(iotools: Any, data: bytes) -> pd.DataFrame:
    return iotools.read_nsrdb_psm4(_stream(data), map_variables=False)[0]


def _surfrad(iotools: Any, data: bytes) -> pd.DataFrame:
    if any(len(line.split()) not in (0, 48) for line in data.split(b"\n")[2:]):
        raise ValueError("not every row has 48 cells")
    with _on_disk(data) as copy:
        frame = iotools.read_surfrad(copy, map_variables=False)[0]
    for name in frame:
        if f"{name}_flag" in frame:  # The flag 1 marks a bad reading.
            frame[name] = frame[name].where(frame[f"{name}_flag"] != 1)
    return frame


def _srml(_: Any, data: bytes) -> pd.DataFrame:
    """Read a file whose first row holds the station, the year, and each column's element number.

    pvlib's reader takes the step from the first two rows, and misdates a file that was cut.
    """
    separator = data[5:6].decode()
    _, year, *elements = data[: data.index(b"\n")].decode().strip().split(separator)
    names = [name for element in elements[::2] for name in (element, f"{element}_flag")]
    frame = pd.read_csv(
        _stream(data), sep=separator, skiprows=1, names=["day", "time", *names], index_col=False
    )
    minutes = 1440 * (frame["day"] - 1) + 60 * (frame["time"] // 100) + frame["time"] % 100
    frame.index = pd.Timestamp(f"{year}-01-01T00:00-08:00") + pd.to_timedelta(minutes.array, "min")
    for element in elements[::2]:  # The flag 99 marks a bad reading.
        frame[element] = frame[element].where(frame[f"{element}_flag"] != 99)
    return frame


def _midc(iotools: Any, data: bytes) -> pd.DataFrame:
    header = data[: data.index(b"\n")]
    raw = not header.startswith(b"DATE")
    # Raw files may have more cells than names. Their zone must be the fourth column.
    options = {"usecols": range(header.count(b",") + 1)} if raw else {"index_col": False}
    return iotools.read_midc(_stream(data), raw_data=raw, low_memory=False, **options)


_FORMATS = (
    Format(
        "TMY3",
        r'[^\n]*\n+"?Date \(MM/DD/YYYY\)\W+Time \(HH:MM\)\W+ETR',
        _tmy3,
        "",
        (r"GHI \(.*",),
        stamp="end",
    ),
    Format(
        "TMY2",
        r" \d{5} .{22} [A-Z]{2} +-?\d+ [NS] [ \d]{5} [EW] ",
        _tmy2,
        "GHI|DNI|DHI|ETRN?",
        ("GHI",),
        marks=(9999,),
        named=False,
    ),
    Format(
        "EPW",
        r'"?LOCATION"?[,;\t][^\n]*\n+"?DESIGN CONDITIONS',
        _epw,
        "ghi|dni|dhi|etrn?|ghi_infrared",
        ("ghi",),
        marks=(9999,),
        named=False,
    ),
    Format(
        "PVGIS",
        r'"?Latitude \(decimal degrees\):|\s*\{\s*"inputs":\s*\{\s*"location"',
        _pvgis,
        r"G[bdr]?\([hin]\).*|IR\(h\)",
        (r"G\(h\)", r"G\(i\)", r"Gb\(i\)\+.*"),
        stamp="middle",
    ),
    Format(
        "NSRDB",
        r'"?Source\W+Location ID\W',
        _nsrdb,
        "(?:Clearsky )?(?:GHI|DNI|DHI)",
        ("GHI",),
        stamp="middle",
    ),
    Format(
        "SURFRAD",
        r"[^\n]*\n *-?[\d.]+ +-?[\d.]+ +\d+ m +version",
        _surfrad,
        "[du]w_(?:solar|ir)|direct_n|diffuse|netsolar|netir|totalnet|par",
        ("dw_solar",),
        stamp="end",
        named=False,
    ),
    Format(
        "SRML",
        r"\A\d{5}[\t,;](?:19|20)\d\d(?:[\t,;]\d{4}[\t,;]0)+\s*\n\d{1,3}[\t,;]",
        _srml,
        r"[123]\d{3}",
        (r"100\d",),
        stamp="end",
        named=False,
    ),
    Format(
        "MIDC",
        r'(?:"?DATE \(MM/DD/YYYY\)|(?:[^\n,;]*[,;])?"?Year\W+DOY)\W+[A-Z]ST\W',
        _midc,
        "",
        (
            r"Global Horiz(?!.*(?:stdev|uv|extra)).*\[W/m\^2\]",
            r"Global CMP22 \(vent/cor\) \[W/m\^2\]",
            r"Global(?!.*(?:stdev|uv|extra|normal|tilt|south|\d\d-)).*\[W/m\^2\]",
        ),
    ),
)


def recognise(source: Source) -> Format | None:
    """Return the solar format of a file, or None for any other table."""
    return next((form for form in _FORMATS if _begin(source, form) is not None), None)


def _begin(source: Source, form: Format) -> int | None:
    """Return the byte at which the format starts, since titles may have been put above it."""
    head = source.data[:8192]
    found = re.search(f"^(?:{form.signature})".encode(), head, re.IGNORECASE | re.MULTILINE)
    return found.start() if found else None


def read_solar(source: Source, form: Format) -> tuple[Table, Times | None]:
    """Return a solar file's table, with its times unless the general reader is to find them.

    pvlib takes a file only as it was published. One that was cut, or saved again by a spreadsheet,
    goes to the general reader, which also says where a damaged one is at fault.
    """
    from pvlib import iotools

    source.refuse_sheet()
    if source.where:
        raise InputError(f"where is set, but a {form.name} file holds one site; leave it out.")
    check_rows(source.data.count(b"\n") - 1)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # What pandas says to pvlib is of no use to a user.
            warnings.simplefilter("error", pd.errors.ParserWarning)
            frame = form.parse(iotools, source.data[_begin(source, form) :])
        index = frame.index.as_unit("ns")
        if frame.empty or index.hasnans:
            raise ValueError("it has no rows, or a row without a time")
        table, times = _as_table(frame), Times.of(index.asi8, timezone(index[0].utcoffset()))
    except (ValueError, LookupError, TypeError, AttributeError, pd.errors.ParserWarning) as error:
        if not form.named or source.data.lstrip().startswith(b"{"):
            raise InputError(
                f"This {form.name} file is damaged ({str(error).strip()[:200]}). Download it again."
            ) from error
        table, times = source.table(), None
    for at, name in enumerate(table.names):
        if name and re.fullmatch(form.irradiance, labels.tidy(name), re.IGNORECASE):
            table.units[at] = table.units[at] or "W/m^2"
        elif form.name == "PVGIS" and name == "P":
            table.units[at] = "W"
    table.notes.insert(0, f"The format is {form.name}.")
    return table, times


def stated_zone(source: Source, form: Format) -> tzinfo | None:
    """Return the zone from the lines above a table that the general reader has read."""
    line, cell = {"TMY3": (0, 3), "NSRDB": (1, 7)}.get(form.name, (None, 0))
    if line is None:
        return timezone(timedelta(0)) if form.name == "PVGIS" else None
    text = source.data[_begin(source, form) : 16384].decode(errors="ignore").split("\n")[line]
    cells = re.split("[;\t]" if re.search("[;\t]", text) else ",", text)
    try:
        return timezone(timedelta(hours=float(cells[cell].strip('" ').replace(",", "."))))
    except (ValueError, IndexError, OverflowError):
        return None


def lead(source: Source, form: Format, first: datetime, step: float, notes: list[str]) -> float:
    """Return how long before a row's time its step begins, s. `first` is the first row's time."""
    stated = re.search(
        rb"(?i)irradiance.time.offset[^:\n]*:\W*?(-?\d+[.,]?\d*)", source.data[:8192]
    )
    if stated and form.name in ("PVGIS", "EPW"):
        offset = 3600 * float(stated[1].replace(b",", b"."))
        notes.append(f"Each step is centred on its time plus the stated {offset / 3600:g} h.")
        if form.name == "EPW":  # PVGIS counts from the end of the hour, in UTC whatever the zone.
            offset += 3600 + (first.utcoffset() or timedelta(0)).total_seconds()
        return round(step / 2 - offset)
    if form.name == "PVGIS" and first.minute == 0:
        notes.append("The file states no time offset, so its clock may be off by half a step.")
        return 0.0
    if form.stamp != "start":
        notes.append(f"Each time marks the {form.stamp} of its step.")
    return step * {"start": 0.0, "middle": 0.5, "end": 1.0}[form.stamp]


def flag_notes(table: Table, form: Format, index: int) -> list[str]:
    """Return a note on the readings of a column that the station calls questionable."""
    name = f"{table.names[index]}_flag"
    if form.name != "SURFRAD" or name not in table.names:
        return []
    count = int(np.sum(table.numbers(table.names.index(name)) >= 2))
    return [f"Readings flagged as questionable (flag 2) are kept: {count:,}."] if count else []


def _as_table(frame: pd.DataFrame) -> Table:
    def place(row: int) -> str:
        return f"row {row + 1:,} of the readings ({frame.index[row]:%Y-%m-%d %H:%M})"

    return replace(table_of(frame, place=place), paths=(), hint=".")
