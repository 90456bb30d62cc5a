"""A scenario's harvest, and the files of measurements that it names."""

import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from lcopt.errors import InputError
from lcopt.files.atomic import PathLike
from lcopt.files.scenario_lists import (
    PACKET_KEYS,
    POWER_KEYS,
    Convert,
    listed_packets,
    listed_power,
)
from lcopt.files.sections import Section
from lcopt.system.channel import Channel
from lcopt.system.harvest import Trace
from lcopt.system.link import Link
from lcopt.system.packets import Packets
from lcopt.system.per_frame import Timed

#: The readers' keywords that are quantities. The readers check the others themselves.
READER_UNITS = {
    "area": "m^2",
    "efficiency": "",
    "step": "s",
    "max_gap": "s",
    "load": "ohm",
    "transmit_power": "W",
    "noise_power": "W",
    "design_snr": "dB",
    "voltage": "V",
    "luminous_efficacy": "lm/W",
}


class Sources:
    """Reads the files that one scenario names.

    Attributes:
        files: Those that have been read.
        area: The area of the panel with which the harvest was read, m²; None if it has none.
    """

    def __init__(self, folder: Path) -> None:
        self.files: list[Path] = []
        self.area: float | None = None
        self._folder = folder
        self._channels: dict[str, Channel] = {}

    def harvest(self, section: Section, link: Link, reading: Mapping[str, Any]) -> Trace | Packets:
        """Return the harvest of [harvest]. `reading` overrides its keywords for the reader."""
        if "file" not in section and ("power" in section or "packets" in section):
            if reading:
                raise InputError(
                    f"{', '.join(reading)} is for reading a file, but [harvest] lists its values; "
                    "name a harvest file too."
                )
            if "power" in section:
                return listed_power(section, link.frame_length)
            return listed_packets(section)
        from lcopt.files.harvest import read_harvest

        if "file" not in section:
            section.allow(dict.fromkeys(["file", *POWER_KEYS, *PACKET_KEYS, *_keys(read_harvest)]))
            raise InputError(
                '[harvest] needs power = [...] in W, packets = [...] in J, or file = "...".'
            )
        keywords = _keywords(section, read_harvest) | dict(reading)
        path, self.area = self._locate(section), keywords.get("area")
        with section.blamed():
            return read_harvest(path, **keywords)

    def other_harvest(self, section: Section, path: PathLike, reading: Mapping[str, Any]) -> Trace:
        """Return the harvest in another file. If that is for a unit of area, the panel is kept."""
        from lcopt.files.harvest import read_harvest

        self.files.append(Path(path).expanduser())
        if isinstance(section.entries.get("file"), str):
            self.files.append(self._folder / section.entries["file"])
        panel = section.read({key: READER_UNITS[key] for key in ("area", "efficiency")})
        if "area" in panel:
            try:
                self.area = reading.get("area", panel["area"])
                return read_harvest(path, **panel | dict(reading))
            except InputError as error:
                # The reader refuses an area for a file that is already in W or J.
                if "area" not in str(error):
                    raise
        self.area = reading.get("area")
        return read_harvest(path, **reading)

    def series(self, section: Section, unit: str, convert: Convert) -> Timed:
        """Return the column of a file that `section` names, in `unit`."""
        raise InputError(f"{section.field('file')} cannot be read; list the values.")

    def channel(self, section: Section, radio: Link) -> Channel:
        """Return the channel measured in the file that [channel] names."""
        from lcopt.files.measurements import read_channel

        keywords = _keywords(section, read_channel, "path_loss")
        keywords.setdefault("noise_power", radio.noise_density * radio.bandwidth)
        key = repr((section.entries["file"], keywords))
        if key not in self._channels:
            path = self._locate(section)
            with section.blamed():
                self._channels[key] = read_channel(path, **keywords)
        return self._channels[key]

    def _locate(self, section: Section) -> Path:
        field, name = section.field("file"), section.entries["file"]
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"{field} is {name!r}; give the name of a file, in quotes.")
        if min(name) < " ":
            raise InputError(
                f"{field} is {name!r}, where a backslash has become a control character; "
                "write the path with / or in single quotes."
            )
        try:
            paths = [self._folder / Path(n).expanduser() for n in (name, name.replace("\\", "/"))]
            path = next((path for path in paths if path.exists()), None)
        except (OSError, RuntimeError) as error:
            raise InputError(f"{field} is {name!r}, which cannot be opened: {error}") from None
        if path is None:
            raise InputError(
                f"{field} is {name!r}, but there is no file {paths[0]}; "
                "give its path from the scenario's folder."
            )
        self.files.append(path)
        return path


def _keys(reader: Callable[..., Any]) -> list[str]:
    return list(inspect.signature(reader).parameters)[1:]


def _keywords(section: Section, reader: Callable[..., Any], *others: str) -> dict[str, Any]:
    section.allow(["file", *_keys(reader), *others], " with a file")
    return section.read({key: READER_UNITS.get(key) for key in _keys(reader)})
