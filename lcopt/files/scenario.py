"""Scenarios: a link, its harvest and any rules in one TOML file, which never runs as code.

The top of the file and [channel] describe the link. For rules and objectives, a file can reach
only the functions in the `__all__` of `lcopt.rules` and `lcopt.objectives`, and can pass them only
numbers.
"""

import dataclasses
import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import tomli_w

from lcopt import objectives, rules
from lcopt.errors import InputError
from lcopt.files.records import link_to_record, stored_quantities, version_for
from lcopt.files.scenario_battery import (
    BATTERY_KEYS,
    LOSS_KEYS,
    THERMAL_NOISE,
    Voltages,
    noise_density,
    power_ratio,
    read_battery,
    read_voltages,
)
from lcopt.files.scenario_sources import Sources
from lcopt.files.sections import (
    Convert,
    Section,
    entry,
    harvest_entries,
    in_unit,
    listed_series,
    naming,
    numbers,
    parse_toml,
)
from lcopt.kernels.instance import Instance
from lcopt.readers.text import read_bytes, to_utf8
from lcopt.system.channel import Channel
from lcopt.system.harvest import Trace, as_trace
from lcopt.system.link import QUANTITIES, STRATEGIES, TIMINGS, Link
from lcopt.system.packets import Packets
from lcopt.system.per_frame import PerFrame, Timed
from lcopt.system.rate import SnrGap
from lcopt.write import PathLike, replacing

if TYPE_CHECKING:
    from lcopt.results.solution import Solution

_NUMBERS = [each for each in QUANTITIES if each.part == "link"]
LINK_KEYS = ("strategy", "timing", *(each.name for each in _NUMBERS), "noise_figure", "snr_gap")

#: Each is a constructor of `Channel`, with the parameter that is its own.
_DISTRIBUTIONS = {"gamma": ["shape"], "rayleigh": [], "nakagami": ["m"], "rician": ["k_factor"]}
_BINS = {"states": None, "truncation": "", "edge": None}

#: A path loss below this many dB is taken for a linear gain that was written in its place.
_LEAST_LOSS = 1e-3

#: The unit of every argument of a ready-made rule or objective; None for frames or a word.
ARGUMENT_UNITS = {
    "energy": "J",
    "power": "W",
    "rate": "bit/s",
    "bits": "bit",
    "cost": "bit/J",
    "fraction": "",
    "weights": "",
    "window": None,
    "deadline": None,
    "count": None,
}
#: The fields of the cell itself, whose limit may be a current or a charge at its voltage.
_ON_THE_CELL = ("level", "stored", "drawn")

#: The newest version. A written file gets the oldest that holds its link and its harvest.
FORMAT = 3

#: About two million frames written out in full. Longer traces belong in a file of their own.
MOST_BYTES = 64_000_000

_SETTINGS = ("format", *LINK_KEYS, "free_start")
_HOMES = {
    **dict.fromkeys((*BATTERY_KEYS, "resistance"), "battery"),
    **dict.fromkeys(("distribution", "gains", "probabilities", "path_loss"), "channel"),
    **dict.fromkeys(("power", "packets", "area", "efficiency"), "harvest"),
}
_TABLES = ("channel", "battery", "harvest", "rules", "objective")


@dataclass(frozen=True, eq=False, kw_only=True)
class Scenario:
    """What a scenario file describes.

    Attributes:
        link: The radio.
        harvest: The harvest at its own step; `solve` resamples it to the link's frame length.
            It is `Packets` if the scenario says that its energy comes in packets.
        constraints: The rules by name, for `solve`.
        objective: The objective for `solve`; None for the total bits.
        free_start: Whether `solve` chooses the initial level.
        inputs: The scenario's file, and every file that it names.
        area: The area of the panel with which the harvest was read, m²; None if it has none.
    """

    link: Link
    harvest: Trace | Packets
    constraints: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    objective: Callable[..., Any] | None = None
    free_start: bool = False
    inputs: tuple[Path, ...] = ()
    area: float | None = None

    def solve(self, method: str = "auto", **options: Any) -> "Solution":
        """Solve the scenario under its rules. `options` are those of `lcopt.solve`."""
        from lcopt.offline import solve

        own = {name: getattr(self, name) for name in ("constraints", "objective", "free_start")}
        return solve(self.link, self.harvest, method, **(own | options))


def read_scenario(path: PathLike) -> Scenario:
    """Read a scenario file. A bare number is in SI units, and paths are relative to the file.

    Raises:
        InputError: The message names the file, the key and the remedy.

    Examples:
        >>> import lcopt
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "node.toml")
        ...     _ = path.write_text('''
        ...         sleep_power = "5 uA"
        ...         channel = { distribution = "rayleigh", states = 4 }
        ...         battery = { capacity = "10 F", max_voltage = 3, min_voltage = 1 }
        ...         harvest = { power = [2, 0, 1], unit = "mW" }
        ...     ''')
        ...     scenario = lcopt.read_scenario(path)
        >>> scenario.link.battery.capacity, scenario.link.sleep_power
        (40.0, 1e-05)
    """
    return ScenarioFile(path).scenario()


class ScenarioFile:
    """A scenario as it is written, from which variations can be built."""

    def __init__(self, path: PathLike) -> None:
        data = read_bytes(path, MOST_BYTES)
        with naming(path):
            text = to_utf8(data)[0].decode()
        self.path = Path(path).expanduser()
        with naming(self.path):
            self.top = parse_toml(text)
            _check_layout(self.top)
        self._sources = Sources(self.path.parent, self.top.section("harvest"))

    def scenario(
        self, harvest_file: PathLike | None = None, reading: Mapping[str, Any] | None = None
    ) -> Scenario:
        """Build the scenario, with another harvest file or other keywords of `read_harvest`."""
        with naming(self.path):
            link = self.link({})
            constraints, objective = read_rules(self.top), read_objective(self.top)
            free_start = self.top.flag("free_start")
            if harvest_file is None:
                harvest = self._sources.harvest(link, reading or {})
        if harvest_file is not None:
            harvest = self._sources.other_harvest(harvest_file, reading or {})
        with naming(self.path):
            self._check_frames(link, harvest)
        return Scenario(
            link=link,
            harvest=harvest,
            constraints=constraints,
            objective=objective,
            free_start=free_start,
            inputs=(self.path, *self._sources.files),
            area=self._sources.area,
        )

    def link(self, changes: Mapping[str, Any]) -> Link:
        """Build the link as if `changes`, by dotted key, had been written in the file."""
        return read_link(self.changed(changes), self._sources)

    def changed(self, changes: Mapping[str, Any]) -> Section:
        """Return the top of the file as if `changes`, by dotted key, had been written in it."""
        entries = dict(self.top.entries)
        for name, value in changes.items():
            table, _, key = name.rpartition(".")
            entries |= {table: {**entries.get(table, {}), key: value}} if table else {key: value}
        return Section("", entries)

    def _check_frames(self, link: Link, harvest: Trace | Packets) -> None:
        """Refuse values by frame that do not fit the harvest, under the file's names."""
        if version_for(link, harvest) == 1:
            return
        try:
            Instance.of(link, harvest)
        except InputError as error:
            key = "path_gain" if "path_gain" in self.top else "channel.path_loss"
            raise InputError(str(error).replace("path_gain", key)) from None


def write_scenario(path: PathLike, link: Link, harvest: Any) -> None:
    """Write a scenario that reads back as exactly `link` and `harvest`, in SI units."""
    if not isinstance(harvest, Trace | Packets):
        harvest = as_trace(harvest, link.frame_length)
    entries = {"format": version_for(link, harvest), **link_entries(link)}
    text = tomli_w.dumps({**entries, "harvest": harvest_entries(harvest)})
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def _check_layout(top: Section) -> None:
    version = top.count("format", FORMAT)
    if version > FORMAT:
        raise InputError(f"format is {version}, newer than this lcopt's {FORMAT}; upgrade lcopt.")
    for key, home in _HOMES.items():
        if key in top:
            raise InputError(f"{key} is misplaced; move it under [{home}].")
    top.allow([*_SETTINGS, *_TABLES])
    for table in map(top.section, _TABLES):
        for key in _SETTINGS:
            if key in table:
                raise InputError(f"{table.field(key)} is misplaced; move {key} above all tables.")


def read_link(top: Section, sources: Sources) -> Link:
    """Return the scenario's link. `sources` reads the files that it names."""
    if "channel" not in top:
        raise InputError('[channel] is missing; add it, with distribution = "rayleigh" and states.')
    # The radio comes first, since a measured SNR becomes a gain through its noise power.
    radio = Link(
        channel=Channel([1.0], [1.0]),
        battery=read_battery(top.section("battery")),
        strategy=top.word("strategy", STRATEGIES, "lsc"),
        timing=top.word("timing", TIMINGS, "sequential"),
        rate_function=SnrGap(top.read({"snr_gap": "dB"}).get("snr_gap", 0.0)),
        **_radio_numbers(top),
    )
    if _names_a_file(top, "path_gain"):
        gain = sources.path_gain(top.section("path_gain"), radio)
        radio = dataclasses.replace(radio, path_gain=gain)
    if _names_a_file(top, "sleep_power"):
        voltage = read_voltages(top.section("battery")).nominal
        load = sources.load(top.section("sleep_power"), voltage)
        radio = dataclasses.replace(radio, sleep_power=load)
    section = top.section("channel")
    channel = sources.channel(section, radio) if "file" in section else _channel(section)
    if "path_loss" not in section:
        return dataclasses.replace(radio, channel=channel)
    loss = section.entries["path_loss"]
    if not isinstance(loss, list | dict):
        loss = _checked_loss(section.read({"path_loss": "dB"})["path_loss"])
        with section.blamed():
            return dataclasses.replace(radio, channel=channel.with_path_loss(loss))
    if "path_gain" in top:
        raise InputError("path_gain and a changing channel.path_loss are both given; keep one.")
    if _names_a_file(section, "path_loss"):
        gain = sources.path_gain(section.section("path_loss"), radio, "path_loss")
    else:
        gain = _gain_of(_checked_loss(_by_frame(section, "path_loss", in_unit("dB"))))
    return dataclasses.replace(radio, channel=channel, path_gain=gain)


def link_entries(link: Link) -> dict[str, Any]:
    """Return the TOML entries from which `read_link` builds exactly `link`."""
    entries = link_to_record(link, {})
    battery = entries["battery"]
    for each in stored_quantities(link):
        (battery if each.part == "battery" else entries)[each.name] = entry(each.of(link))
    model, *values = battery["losses"].values()
    battery |= {"losses": model, **dict(zip(LOSS_KEYS[model], values, strict=True))}
    entries["snr_gap"] = entries.pop("rate_function")["decibels"] or None
    return {key: value for key, value in entries.items() if value is not None}


def _radio_numbers(top: Section) -> dict[str, Any]:
    """Return those numeric fields of the link that the top of the file writes out."""
    if isinstance(top.entries.get("frame_length"), dict):
        raise InputError("frame_length is a table; give one length, or a list of them.")
    fields = {}
    for each in (each for each in _NUMBERS if each.name in top):
        convert: Convert = power_ratio
        if each.name != "path_gain":
            convert = partial(read_voltages(top.section("battery")).convert, unit=each.unit)
        if not each.by_frame:
            fields[each.name] = convert(each.name, top.entries[each.name])
        elif not _names_a_file(top, each.name):
            fields[each.name] = _by_frame(top, each.name, convert)
    if "noise_figure" in top:
        figure = top.read({"noise_figure": "dB"})["noise_figure"]
        floor = fields.get("noise_density", THERMAL_NOISE)
        fields["noise_density"] = noise_density("noise_figure", figure, floor)
    return fields


def _names_a_file(section: Section, key: str) -> bool:
    return isinstance(value := section.entries.get(key), dict) and "file" in value


def _by_frame(section: Section, key: str, convert: Convert) -> PerFrame:
    """Return a key that is one value, a list with one for each frame, or a series in time."""
    value = section.entries[key]
    if isinstance(value, list):
        return numbers(section, key, convert)
    if not isinstance(value, dict):
        return convert(section.field(key), value)
    return listed_series(section.section(key), convert)


def _checked_loss(loss: PerFrame) -> PerFrame:
    """Return a path loss, dB, unless its values can only have been meant as gains."""
    values = np.atleast_1d(loss.values if isinstance(loss, Timed) else loss)
    if not values.size or np.isnan(values).any():
        raise InputError("channel.path_loss is empty or holds nan; give numbers in dB.")
    if 0 < (most := values.max()) < _LEAST_LOSS:
        raise InputError(
            f"channel.path_loss is {most:g} dB, which looks like a linear gain; write that "
            f'as "{-10 * math.log10(most):.4g} dB".'
        )
    if not isinstance(loss, float) and values.min() < 0:
        raise InputError(
            f"channel.path_loss holds {values.min():g} dB, which is a gain; give losses of 0 dB "
            "or more, or give gains in dB as path_gain, above all tables."
        )
    return loss


def _gain_of(loss: PerFrame) -> PerFrame:
    if isinstance(loss, Timed):
        return dataclasses.replace(loss, values=_gain_of(loss.values))
    return 10 ** (-loss / 10)


def _channel(section: Section) -> Channel:
    if "distribution" in section:
        name = section.word("distribution", _DISTRIBUTIONS)
        own = _DISTRIBUTIONS[name]
        section.allow(["distribution", *own, *_BINS, "mean", "path_loss"], f" for {name} fading")
        section.require([*own, "states"])
        arguments = section.read(_BINS) | {
            key: power_ratio(section.field(key), section.entries[key])
            for key in (*own, "mean")
            if key in section
        }
        arguments["states"] = section.count("states")
        if "edge" in section:
            arguments["edge"] = section.word("edge", ("lower", "upper"))
        with section.blamed():
            channel: Channel = getattr(Channel, name)(**arguments)
        return channel
    if "gains" not in section and "probabilities" not in section:
        others = [*_BINS, *(key for own in _DISTRIBUTIONS.values() for key in own), "mean"]
        section.allow(["distribution", "gains", "probabilities", "file", *others, "path_loss"])
        raise InputError("[channel] needs a distribution, or gains and probabilities, or a file.")
    section.allow(["gains", "probabilities", "path_loss"], " with its states listed")
    section.require(["gains", "probabilities"])
    gains = section.entries["gains"]
    if isinstance(gains, list):
        gains = [power_ratio(f"channel.gains[{i}]", gain) for i, gain in enumerate(gains)]
    probabilities = section.read({"probabilities": ""})["probabilities"]
    with section.blamed():
        return Channel(gains, probabilities)


def read_rules(top: Section) -> dict[str, Callable[..., Any]]:
    """Return the rules of the [rules.NAME] tables. NAME is the rule, unless `rule` gives that."""
    tables, voltages = top.section("rules"), read_voltages(top.section("battery"))
    return {
        name: _build(tables.section(name), rules, "rule", name, voltages) for name in tables.entries
    }


def read_objective(top: Section) -> Callable[..., Any] | None:
    """Return the objective that [objective] names, or None for the total bits."""
    section = top.section("objective")
    if not section.entries:
        return None
    if "name" not in section:
        raise InputError(f"objective.name is missing; choose from {', '.join(objectives.__all__)}.")
    return _build(section, objectives, "name", None, Voltages())


def _build(
    section: Section, module: ModuleType, key: str, default: str | None, voltages: Voltages
) -> Any:
    factory = getattr(module, section.word(key, module.__all__, default))
    parameters = inspect.signature(factory).parameters
    section.allow([key, *parameters])
    section.require(name for name, given in parameters.items() if given.default is given.empty)
    says = getattr(module, "STATEMENTS", {}).get(factory.__name__)
    if says and says.field in _ON_THE_CELL:
        arguments = {name: _at_voltage(section, name, voltages) for name in parameters}
    else:
        arguments = section.read({name: ARGUMENT_UNITS[name] for name in parameters})
    with section.blamed():
        return factory(**arguments)


def _at_voltage(section: Section, key: str, voltages: Voltages) -> Any:
    convert = partial(voltages.convert, unit=ARGUMENT_UNITS[key] or "")
    if isinstance(section.entries[key], list):
        return numbers(section, key, convert).tolist()
    return convert(section.field(key), section.entries[key])
