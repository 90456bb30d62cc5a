"""The flags that commands share, and what they name.

They fit a picture for print, give the options of `read_harvest`, and name a scenario as policies
see it. Naming a function of the user's runs the user's own code.
"""

import argparse
import contextlib
import importlib
import importlib.util
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from lcopt.errors import InputError
from lcopt.files.saved import load
from lcopt.files.scenario import Scenario, ScenarioFile
from lcopt.files.scenario_sources import READER_UNITS
from lcopt.online.node import can_keep
from lcopt.online.policy import Observation, Policy
from lcopt.studies.trials import describe_error
from lcopt.system import checks
from lcopt.units import quantity
from lcopt.write import PathLike, check_csv, check_targets

#: Each keyword's placeholder and help.
_HARVEST_FLAGS = {
    "column": ("NAME", "the harvest's column: a name, part of one, or a position from 1"),
    "unit": ("UNIT", "its unit, if the file gives none: W, mW, dBm, J, Wh, W/m^2, V, ..."),
    "area": ("AREA", "the panel's area, such as '10 cm^2'; a bare number is in m^2"),
    "efficiency": ("SHARE", "the share that is harvested, such as 0.15"),
    "step": ("TIME", "the time between rows that have none, such as '1 min'; others are resampled"),
    "current": ("NAME", "the column of the current that goes with a voltage"),
    "current_unit": ("UNIT", "its unit, if the file gives none"),
    "load": ("OHMS", "the resistance that a voltage or current was measured at: '30 kohm'"),
    "cumulative": ("true|false", "whether a column of energy is a running total"),
    "time": ("NAME", "the time's column; repeat it for several, or give 'false' to ignore times"),
    "time_unit": ("UNIT", "for a time that is a number: s, ms, us, ns, min, h, d, hhmm or excel"),
    "date_order": ("dmy|mdy|ymd", "the order of day, month and year, if the dates do not show it"),
    "timezone": ("ZONE", "the zone of times that name none, such as Europe/Rome or UTC+1"),
    "gaps": ("WAY", "refuse gaps and missing readings (default), or fill: zero, hold or linear"),
    "max_gap": ("TIME", "the longest time between rows that is no gap, such as '10 min'"),
    "missing": ("MARK", "a further number or word that stands for no reading; may be repeated"),
    "negatives": (
        "WAY",
        "set negative readings to zero if small (default); or zero always, or flip",
    ),
    "decimal": ("MARK", "the decimal mark, '.' or ',', if the numbers do not show it"),
    "encoding": ("NAME", "the text's encoding, such as cp1251, if the guess is wrong"),
    "sheet": ("NAME", "the sheet of a workbook, the file in a zip, or the list in JSON"),
    "where": ("NAME=VALUE", "read only the rows with this value in this column; may be repeated"),
    "voltage": ("VOLTS", "the fixed voltage at which a column of current flowed, such as '3.3 V'"),
    "luminous_efficacy": ("LM/W", "the light's lumens for each watt, for a column in lux"),
    "repeats": ("WAY", "for rows that share a time: same (default), first, last, mean or sum"),
}
_REPEATED = ("time", "missing", "where")
_TRUTH = {"true": True, "false": False}


def add_picture(
    parser: argparse.ArgumentParser, plot: str = "", default: str | None = None
) -> None:
    """Declare the flags that fit a picture for print, after --plot if its help is given."""
    add = parser.add_argument
    if plot:
        add("--plot", metavar="FILE", default=default, help=plot)
    add("--width", help="draw for print: column (3.5 inches), page (7.16) or a number of inches")
    add("--no-footnote", action="store_true", help="leave off the small print under the picture")


def picture_keywords(args: argparse.Namespace, inputs: Iterable[PathLike] = ()) -> dict[str, Any]:
    """Check the flags and the file of --plot, and return the keywords for a plot."""
    if not getattr(args, "plot", True):
        if args.width is not None or args.no_footnote:
            raise InputError("--width and --no-footnote change a picture; add --plot FILE.")
        return {}
    from lcopt.plots.style import check_picture, inches_of

    if hasattr(args, "plot"):
        check_picture(args.plot, inputs)
    width = args.width
    with contextlib.suppress(TypeError, ValueError):
        width = float(width)
    return {"width": inches_of(width), "footnote": not args.no_footnote}


def check_outputs(
    args: argparse.Namespace,
    paths: Iterable[PathLike | None],
    table: PathLike | None,
    inputs: Sequence[PathLike],
) -> dict[str, Any]:
    """Check a command's outputs before its work, and return the keywords for its plot.

    Args:
        args: The flags.
        paths: All that the command may write, with None for what was not asked for.
        table: The one of them that is a CSV table.
        inputs: The files that it reads, which no output may replace.
    """
    check_targets(paths, inputs)
    check_csv(table)
    return picture_keywords(args)


def add_harvest(parser: argparse.ArgumentParser) -> None:
    """Add one flag for each keyword of `read_harvest`."""
    group = parser.add_argument_group("reading the harvest file")
    for name, (placeholder, text) in _HARVEST_FLAGS.items():
        group.add_argument(
            f"--{name.replace('_', '-')}",
            dest=f"harvest_{name}",
            action="append" if name in _REPEATED else "store",
            metavar=placeholder,
            help=text,
        )


def harvest_keywords(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords of `read_harvest` for the flags that were given."""
    given = {name: getattr(args, f"harvest_{name}") for name in _HARVEST_FLAGS}
    given = {name: value for name, value in given.items() if value is not None}
    for name in given.keys() & READER_UNITS:
        given[name] = quantity(name, given[name], READER_UNITS[name])
    if "cumulative" in given:
        given["cumulative"] = _TRUTH.get(given["cumulative"].lower(), given["cumulative"])
    if [word.lower() for word in given.get("time", ())] == ["false"]:
        given["time"] = False
    if "where" in given:
        given["where"] = _conditions(given["where"])
    return given


def _conditions(words: list[str]) -> dict[str, list[str]]:
    """Return the values of each column. Two for one column are alternatives."""
    found: dict[str, list[str]] = {}
    for word in words:
        column, equals, value = word.partition("=")
        if not equals or not column.strip():
            raise InputError(f"--where is {word!r}; give a column and its value, as in node=A.")
        found.setdefault(column.strip(), []).append(value)
    return found


class Setting(NamedTuple):
    """A scenario as policies see it.

    Attributes:
        scenario: With the harvest that is scored.
        history: The harvest of --fit, or None.
        rules: The scenario's rules that policies can keep.
        left_out: The names of its other rules, and "objective" and "free_start" if it has them.
        inputs: The files that were read.
    """

    scenario: Scenario
    history: Any
    rules: dict[str, Any]
    left_out: list[str]
    inputs: list[Path]

    def warn(self) -> None:
        """Warn of what is left out."""
        if self.left_out:
            warnings.warn(
                f"Policies cannot follow {', '.join(self.left_out)}, so "
                f"{'these are' if self.left_out[1:] else 'this is'} left out, of the offline "
                "optimum too.",
                stacklevel=1,
            )


def add_setting(parser: argparse.ArgumentParser) -> None:
    """Declare the scenario and the harvests."""
    add = parser.add_argument
    add("scenario", help="a TOML file; 'lcopt init' writes one")
    add("--fit", metavar="FILE", help="fit the statistics to this harvest, not to the one scored")
    add("--harvest", metavar="FILE", help="score on the harvest in this file")


def read_setting(args: argparse.Namespace) -> Setting:
    """Read the scenario and the harvests that the flags name."""
    file, reading = ScenarioFile(args.scenario), harvest_keywords(args)
    past = None if args.fit is None else file.scenario(args.fit, reading)
    scenario = file.scenario(args.harvest, reading if args.harvest or past is None else None)
    rules = {name: rule for name, rule in scenario.constraints.items() if can_keep(rule)}
    left_out = [name for name in scenario.constraints if name not in rules]
    left_out += ["objective"] * (scenario.objective is not None)
    left_out += ["free_start"] * scenario.free_start
    inputs = [*(past or scenario).inputs, *scenario.inputs]
    return Setting(scenario, past and past.harvest, rules, left_out, inputs)


def saved_policy(path: str) -> Policy:
    """Return the policy in a file."""
    if not callable(policy := load(path)):
        raise InputError(f"{path} holds a solution; give a file from Stationary.save.")
    return policy


def own_policy(name: str) -> Policy:
    """Return the user's function `file.py:function`, with any crash turned into one message."""
    function = load_function(name)

    def policy(observation: Observation) -> Any:
        try:
            return function(observation)
        except Exception as error:
            cause = describe_error(error).rstrip(".")
            raise InputError(f"{name} failed in frame {observation.frame}: {cause}.") from None

    return policy


def load_function(target: str) -> Callable[..., Any]:
    """Return the function named as module:function or file.py:function."""
    place, _, name = target.rpartition(":")
    if not place or not name.isidentifier():
        raise InputError(
            f"{target!r} names no function; write file.py:function or module:function, "
            "such as lcopt.paper:theorem_5."
        )
    path = Path(place).expanduser()
    if path.suffix == ".py" and not path.is_file():
        raise InputError(f"There is no file {place}; check the name and the folder.")
    # As under `python file.py` and `python -m module`, the user's code can import its neighbours.
    sys.path.insert(0, str(path.resolve().parent if path.suffix == ".py" else Path.cwd()))
    try:
        module = _run_file(path) if path.suffix == ".py" else importlib.import_module(place)
    except (Exception, SystemExit) as error:
        raise InputError(f"Cannot import {place}: {describe_error(error)}.") from None
    function = getattr(module, name, None)
    if not callable(function):
        raise InputError(f"{place} has no function {name!r}.{checks.suggest(name, dir(module))}")
    return function


def _run_file(path: Path) -> ModuleType:
    # A name of its own, so that a file called random.py does not replace the library's.
    spec = importlib.util.spec_from_file_location(f"_lcopt_user_{path.stem}", path)
    assert spec is not None
    assert spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
