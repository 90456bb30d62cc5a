"""Save a solution with its link and harvest, and load whatever lcopt has saved."""

import dataclasses
import math
from collections.abc import Mapping
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from lcopt.errors import InputError
from lcopt.files.atomic import PathLike
from lcopt.files.container import Container, read_container, write_container
from lcopt.files.records import link_from_record, link_to_record
from lcopt.results.solution import Attempt, Solution
from lcopt.system.checks import Array
from lcopt.system.harvest import Trace
from lcopt.system.schedule import Schedule

FORMAT = 1

_NUMBERS = ("bits", "objective", "upper_bound", "gap", "tolerance")
_SCHEDULE = ("duration", "charge", "discharge", "layer_power", "level")


def load(path: PathLike) -> Any:
    """Return the `Solution`, or the stationary policy, that `save` wrote to `path`.

    The file holds only numbers and text, so loading it runs no code. A solution comes back with
    the figures that were saved; `verify(s.link, s.harvest, s.schedule, s.prices)` checks them.

    Raises:
        InputError: The file is missing, cut short, damaged, or from a newer lcopt.
    """
    container = read_container(path)
    if container.kind == "solution":
        with container.reading(FORMAT):
            return _solution(container)
    if container.kind == "policy":
        from lcopt.files.policy import policy_from_container

        return policy_from_container(container)
    raise InputError(
        f"{container.path} holds a {container.kind!r}, which this lcopt does not know; upgrade it."
    )


def save_solution(solution: Solution, path: PathLike) -> None:
    """Write `solution`, whole or not at all. Its rules are code, so only their duals are kept."""
    trace = solution.harvest
    arrays = {"harvest": trace.power, "prices": solution.prices}
    arrays |= {name: getattr(solution.schedule, name) for name in _SCHEDULE}
    header = {
        "link": link_to_record(solution.link),
        "harvest": {
            "step": trace.step,
            "start": trace.start and trace.start.isoformat(),
            "zone": trace.start and getattr(trace.start.tzinfo, "key", None),
            "notes": list(trace.notes),
        },
        **{name: _number(getattr(solution, name)) for name in (*_NUMBERS, "rule_cost")},
        "method": solution.method,
        "reason": solution.reason,
        "attempts": [
            {key: _number(value) for key, value in dataclasses.asdict(attempt).items()}
            for attempt in solution.attempts
        ],
        "duals": {name: _pack(dual, arrays) for name, dual in solution.duals.items()},
    }
    write_container(path, "solution", FORMAT, header, arrays)


def _solution(container: Container) -> Solution:
    header, arrays = container.header, container.arrays
    link, trace = link_from_record(header["link"]), _trace(header["harvest"], arrays["harvest"])
    schedule = Schedule(**{name: arrays[name] for name in _SCHEDULE})
    prices, frames = arrays["prices"], len(trace)
    if not (
        schedule.duration.shape == prices.shape == (frames, link.phases)
        and schedule.layer_power.shape[1] == link.channel.layers
        and link.frame_length == trace.step
    ):
        raise ValueError("its schedule does not fit its link and harvest")
    return Solution(
        link=link,
        harvest=trace,
        schedule=schedule,
        prices=prices,
        **{name: float(header[name]) for name in _NUMBERS},
        method=header["method"],
        attempts=tuple(Attempt(**a | {"gap": float(a["gap"])}) for a in header["attempts"]),
        duals={name: _unpack(dual, arrays) for name, dual in header["duals"].items()},
        rule_cost=None if header["rule_cost"] is None else float(header["rule_cost"]),
        reason=header["reason"],
    )


def _trace(record: Mapping[str, Any], power: Array) -> Trace:
    start = record["start"] and datetime.fromisoformat(record["start"])
    if record["zone"]:
        start = start.astimezone(ZoneInfo(record["zone"]))
    return Trace(power, record["step"], start, tuple(record["notes"]))


def _number(value: Any) -> Any:
    """Return `value` for strict JSON, which has no infinity: that becomes the text "inf"."""
    value = value.item() if isinstance(value, np.generic) else value
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _pack(dual: Any, arrays: dict[str, Array]) -> Any:
    """Return a dual, or a list of them, as plain data. Its arrays are added to `arrays`."""
    if isinstance(dual, list | tuple):
        return [_pack(item, arrays) for item in dual]
    if not isinstance(dual, np.ndarray):
        return _number(dual)
    name = f"dual{len(arrays)}"
    arrays[name] = dual
    return {"array": name}


def _unpack(dual: Any, arrays: Mapping[str, Array]) -> Any:
    if isinstance(dual, list):
        return [_unpack(item, arrays) for item in dual]
    if isinstance(dual, dict):
        return arrays[dual["array"]]
    return None if dual is None else float(dual)
