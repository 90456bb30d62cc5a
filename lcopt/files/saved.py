"""Save and load a solution with its link and harvest, or a stationary policy with its law.

The file is a zip of one JSON header and some numpy arrays, which `numpy.load` opens too. Nothing
in it is code, and the zip's checksums reveal any damage.
"""

import dataclasses
import io
import json
import math
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lcopt import __version__
from lcopt.errors import InputError
from lcopt.files import records
from lcopt.files.records import Arrays, strict_number
from lcopt.kernels.instance import Instance
from lcopt.online.laws import (
    HarvestDistribution,
    HarvestModel,
    MarkovHarvest,
    RandomPackets,
    outline,
)
from lcopt.online.node import MISSED_PRICE, shortfall_prices, stationary_node
from lcopt.online.optimal import Stationary, restored, worth_table
from lcopt.results.solution import Attempt, Solution
from lcopt.system import checks
from lcopt.system.schedule import Schedule
from lcopt.write import PathLike, replacing

Record = Mapping[str, Any]

_HEADER = "lcopt.json"
#: What zipfile, json and numpy raise on damaged content.
_DAMAGE = (zlib.error, EOFError, OSError, KeyError, RuntimeError, TypeError, ValueError)

#: The newest version of a solution. A file gets the oldest that holds what it has.
SOLUTION_FORMAT = 3

_NUMBERS = ("bits", "objective", "upper_bound", "gap", "tolerance")
_SCHEDULE = ("duration", "charge", "discharge", "layer_power", "level")

#: Format 2 adds rules, packets, the prices of a shortfall and a link's newer fields. Format 3 adds
#: the time zone of the law. A policy is written in the oldest format that holds it.
POLICY_FORMAT = 3


def _write(path: PathLike, kind: str, version: int, header: Record, arrays: Arrays) -> None:
    """Write `header`, which must be strict JSON, and numeric `arrays`, whole or not at all."""
    front = {"kind": kind, "format": version, "written_by": f"lcopt {__version__}", kind: header}
    text = json.dumps(front, indent=1, allow_nan=False)
    with (
        replacing(path) as scratch,
        zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_HEADER, text)
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(values), (1, 0), allow_pickle=False)


def _read(source: Path) -> tuple[str, int, Record, Arrays]:
    """Return the kind, version, header and arrays that `_write` wrote, or refuse the file."""
    try:
        file = source.open("rb")
    except OSError as error:
        raise InputError(f"Cannot read {source}: {error.strerror}. Check the path.") from None
    with file:
        if not b"PK".startswith(file.read(2)):
            raise _foreign(source)
        try:
            with zipfile.ZipFile(file) as archive:
                return _unpack(source, archive)
        except InputError:
            raise
        except (zipfile.BadZipFile, *_DAMAGE) as error:
            cut = isinstance(error, zipfile.BadZipFile) and "not a zip" in str(error)
            raise _damaged(source, "its end is missing" if cut else error) from None


def _unpack(source: Path, archive: zipfile.ZipFile) -> tuple[str, int, Record, Arrays]:
    import psutil

    if _HEADER not in archive.namelist():
        raise _foreign(source)
    size = sum(member.file_size for member in archive.infolist())
    if size > psutil.virtual_memory().total:
        raise InputError(f"{source} unpacks to {size / 1e9:.3g} GB, more than this machine has.")
    front = json.loads(archive.read(_HEADER))
    kind, version = front["kind"], front["format"]
    if not isinstance(kind, str) or type(version) is not int or version < 1:
        raise ValueError("its kind or version is unreadable")
    arrays = {
        name.removesuffix(".npy"): _array(archive.read(name))
        for name in archive.namelist()
        if name.endswith(".npy")
    }
    return kind, version, front.get(kind, {}), arrays


def _array(data: bytes) -> NDArray[Any]:
    """Return the array in `data`, without trusting the size that its header claims."""
    stream = io.BytesIO(data)
    np.lib.format.read_magic(stream)
    shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind not in "biuf":
        raise ValueError("an array holds something other than numbers")
    flat = np.frombuffer(data, dtype, math.prod(shape), stream.tell())
    values = flat.reshape(shape, order="F" if fortran else "C").copy()
    values.flags.writeable = False
    return values


def _damaged(source: Path, cause: object) -> InputError:
    return InputError(
        f"{source} is cut short or damaged ({str(cause).rstrip('.')}); copy or save it again."
    )


def _foreign(source: Path) -> InputError:
    return InputError(
        f"{source} is not a file that lcopt saved. Give one from save(); "
        "a scenario opens with read_scenario, and a trace with read_harvest."
    )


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
    source = Path(path).expanduser()
    kind, version, header, arrays = _read(source)
    kinds = {"solution": (SOLUTION_FORMAT, _solution), "policy": (POLICY_FORMAT, _policy)}
    if kind not in kinds:
        raise InputError(f"{source} holds a {kind!r}, which this lcopt does not know; upgrade it.")
    newest, rebuild = kinds[kind]
    if version > newest:
        raise InputError(
            f"{source} holds a {kind} in format {version}, newer than this lcopt's {newest}; "
            "upgrade lcopt to open it."
        )
    try:
        return rebuild(header, arrays)
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise _damaged(source, cause) from None


def save_solution(solution: Solution, path: PathLike) -> None:
    """Write `solution`, whole or not at all. Of a user's own rule, only the dual is kept."""
    arrays = {"prices": solution.prices}
    arrays |= {name: getattr(solution.schedule, name) for name in _SCHEDULE}
    header = {
        "link": records.link_to_record(solution.link, arrays),
        "harvest": records.harvest_to_record(solution.harvest, arrays),
        **{name: strict_number(getattr(solution, name)) for name in (*_NUMBERS, "rule_cost")},
        "method": solution.method,
        "reason": solution.reason,
        "attempts": [
            {key: strict_number(value) for key, value in dataclasses.asdict(attempt).items()}
            for attempt in solution.attempts
        ],
        "duals": {name: _pack_dual(dual, arrays) for name, dual in solution.duals.items()},
    }
    # A reader of version 1 that skips this entry misreads nothing, so it needs no new version.
    if problem := _problem_to_record(solution, arrays):
        header["problem"] = problem
    version = records.version_for(solution.link, solution.harvest)
    if any("count" in rule["arguments"] for rule in problem.get("rules", {}).values() if rule):
        version = 3
    _write(path, "solution", version, header, arrays)


def _problem_to_record(solution: Solution, arrays: Arrays) -> dict[str, Any]:
    """Return the rules, the objective and the free start, as far as the solution has any."""
    record: dict[str, Any] = {}
    if solution.constraints or solution.duals:
        record["rules"] = records.rules_to_record(solution.constraints, arrays)
    if solution.objective_function is not None:
        record["objective"] = records.ready_made_to_record(solution.objective_function, arrays)
    if solution.free_start:
        record["free_start"] = True
    return record


def _problem_from_record(header: Record, arrays: Arrays) -> dict[str, Any]:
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


def _solution(header: Record, arrays: Arrays) -> Solution:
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
        duals={name: _unpack_dual(dual, arrays) for name, dual in header["duals"].items()},
        rule_cost=None if header["rule_cost"] is None else float(header["rule_cost"]),
        reason=header["reason"],
        **fields,
    )


def _pack_dual(dual: Any, arrays: Arrays) -> Any:
    """Return a dual, or a list of them, as plain data. Its arrays are added to `arrays`."""
    if isinstance(dual, list | tuple):
        return [_pack_dual(item, arrays) for item in dual]
    if not isinstance(dual, np.ndarray):
        return strict_number(dual)
    name = f"dual{len(arrays)}"
    arrays[name] = dual
    return {"array": name}


def _unpack_dual(dual: Any, arrays: Arrays) -> Any:
    if isinstance(dual, list):
        return [_unpack_dual(item, arrays) for item in dual]
    if isinstance(dual, dict):
        return arrays[dual["array"]]
    return None if dual is None else float(dual)


def save_policy(policy: Stationary, path: PathLike) -> None:
    """Write `policy`, whole or not at all."""
    law, (levels, worth) = outline(policy.law), worth_table(policy)
    start, utc_offset = law.clock or (None, None)
    inner = policy.law.law if isinstance(policy.law, RandomPackets) else policy.law
    model = "markov" if isinstance(inner, MarkovHarvest) else "independent"
    header: dict[str, Any] = {
        "link": records.link_to_record(policy.link),
        "law": {"model": model, "step": law.step, "start": start},
        "average_rate": policy.average_rate,
    }
    arrays = {"harvest": law.values, "transitions": law.transitions}
    arrays |= {"levels": levels, "worth": worth}
    version = 2 if policy.constraints or law.packets else records.version_for(policy.link)
    if utc_offset is not None:
        version, header["law"]["utc_offset"] = 3, utc_offset
    if version > 1:
        header["law"]["packets"] = law.packets
        header["constraints"] = records.rules_to_record(policy.constraints)
        header["prices"] = {"unserved": policy.unserved_price, "missed": policy.missed_price}
    _write(path, "policy", version, header, arrays)


def _policy(header: Record, arrays: Arrays) -> Stationary:
    """Return the policy that `save_policy` wrote. It decides exactly as the original did."""
    law = _law(header["law"], arrays)
    if checks.flag("packets", header["law"].get("packets", False)):
        law = RandomPackets(law)
    rules = records.rules_from_record(header.get("constraints", {}))
    node = stationary_node(records.link_from_record(header["link"]), law, rules, "Stationary")
    stated = header.get("prices", {"unserved": None, "missed": MISSED_PRICE})
    prices = shortfall_prices(node, stated["unserved"], stated["missed"])
    knots = checks.vector("levels", arrays["levels"], "J")
    values = checks.array("worth", arrays["worth"], 3)
    rate = checks.number("average_rate", header["average_rate"], "bit/s")
    return restored(node, law, prices, knots, values, rate)


def _law(record: Record, arrays: Arrays) -> HarvestModel:
    power, moves = arrays["harvest"], arrays["transitions"]
    if checks.choice("model", record["model"], ("independent", "markov")) == "markov":
        clock = {"start": record["start"], "utc_offset": record.get("utc_offset")}
        return MarkovHarvest(power, moves, step=record["step"], **clock)
    return HarvestDistribution(power.ravel(), moves.ravel())
