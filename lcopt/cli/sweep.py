"""`lcopt sweep`: a scenario over a grid of values, written as its keys with their units."""

import argparse
import itertools
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from lcopt import units
from lcopt.cli import flags
from lcopt.cli.output import print_json
from lcopt.errors import InputError
from lcopt.files.scenario import Scenario, ScenarioFile
from lcopt.files.scenario_battery import (
    LOSS_KEYS,
    VOLTAGE_KEYS,
    Voltages,
    battery_value,
    leakage_rate,
    power_ratio,
    read_voltages,
)
from lcopt.kernels.instance import Instance
from lcopt.offline import METHODS
from lcopt.online.catalogue import POLICY_NAMES
from lcopt.online.laws import fit_law
from lcopt.sweeps.run import AREA, HARVEST_SCALE, MOST_POINTS, labelled, sweep
from lcopt.system import checks
from lcopt.system.harvest import Trace
from lcopt.system.link import QUANTITIES, STRATEGIES, TIMINGS, Link
from lcopt.system.per_frame import Timed
from lcopt.write import write_csv

_MOST_ROWS = 60

#: What each key takes: numbers in a unit, whole numbers, or one of some words.
_KEYS: dict[str, Any] = {
    "strategy": STRATEGIES,
    "timing": TIMINGS,
    **{f"{each.part}.{each.name}".removeprefix("link."): each.unit for each in QUANTITIES},
    "noise_figure": "dB",
    "snr_gap": "dB",
    HARVEST_SCALE: "",
    f"harvest.{AREA}": "m^2",
    **{f"battery.{key}": "V" for key in VOLTAGE_KEYS},
    **{
        f"battery.{key}": unit
        for model, keys in LOSS_KEYS.items()
        if model != "piecewise_linear"
        for key, unit in keys.items()
    },
    **dict.fromkeys((f"channel.{k}" for k in ("shape", "m", "k_factor", "mean", "truncation")), ""),
    "channel.states": int,
    "channel.edge": ("lower", "upper"),
    "channel.path_loss": "dB",
}
_DOTTED = {key.rpartition(".")[2]: key for key in _KEYS} | {key: key for key in _KEYS}

#: The other units that a key takes, whose worth depends on the rest of [battery].
_RELATIVE = {
    **{key: ("A",) for key, unit in _KEYS.items() if unit == "W"},
    "battery.capacity": ("C", "F"),
    "battery.initial": ("C", "V", "%"),
    "battery.leakage": ("A",),
}
_BARE = re.compile(r"[-+.0-9eE]+|\+?inf")


def add_sweep(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments of `lcopt sweep`."""
    add = parser.add_argument
    add("scenario", help="a TOML file; 'lcopt init' writes one")
    add(
        "--vary",
        metavar="KEY=VALUES",
        action="append",
        default=[],
        help="a key of the link, [battery] or [channel], or area or harvest_scale; a list such as "
        "capacity=10mAh,30mAh,inf, or a range FIRST:LAST:COUNT[:log]. Repeat it for a grid.",
    )
    for flag, names, remark in (
        ("--methods", METHODS, " (default: auto)"),
        ("--policies", POLICY_NAMES, ""),
    ):
        add(
            flag,
            metavar="A,B",
            action="extend",
            type=lambda text: [name.strip() for name in text.split(",")],
            help=f"any of {', '.join(names)}{remark}",
        )
    add(
        "--seeds",
        metavar="N",
        type=int,
        help="in place of the harvest, draw N traces from a model that is fitted to it",
    )
    add("--frames", metavar="K", type=int, help="frames in a drawn trace (default: the harvest's)")
    add("--store", metavar="FILE", help="keep results here as they come, and resume from them")
    add("--workers", metavar="N", type=int, help="local processes (default: one for each core)")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster at this address")
    add("--json", action="store_true", help="print only JSON, one object for each point")
    add("--out", metavar="FILE", help="write the table as CSV, in SI units")
    flags.add_picture(parser, "draw the average rate, as .png, .pdf or .svg")


def run_sweep(args: argparse.Namespace) -> int:
    """Run the sweep, and return 1 if any point failed or lacks its proof. Infeasible is fine."""
    file, vary = ScenarioFile(args.scenario), parse_vary(args.vary)
    scenario = file.scenario()
    picture = flags.check_outputs(
        args, [args.store, args.out, args.plot], args.out, scenario.inputs
    )
    if args.frames is not None and args.seeds is None:
        raise InputError("--frames is the length of a drawn trace; give --seeds too.")

    table = sweep(
        **_arguments(args, file, scenario, vary),
        methods=args.methods or ["auto"],
        policies=args.policies or [],
        store=args.store,
        workers=args.workers,
        client=args.scheduler,
    )
    if args.out:
        write_csv(table, args.out)
    if args.json:
        print_json(table.astype(object).where(table.notna(), None).to_dict("records"))
    else:
        shown = table.drop(columns=["upper_bound", "error"])
        shown = shown if scenario.objective else shown.drop(columns="objective")
        shown = shown if table["infeasible"].any() else shown.drop(columns="infeasible")
        number = "{:.6g}".format
        print(shown.to_string(index=False, max_rows=_MOST_ROWS, float_format=number, na_rep="-"))
        if len(table) > _MOST_ROWS and not args.out:
            print(f"{len(table):,} rows in all; --out writes every one.")
        if len(reasons := table["error"][table["infeasible"]]):
            first = reasons.iloc[0].removeprefix("InfeasibleError: ")
            print(f"{len(reasons):,} of {len(table):,} points are infeasible. The first: {first}")
    if args.plot:
        from lcopt.plots.sweep import plot_sweep

        plot_sweep(table, args.plot, **picture)
    failed = table["error"].notna() & ~table["infeasible"]
    return int(failed.any() or (table["gap"].notna() & ~table["certified"]).any())


def parse_vary(flags: Iterable[str]) -> dict[str, list[Any]]:
    """Return texts such as "capacity=1 kJ,2 kJ" or "shape=1:8:4:log" as values in SI units.

    A value such as "150 mAh", which means nothing without the battery, stays a text.
    """
    vary: dict[str, list[Any]] = {}
    for flag in flags:
        name, _, text = (part.strip() for part in flag.partition("="))
        if name not in _DOTTED:
            short = [key for key in _DOTTED if "." not in key]
            raise InputError(
                f"--vary names {name!r}.{checks.suggest(name, short)} "
                f"Write KEY=VALUES, with a key from {', '.join(short)}."
            )
        if _DOTTED[name] in map(_DOTTED.get, vary):
            raise InputError(f"--vary names {name} twice; list all of its values in one flag.")
        if not text:
            raise InputError(
                f"--vary {name} has no values; write {name}=A,B,C or {name}=A:B:COUNT."
            )
        vary[name.removeprefix("harvest.")] = _values(f"--vary {name}", text, _DOTTED[name])
    return vary


def _arguments(
    args: argparse.Namespace, file: ScenarioFile, scenario: Scenario, vary: Mapping[str, list[Any]]
) -> dict[str, Any]:
    """Return the keywords of `sweep` for a scenario, or for traces drawn like its harvest."""
    if AREA in vary and scenario.area is None:
        raise InputError(
            "--vary names area, but the scenario's [harvest] has none; vary harvest_scale."
        )
    arguments = {
        "link": _link_builder(file, scenario, drawn=args.seeds is not None),
        "harvest": scenario.harvest,
        "vary": {name: _in_si(file, name, vary) for name in vary},
        "constraints": scenario.constraints,
        "objective": scenario.objective,
        "free_start": scenario.free_start,
        "area": scenario.area,
    }
    if args.seeds is None:
        return arguments
    instance = Instance.of(scenario.link, scenario.harvest)
    law = fit_law(instance.source, instance.link)
    frames = instance.frames if args.frames is None else args.frames
    return arguments | {"harvest": law, "seeds": args.seeds, "frames": frames}


def _link_builder(file: ScenarioFile, scenario: Scenario, drawn: bool) -> Callable[..., Link]:
    """Return the function that builds the scenario's link with some of its keys changed."""
    harvest, step = scenario.harvest, {}
    # A model of the harvest may not know its step, so the link always does.
    if scenario.link.frame_length is None and isinstance(harvest, Trace):
        step["frame_length"] = np.asarray(harvest.step).tolist()
    elif scenario.link.frame_length is None and drawn:
        length = Instance.of(scenario.link, harvest).link.frame_length
        step["frame_length"] = np.asarray(length).tolist()

    def build(**values: Any) -> Link:
        link = file.link(step | _changes(values))
        # A drawn trace has no dates, so series are aligned with the harvest that it resembles.
        if drawn and any(isinstance(each.of(link), Timed) for each in QUANTITIES):
            return Instance.of(link, harvest).link
        return link

    return build


def _changes(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return varied values as the scenario would hold them, by dotted key."""
    changes = {_DOTTED[name]: value for name, value in values.items()}
    # Beside a capacitor's voltages, a bare number could be taken for farads.
    if isinstance(capacity := changes.get("battery.capacity"), float):
        changes["battery.capacity"] = f"{capacity!r} J"
    return changes


def _in_si(file: ScenarioFile, name: str, vary: Mapping[str, list[Any]]) -> Any:
    """Return the values of one key, labelled in SI units unless other keys change their worth."""
    key, values = _DOTTED[name], vary[name]
    if key not in _RELATIVE or not any(isinstance(value, str) for value in values):
        return values
    others = [n for n in vary if n != name and _DOTTED[n].startswith("battery.")]
    ends = itertools.product(*((vary[n][0], vary[n][-1]) for n in others))
    corners = [dict(zip(others, corner, strict=True)) for corner in ends]
    labels = []
    for value in labelled(f"--vary {name}", values):
        worths = {_worth(file, key, _changes({**corner, name: value})) for corner in corners}
        if len(worths) > 1:
            return values
        labels.append(float(f"{worths.pop():.12g}"))
    return dict(zip(labelled(f"--vary {name}", labels), values, strict=True))


def _worth(file: ScenarioFile, key: str, changes: Mapping[str, Any]) -> float:
    battery = file.changed(changes).section("battery")
    if key.startswith("battery."):
        return battery_value(battery, key.removeprefix("battery."), _KEYS[key])
    return read_voltages(battery).convert(key, changes[key], _KEYS[key])


def _values(field: str, text: str, key: str) -> list[Any]:
    items, kind = [item.strip() for item in text.split(",")], _KEYS[key]
    if isinstance(kind, tuple):
        return [checks.choice(field, item.lower(), kind) for item in items]
    ends = [end for item in items for end in item.split(":")[:2]]
    numbers = [_number(field, end, key)[0] for end in ends]
    bare = [n for n, end in zip(numbers, ends, strict=True) if _BARE.fullmatch(end.strip())]
    # In "1,2,5 kJ" the first two would be joules, which is never what was meant.
    if kind != "dB" and len(bare) < len(ends) and any(0 < number < np.inf for number in bare):
        raise InputError(f"{field} is {text!r}; give every value its unit, or none.")
    values = [value for item in items for value in _expand(field, item, key)]
    if kind is not int:
        return values
    for value in values:
        if not value.is_integer():
            raise InputError(f"{field} is {text!r}, which has {value:g}; give whole numbers.")
    return [int(value) for value in values]


def _number(field: str, text: str, key: str) -> tuple[float, str]:
    """Return a value in SI units and "", or as it is written if it is in one of `_RELATIVE`."""
    text = text.strip()
    if any(units.measures(text, unit) for unit in _RELATIVE.get(key, ())):
        return units.split(field, text)
    if key == "battery.leakage":
        return leakage_rate(field, text, np.inf, Voltages()), ""
    if key == "path_gain":
        return power_ratio(field, text), ""
    return units.quantity(field, text, "" if _KEYS[key] is int else _KEYS[key]), ""


def _expand(field: str, item: str, key: str) -> list[Any]:
    """Return one value, or the values of FIRST:LAST:COUNT, spaced by ratio if it ends in :log."""
    if ":" not in item:
        number, unit = _number(field, item, key)
        return [f"{number:.15g} {unit}" if unit else number]
    found = re.fullmatch(r"([^:]+):([^:]+): *([0-9]{1,9}) *(: *log)?", item)
    if not found or not 2 <= int(found[3]) <= MOST_POINTS:
        raise InputError(
            f"{field} is {item!r}; write a range as FIRST:LAST:COUNT or FIRST:LAST:COUNT:log, "
            f"with a count from 2 to {MOST_POINTS:,}."
        )
    (first, unit), (last, last_unit) = (_number(field, found[i], key) for i in (1, 2))
    if first and last and bool(unit) != bool(last_unit):
        raise InputError(f"{field} is {item!r}; give both ends in units of one kind.")
    if unit and last_unit:
        last = units.convert(field, last, last_unit, unit, shown=item)
    unit = unit or last_unit
    first, last = checks.real(field, first), checks.real(field, last)
    if found[4] and min(first, last) <= 0:
        raise InputError(f"{field} is {item!r}; a log range needs both ends above 0.")
    # Equal steps in dBm are equal ratios in W.
    levels = _KEYS[key] != "dB" and all("db" in found[i].lower() for i in (1, 2))
    space = np.geomspace if found[4] or (levels and min(first, last) > 0) else np.linspace
    values = [f"{value:.12g}" for value in space(first, last, int(found[3]))]
    return [f"{value} {unit}" if unit else float(value) for value in values]
