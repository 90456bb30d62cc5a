"""A scenario's harvest, and the files of measurements that it names."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from lcopt.errors import InputError
from lcopt.files.sections import (
    PACKET_KEYS,
    POWER_KEYS,
    Section,
    is_date,
    listed_packets,
    listed_power,
    moment,
)
from lcopt.system.channel import Channel
from lcopt.system.harvest import Trace
from lcopt.system.link import Link
from lcopt.system.packets import Packets
from lcopt.system.per_frame import PerFrame
from lcopt.write import PathLike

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

    def __init__(self, folder: Path, harvest: Section) -> None:
        self.files: list[Path] = []
        self.area: float | None = None
        self._folder, self._harvest = folder, harvest
        self._results: dict[str, Any] = {}

    def harvest(self, link: Link, reading: Mapping[str, Any]) -> Trace | Packets:
        """Return the harvest of [harvest]. `reading` overrides its keywords for the reader."""
        section, self.area = self._harvest, None
        if "file" not in section and ("power" in section or "packets" in section):
            if reading:
                raise InputError(
                    f"{', '.join(reading)} is for reading a file, but [harvest] lists its values; "
                    "name a harvest file too."
                )
            if "power" in section:
                return listed_power(section, link.frame_length)
            return listed_packets(section)
        from lcopt.readers.series import keywords, read_harvest, read_packets

        if "file" not in section:
            section.allow(
                dict.fromkeys(["file", *POWER_KEYS, *PACKET_KEYS, *keywords(read_harvest)])
            )
            raise InputError(
                '[harvest] needs power = [...] in W, packets = [...] in J, or file = "...".'
            )
        reader = read_packets if section.flag("packets") else read_harvest
        options = _options(section, reader, "packets") | _allowed(reading, reader)
        self.area = options.get("area")
        harvest: Trace | Packets = self._read(section, reader, options)
        return harvest

    def other_harvest(self, path: PathLike, reading: Mapping[str, Any]) -> Trace | Packets:
        """Return the harvest in another file. If that is for a unit of area, the panel is kept."""
        from lcopt.readers.series import read_harvest, read_packets

        section = self._harvest
        self.files.append(Path(path).expanduser())
        if isinstance(section.entries.get("file"), str):
            self.files.append(self._folder / section.entries["file"])
        if section.entries.get("packets"):
            return read_packets(path, **_allowed(reading, read_packets))
        keys = ("area", "efficiency", "luminous_efficacy")
        panel = section.read({key: READER_UNITS[key] for key in keys})
        # The reader refuses, by name, what the other file has no use for.
        while "area" in panel:
            try:
                self.area = reading.get("area", panel["area"])
                return read_harvest(path, **panel | dict(reading))
            except InputError as error:
                if "luminous_efficacy" in panel and "luminous_efficacy" in str(error):
                    del panel["luminous_efficacy"]
                elif "area" in str(error):
                    panel.clear()
                else:
                    raise
        self.area = reading.get("area")
        return read_harvest(path, **reading)

    def channel(self, section: Section, radio: Link) -> Channel:
        """Return the channel measured in the file that [channel] names."""
        from lcopt.readers.channel import read_channel

        options = _options(section, read_channel, "path_loss")
        options.setdefault("noise_power", radio.noise_density * radio.bandwidth)
        channel: Channel = self._read(section, read_channel, options)
        return channel

    def path_gain(self, section: Section, radio: Link, quantity: str | None = None) -> PerFrame:
        """Return the linear gains in a file's column, which holds `quantity` unless told."""
        from lcopt.readers.series import read_path_gain

        options = _options(section, read_path_gain) | {"origin": self._origin}
        options.setdefault("noise_power", radio.noise_density * radio.bandwidth)
        options.setdefault("quantity", quantity)
        return self._read(section, read_path_gain, options)

    def load(self, section: Section, voltage: float | None) -> PerFrame:
        """Return the load in a file's column, W. A current is at `voltage`, V, unless told."""
        from lcopt.readers.series import read_load

        options = _options(section, read_load) | {"origin": self._origin}
        try:
            return self._read(section, read_load, options)
        except InputError as error:
            # The reader takes a voltage only for a column of current, and then asks for it.
            if voltage is None or "voltage" in options or "set voltage" not in str(error).lower():
                raise
        return self._read(section, read_load, options | {"voltage": voltage})

    def _origin(self) -> float:
        """Return when the harvest starts, s, on the clock of a series that has no dates."""
        from lcopt.readers.series import read_harvest, start_of

        section = self._harvest
        if "file" not in section or section.flag("packets"):  # Packets keep their file's clock.
            return 0.0
        try:
            return float(self._read(section, start_of, _options(section, read_harvest, "packets")))
        except InputError:  # Whoever reads the harvest says what is wrong with it.
            return 0.0

    def _read(self, section: Section, reader: Callable[..., Any], options: dict[str, Any]) -> Any:
        """Return what `reader` makes of the section's file, which a sweep asks for many times."""
        key = repr((reader.__name__, section.entries["file"], options))
        if key not in self._results:
            path = self._locate(section)
            with section.blamed():
                self._results[key] = reader(path, **options)
        return self._results[key]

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
        if path not in self.files:
            self.files.append(path)
        return path


def _options(section: Section, reader: Callable[..., Any], *others: str) -> dict[str, Any]:
    """Return the keys of `section` that are options of `reader`, in SI units."""
    from lcopt.readers.series import keywords

    section.allow(["file", *keywords(reader), *others], " with a file")
    options = section.read({key: READER_UNITS.get(key) for key in keywords(reader)})
    if "end" in options:
        dated = is_date(options["end"])
        options["end"] = moment(section, "end") if dated else section.read({"end": "s"})["end"]
    return options


def _allowed(reading: Mapping[str, Any], reader: Callable[..., Any]) -> dict[str, Any]:
    from lcopt.readers.series import keywords

    for name in sorted(reading.keys() - set(keywords(reader))):
        raise InputError(f"{name} is not for packets, which this scenario has; leave it out.")
    return dict(reading)
