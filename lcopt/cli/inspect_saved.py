"""What `lcopt inspect` says of lcopt's own files: a solution, a policy or the store of a sweep."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lcopt.cli.output import with_prefix
from lcopt.errors import InputError

#: A summary: its lines as (label, text), and the same for JSON.
Summary = tuple[list[tuple[str, str]], dict[str, Any]]


def kind_of(path: str) -> str | None:
    """Return "saved" for a solution or a policy, "sweep" for a store, or None for other files."""
    try:
        source = Path(path).expanduser()
        if not source.is_file():  # A pipe can be read only once.
            return None
        with source.open("rb") as stream:
            head = stream.readline(1000)
            stream.seek(0)
            first = stream.read(40)
    except (OSError, ValueError, RuntimeError):
        return None  # The reader of harvests says what is wrong.
    if first.startswith(b"PK") and first[30:] == b"lcopt.json":
        return "saved"
    return "sweep" if _entry(head).get("kind") == "lcopt sweep" else None


def summarise_saved(saved: Any) -> Summary:
    """Return the summary of what `lcopt.load` gave."""
    from lcopt.cli.summary import solution_fields, solution_record
    from lcopt.results.solution import Solution

    if isinstance(saved, Solution):
        fields = [("File", "a saved solution, with the figures as they were saved")]
        return [*fields, *solution_fields(saved)], {"kind": "solution"} | solution_record(saved)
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


def summarise_store(path: str) -> Summary:
    """Return how far a sweep has come, what it varies, and its best point so far."""
    from lcopt.sweeps.store import FORMAT

    lines = _entries(path)
    header = next(lines, {})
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


def _entries(path: str) -> Iterator[dict[str, Any]]:
    with Path(path).expanduser().open("rb") as lines:
        yield from map(_entry, lines)


def _entry(line: bytes) -> dict[str, Any]:
    try:
        entry = json.loads(line, parse_constant=str)
    except (ValueError, RecursionError):
        return {}
    return entry if isinstance(entry, dict) else {}


def _text(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else repr(value)


def _some(values: list[str]) -> str:
    if len(values) > 8:
        return f"{', '.join(values[:4])}, ..., {values[-1]} ({len(values):,} in all)"
    return ", ".join(values)
