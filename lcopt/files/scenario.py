"""Scenarios: a link, its harvest and any rules in one TOML file, which never runs as code."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import tomli_w

from lcopt.errors import InputError
from lcopt.files.atomic import PathLike, replacing
from lcopt.files.scenario_link import LINK_KEYS, link_entries, read_link
from lcopt.files.scenario_rules import read_objective, read_rules
from lcopt.files.scenario_sources import Sources
from lcopt.files.sections import Section, parse_toml
from lcopt.files.text import read_text
from lcopt.system.harvest import Trace, as_trace
from lcopt.system.link import Link

if TYPE_CHECKING:
    from lcopt.results.solution import Solution

FORMAT = 1

#: About two million frames written out in full. Longer traces belong in a file of their own.
MOST_BYTES = 64_000_000

_SETTINGS = ("format", *LINK_KEYS, "free_start")
_HOMES = {
    **dict.fromkeys(("capacity", "initial", "resistance", "voltage"), "battery"),
    **dict.fromkeys(("distribution", "gains", "probabilities", "path_loss"), "channel"),
    **dict.fromkeys(("power", "area", "efficiency"), "harvest"),
}
_TABLES = ("channel", "battery", "harvest", "rules", "objective")


@dataclass(frozen=True, eq=False, kw_only=True)
class Scenario:
    """What a scenario file describes.

    Attributes:
        link: The radio.
        harvest: The harvest at its own step; `solve` resamples it to the link's frame length.
        constraints: The rules by name, for `solve`.
        objective: The objective for `solve`; None for the total bits.
        free_start: Whether `solve` chooses the initial level.
        inputs: The scenario's file, and every file that it names.
    """

    link: Link
    harvest: Trace
    constraints: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    objective: Callable[..., Any] | None = None
    free_start: bool = False
    inputs: tuple[Path, ...] = ()

    def solve(self, method: str = "auto", **options: Any) -> "Solution":
        """Solve the scenario under its rules. `options` are those of `lcopt.solve`."""
        from lcopt.offline import solve

        own = {name: getattr(self, name) for name in ("constraints", "objective", "free_start")}
        return solve(self.link, self.harvest, method, **(own | options))


def read_scenario(path: PathLike) -> Scenario:
    """Read a scenario file. A bare number is in SI units, and paths are relative to the file.

    Raises:
        InputError: The message names the file, the key and the remedy.
    """
    return ScenarioFile(path).scenario()


class ScenarioFile:
    """A scenario as it is written, from which variations can be built."""

    def __init__(self, path: PathLike) -> None:
        text = read_text(path, MOST_BYTES)
        self.path = Path(path).expanduser()
        self._sources = Sources(self.path.parent)
        with self._blamed():
            self.top = parse_toml(text)
            _check_layout(self.top)

    def scenario(
        self, harvest_file: PathLike | None = None, reading: Mapping[str, Any] | None = None
    ) -> Scenario:
        """Build the scenario, with another harvest file or other keywords of `read_harvest`."""
        with self._blamed():
            link = self.link({})
            constraints, objective = read_rules(self.top), read_objective(self.top)
            free_start = self.top.flag("free_start")
            section = self.top.section("harvest")
            if harvest_file is None:
                harvest = self._sources.harvest(section, link, reading or {})
        if harvest_file is not None:
            harvest = self._sources.other_harvest(section, harvest_file, reading or {})
        return Scenario(
            link=link,
            harvest=harvest,
            constraints=constraints,
            objective=objective,
            free_start=free_start,
            inputs=(self.path, *self._sources.files),
        )

    def link(self, changes: Mapping[str, Any]) -> Link:
        """Build the link as if `changes`, by dotted key, had been written in the file."""
        entries = dict(self.top.entries)
        for name, value in changes.items():
            table, _, key = name.rpartition(".")
            entries |= {table: {**entries.get(table, {}), key: value}} if table else {key: value}
        return read_link(Section("", entries), self._sources)

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None


def write_scenario(path: PathLike, link: Link, harvest: Any) -> None:
    """Write a scenario that reads back as exactly `link` and `harvest`, in SI units."""
    trace = harvest if isinstance(harvest, Trace) else as_trace(harvest, link.frame_length)
    listed: dict[str, Any] = {"step": trace.step, "power": trace.power.tolist()}
    if trace.start is not None:
        listed["start"] = datetime.fromisoformat(trace.start.isoformat())
    text = tomli_w.dumps({"format": FORMAT, **link_entries(link), "harvest": listed})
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
