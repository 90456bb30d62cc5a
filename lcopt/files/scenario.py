"""Scenarios: a link, its harvest and any rules in one TOML file, which never runs as code."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import tomli_w

from lcopt.errors import InputError
from lcopt.files.atomic import PathLike, replacing
from lcopt.files.records import version_for
from lcopt.files.scenario_battery import BATTERY_KEYS
from lcopt.files.scenario_link import LINK_KEYS, link_entries, read_link
from lcopt.files.scenario_lists import harvest_entries
from lcopt.files.scenario_rules import read_objective, read_rules
from lcopt.files.scenario_sources import Sources
from lcopt.files.sections import Section, parse_toml
from lcopt.files.text import read_text
from lcopt.kernels.instance import Instance
from lcopt.system.harvest import Trace, as_trace
from lcopt.system.link import Link
from lcopt.system.packets import Packets

if TYPE_CHECKING:
    from lcopt.results.solution import Solution

#: The newest version. A written file gets the oldest that holds its link and its harvest.
FORMAT = 2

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
        text = read_text(path, MOST_BYTES)
        self.path = Path(path).expanduser()
        with self._blamed():
            self.top = parse_toml(text)
            _check_layout(self.top)
        self._sources = Sources(self.path.parent, self.top.section("harvest"))

    def scenario(
        self, harvest_file: PathLike | None = None, reading: Mapping[str, Any] | None = None
    ) -> Scenario:
        """Build the scenario, with another harvest file or other keywords of `read_harvest`."""
        with self._blamed():
            link = self.link({})
            constraints, objective = read_rules(self.top), read_objective(self.top)
            free_start = self.top.flag("free_start")
            if harvest_file is None:
                harvest = self._sources.harvest(link, reading or {})
        if harvest_file is not None:
            harvest = self._sources.other_harvest(harvest_file, reading or {})
        with self._blamed():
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

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None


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
