"""Save a solution with its link and harvest, and load whatever lcopt has saved."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from lcopt.errors import InputError
from lcopt.files import records
from lcopt.files.atomic import PathLike
from lcopt.files.container import Container, read_container, write_container
from lcopt.kernels.instance import Instance
from lcopt.results.solution import Attempt, Solution
from lcopt.system.checks import Array
from lcopt.system.schedule import Schedule

#: The newest version. A file gets the oldest that holds its link and its harvest.
FORMAT = 2

_NUMBERS = ("bits", "objective", "upper_bound", "gap", "tolerance")
_SCHEDULE = ("duration", "charge", "discharge", "layer_power", "level")


def load(path: PathLike) -> Any:
    """Return the `Solution`, or the stationary policy, that `save` wrote to `path`.

    The file holds only numbers and text, so loading it runs no code. A solution comes back with
    the figures that were saved, and with its ready-made rules and objective, so `verify` can
    prove it again. A function of your own is not saved; its stand-in raises an error if used.

    Raises:
        InputError: The file is missing, cut short, damaged, or from a newer lcopt.

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel([1.0], [1.0]), bandwidth=1.0, noise_density=1.0)
        >>> lcopt.solve(link, [6.0, 0.0]).save("node.lcopt")
        >>> round(lcopt.load("node.lcopt").bits, 3)
        4.0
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
    """Write `solution`, whole or not at all. Of a user's own rule, only the dual is kept."""
    arrays = {"prices": solution.prices}
    arrays |= {name: getattr(solution.schedule, name) for name in _SCHEDULE}
    header = {
        "link": records.link_to_record(solution.link, arrays),
        "harvest": records.harvest_to_record(solution.harvest, arrays),
        **{name: _number(getattr(solution, name)) for name in (*_NUMBERS, "rule_cost")},
        "method": solution.method,
        "reason": solution.reason,
        "attempts": [
            {key: _number(value) for key, value in dataclasses.asdict(attempt).items()}
            for attempt in solution.attempts
        ],
        "duals": {name: _pack(dual, arrays) for name, dual in solution.duals.items()},
    }
    # A reader of version 1 that skips this entry misreads nothing, so it needs no new version.
    if problem := _problem_to_record(solution, arrays):
        header["problem"] = problem
    version = records.version_for(solution.link, solution.harvest)
    write_container(path, "solution", version, header, arrays)


def _problem_to_record(solution: Solution, arrays: dict[str, Array]) -> dict[str, Any]:
    """Return the rules, the objective and the free start, as far as the solution has any."""
    record: dict[str, Any] = {}
    if solution.constraints or solution.duals:
        record["rules"] = records.rules_to_record(solution.constraints, arrays)
    if solution.objective_function is not None:
        record["objective"] = records.ready_made_to_record(solution.objective_function, arrays)
    if solution.free_start:
        record["free_start"] = True
    return record


def _problem_from_record(header: Mapping[str, Any], arrays: Mapping[str, Array]) -> dict[str, Any]:
    """Return the fields of a `Solution` that say what was asked."""
    record = header.get("problem")
    if record is None:  # The duals and the objective's value show what an older file left out.
        record = {"rules": dict.fromkeys(header["duals"])}
        record |= {} if header["objective"] == header["bits"] else {"objective": None}
    fields: dict[str, Any] = {
        "constraints": records.rules_from_record(record.get("rules", {}), arrays),
        "free_start": record.get("free_start", False) is True,
    }
    if "objective" in record:
        fields["objective_function"] = records.objective_from_record(record["objective"], arrays)
    return fields


def _solution(container: Container) -> Solution:
    header, arrays = container.header, container.arrays
    link = records.link_from_record(header["link"], arrays)
    harvest = records.harvest_from_record(header["harvest"], arrays)
    schedule = Schedule(**{name: arrays[name] for name in _SCHEDULE})
    prices, instance = arrays["prices"], Instance.of(link, harvest)
    if not (
        schedule.duration.shape == prices.shape == (len(harvest), link.phases)
        and schedule.layer_power.shape[1] == link.channel.layers
        and instance.link == link
        and instance.source is harvest
    ):
        raise ValueError("its schedule does not fit its link and harvest")
    fields = _problem_from_record(header, arrays)
    fields |= {name: float(header[name]) for name in _NUMBERS}
    return Solution(
        link=link,
        harvest=harvest,
        schedule=schedule,
        prices=prices,
        method=header["method"],
        attempts=tuple(Attempt(**a | {"gap": float(a["gap"])}) for a in header["attempts"]),
        duals={name: _unpack(dual, arrays) for name, dual in header["duals"].items()},
        rule_cost=None if header["rule_cost"] is None else float(header["rule_cost"]),
        reason=header["reason"],
        **fields,
    )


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
