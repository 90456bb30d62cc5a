"""Scenarios: a link, its harvest and any rules in one TOML file, which never runs as code."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import tomli_w

from lcopt.errors import InputError
from lcopt.files import units
from lcopt.files.atomic import PathLike, replacing
from lcopt.files.scenario_link import LINK_KEYS, link_entries, read_link
from lcopt.files.sections import Section, read_toml
from lcopt.system import checks
from lcopt.system.harvest import Trace, as_trace
from lcopt.system.link import Link

if TYPE_CHECKING:
    from lcopt.results.solution import Solution

FORMAT = 1

_SETTINGS = ("format", *LINK_KEYS, "free_start")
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
    source = Path(path).expanduser()
    try:
        top = read_toml(source)
        _check_layout(top)
        link = read_link(top, None)
        harvest = _listed_harvest(top.section("harvest"), link)
        return Scenario(link=link, harvest=harvest, inputs=(source,))
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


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
    version = checks.count("format", top.entries.get("format", FORMAT))
    if version > FORMAT:
        raise InputError(f"format is {version}, newer than this lcopt's {FORMAT}; upgrade lcopt.")
    top.allow([*_SETTINGS, *_TABLES])
    for table in map(top.section, _TABLES):
        for key in _SETTINGS:
            if key in table and (table.name, key) != ("harvest", "format"):
                raise InputError(f"{table.field(key)} is misplaced; move {key} above all tables.")


def _listed_harvest(section: Section, link: Link) -> Trace:
    section.allow(["power", "unit", "step", "start"], " with its power listed")
    section.require(["power"])
    power = section.entries["power"]
    with section.blamed():
        return Trace(
            units.quantities("power", power, "W"),
            section.read({"step": "s"}).get("step", link.frame_length or 1.0),
            section.entries.get("start"),
        )
