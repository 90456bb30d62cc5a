"""`lcopt inspect`: show how a harvest file is read, or what one of lcopt's own files holds."""

import argparse
import math
from pathlib import Path
from typing import Any

import numpy as np

from lcopt.cli import flags
from lcopt.cli.output import report, solution_fields, solution_record, with_prefix
from lcopt.errors import InputError
from lcopt.files.saved import load
from lcopt.results.solution import Solution
from lcopt.sweeps.store import FORMAT, KIND, parse_line
from lcopt.system.checks import Array
from lcopt.system.harvest import rebin
from lcopt.times.timeline import span

#: A summary: its lines as (label, text), and the same for JSON.
_Summary = tuple[list[tuple[str, str]], dict[str, Any]]


def add_inspect(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments of `lcopt inspect`."""
    parser.add_argument("file", help="a logger's file, a weather file, or one that lcopt saved")
    parser.add_argument(
        "--plot", metavar="FILE", help="draw the trace or the solution into a PNG, PDF or SVG file"
    )
    parser.add_argument("--json", action="store_true", help="print only JSON, in SI units")
    flags.add_picture(parser)
    flags.add_harvest(parser)


def run_inspect(args: argparse.Namespace) -> int:
    """Read the file, and report on it."""
    picture, reading = flags.picture_keywords(args, [args.file]), flags.harvest_keywords(args)
    if (kind := _kind_of(args.file)) is None:
        _report_harvest(args, picture, reading)
    elif reading:
        given = ", ".join(f"--{name.replace('_', '-')}" for name in reading)
        raise InputError(f"{args.file} was saved by lcopt, and is no harvest; leave out {given}.")
    else:
        _report_saved(args, picture, kind)
    if args.plot and not args.json:
        print(f"Wrote {args.plot}")
    return 0


def _report_saved(args: argparse.Namespace, picture: dict[str, Any], kind: str) -> None:
    saved: Any = load(args.file) if kind == "saved" else None
    fields, record = _summarise_store(args.file) if saved is None else _summarise_saved(saved)
    if args.plot and record["kind"] != "solution":
        raise InputError(f"{args.file} holds a {record['kind']}, which --plot does not draw.")
    if args.plot:
        saved.plot(args.plot, **picture)
    report(args.json, record, fields)


def _report_harvest(
    args: argparse.Namespace, picture: dict[str, Any], reading: dict[str, Any]
) -> None:
    from lcopt.readers.series import read_harvest

    trace = read_harvest(args.file, **reading)
    if args.plot:
        trace.plot(args.plot, **picture)
    duration, mean, peak = len(trace) * trace.step, trace.power.mean(), trace.power.max()
    record = {
        "steps": len(trace),
        "step": trace.step,
        "start": trace.start,
        "duration": duration,
        "energy": trace.energy,
        "mean_power": mean,
        "peak_power": peak,
        "notes": trace.notes,
    }
    fields = [
        ("Steps", f"{len(trace):,} of {span(trace.step)}, {span(duration)} in all"),
        ("Start", str(trace.start or "not given")),
        ("Energy", f"{with_prefix(trace.energy, 'J', 7)} ({trace.energy / 3600:.7g} Wh)"),
        ("Power", f"mean {with_prefix(mean, 'W')}, peak {with_prefix(peak, 'W')}"),
    ]
    report(args.json, record, fields)
    if args.json:
        return
    print("", *(f"- {note}" for note in trace.notes), "", sep="\n")
    top, rows = _text_chart(trace.power)
    print(f"Mean power over time, from 0 to {with_prefix(top, 'W')}:", *rows, sep="\n")


def _kind_of(path: str) -> str | None:
    """Return "saved" for a solution or a policy, "sweep" for a store, or None for other files."""
    try:
        source = Path(path).expanduser()
        if not source.is_file():  # A pipe can be read only once.
            return None
        with source.open("rb") as stream:
            head = stream.read(1000)
    except (OSError, ValueError, RuntimeError):
        return None  # The reader of harvests says what is wrong.
    if head.startswith(b"PK") and head[30:40] == b"lcopt.json":
        return "saved"
    return "sweep" if parse_line(head.partition(b"\n")[0]).get("kind") == KIND else None


def _summarise_saved(saved: Any) -> _Summary:
    """Return the summary of what `lcopt.load` gave."""
    if isinstance(saved, Solution):
        record = {"kind": "solution"} | solution_record(saved)
        fields = [("File", "a saved solution, with the figures as they were saved")]
        return [*fields, *solution_fields(saved, record)], record
    link, capacity = saved.link, saved.link.battery.capacity
    record = {
        "kind": "policy",
        "strategy": link.strategy,
        "timing": link.timing,
        "layers": link.channel.layers,
        "frame_length": link.frame_length,
        "capacity": capacity,
        "law": repr(saved.law),
        "average_rate": saved.average_rate,
    }
    fields = [
        ("File", "a saved stationary policy"),
        ("Link", f"{link.strategy.upper()}, {link.timing}, {link.channel.layers:,} layers"),
        ("Frame", f"{link.frame_length:g} s"),
        ("Battery", "unlimited" if math.isinf(capacity) else with_prefix(capacity, "J")),
        ("Harvest law", repr(saved.law)),
        ("Average rate", with_prefix(saved.average_rate, "bit/s", 6)),
    ]
    return fields, record


def _summarise_store(path: str) -> _Summary:
    """Return how far a sweep has come, what it varies, and its best point so far."""
    with Path(path).expanduser().open("rb") as stream:
        header, *lines = map(parse_line, stream)
    points, version = header.get("points"), header.get("format")
    if type(points) is not int or type(version) is not int:
        raise InputError(f"{path} is the store of a sweep, but its first line is damaged.")
    if version > FORMAT:
        raise InputError(
            f"{path} is a store in format {version}, newer than this lcopt's {FORMAT}; upgrade "
            "lcopt to open it."
        )
    done = {
        entry["point"]: entry
        for entry in lines
        if type(entry.get("point")) is int
        and 0 <= entry["point"] < points
        and all(isinstance(entry.get(key), dict) for key in ("at", "result"))
    }
    entries = [done[point] for point in sorted(done)]
    axes: dict[str, dict[str, Any]] = {}
    for name, value in (label for entry in entries for label in entry["at"].items()):
        axes.setdefault(name, {})[_text(value)] = value
    infeasible = sum(entry["result"].get("infeasible") is True for entry in entries)
    failed = sum(bool(entry["result"].get("error")) for entry in entries) - infeasible
    certified = sum(entry["result"].get("certified") is True for entry in entries)
    rated = [entry for entry in entries if isinstance(entry["result"].get("average_rate"), float)]
    best = max(rated, key=lambda entry: entry["result"]["average_rate"], default=None)
    counts = {"certified": certified, "failed": failed, "infeasible": infeasible}
    counted = ", ".join(f"{count:,} {name}" for name, count in counts.items())
    fields = [
        ("File", "the store of a sweep"),
        ("Points", f"{len(done):,} of {points:,} done, {counted}"),
        *((f"Values of {name}", _some(list(values))) for name, values in axes.items()),
    ]
    if best:
        at = ", ".join(f"{name} {_text(value)}" for name, value in best["at"].items())
        rate = with_prefix(best["result"]["average_rate"], "bit/s", 6)
        fields.append(("Highest rate", f"{rate} at {at}"))
    record = {"kind": "sweep", "points": points, "done": len(done)} | counts
    values = {name: list(values.values()) for name, values in axes.items()}
    return fields, record | {"values": values, "best": best}


def _text(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else repr(value)


def _some(values: list[str]) -> str:
    if len(values) > 8:
        return f"{', '.join(values[:4])}, ..., {values[-1]} ({len(values):,} in all)"
    return ", ".join(values)


def _text_chart(values: Array, width: int = 72, height: int = 6) -> tuple[float, list[str]]:
    """Return the top of the scale and the lines of a bar chart of values that are not negative."""
    means = rebin(np.arange(values.size + 1.0), values, values.size / width)[:width]
    top = float(means.max())
    halves = np.rint(2 * height * means / (top or 1.0))
    rows = [
        "|" + "".join(" .#"[int(np.clip(bar - 2 * level, 0, 2))] for bar in halves).rstrip()
        for level in reversed(range(height))
    ]
    return top, [*rows, "+" + "-" * width]
