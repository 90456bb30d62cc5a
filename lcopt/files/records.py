"""A link, a harvest and ready-made rules as plain data that JSON can hold, and back.

Every float survives exactly. Where a function takes `arrays`, values by frame are kept in that
dict, for a container to store beside the record. Without it they are lists in the record.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from datetime import datetime
from types import ModuleType
from typing import Any, NoReturn
from zoneinfo import ZoneInfo

import numpy as np

from lcopt import objectives, rules
from lcopt.errors import InputError
from lcopt.system import checks
from lcopt.system.battery import Battery
from lcopt.system.channel import Channel
from lcopt.system.checks import Array
from lcopt.system.harvest import Trace
from lcopt.system.link import QUANTITIES, Link
from lcopt.system.losses import (
    AsymmetricResistive,
    ConstantEfficiency,
    Lossless,
    PiecewiseLinear,
    Resistive,
)
from lcopt.system.packets import Packets
from lcopt.system.per_frame import Timed
from lcopt.system.quantities import Quantity
from lcopt.system.rate import SnrGap
from lcopt.system.ready_made import ReadyMade

Arrays = dict[str, Array]
Rule = Callable[..., Any]

#: The only classes that a file can name. These names are part of the stored formats.
LOSS_MODELS: dict[str, type] = {
    "lossless": Lossless,
    "resistive": Resistive,
    "asymmetric_resistive": AsymmetricResistive,
    "constant_efficiency": ConstantEfficiency,
    "piecewise_linear": PiecewiseLinear,
}
_RATE_FUNCTIONS: dict[str, type] = {"snr_gap": SnrGap}


@dataclasses.dataclass(frozen=True)
class NotSaved:
    """Stands for a rule or an objective that a file does not hold, and refuses to be used."""

    name: str

    def __call__(self, _view: Any) -> NoReturn:
        """Say that the original is needed."""
        raise InputError(
            f"The file does not hold {self.name}, since it keeps only ready-made rules and "
            "objectives and no code. Pass the original function in its place."
        )


def stored_quantities(link: Link) -> list[Quantity]:
    """Return the fields that are stored: those of version 1, and later ones that `link` uses."""
    return [each for each in QUANTITIES if each.version == 1 or not each.is_default(link)]


def version_for(link: Link, harvest: Any = None) -> int:
    """Return the oldest version of the stored formats that can hold `link` and `harvest`."""
    unequal = np.ndim(link.frame_length) or (isinstance(harvest, Trace) and np.ndim(harvest.step))
    least = 2 if unequal or isinstance(harvest, Packets) else 1
    return max(least, *(each.version for each in stored_quantities(link)))


def link_to_record(link: Link, arrays: Arrays | None = None) -> dict[str, Any]:
    """Return `link` as plain data with only finite numbers. No limit of capacity is None.

    Raises:
        InputError: The link has a user's own loss model or rate function, which is code.
    """
    parts: dict[str, dict[str, Any]] = {"link": {}, "battery": {}}
    for each in stored_quantities(link):
        parts[each.part][each.name] = _to_record(each.of(link), arrays)
    return {
        "strategy": link.strategy,
        "timing": link.timing,
        **parts["link"],
        "channel": {
            "gains": link.channel.gains.tolist(),
            "probabilities": link.channel.probabilities.tolist(),
        },
        "battery": {
            **parts["battery"],
            "losses": _model_to_record("losses", link.battery.losses, LOSS_MODELS),
        },
        "rate_function": _model_to_record("rate_function", link.rate_function, _RATE_FUNCTIONS),
    }


def link_from_record(record: Mapping[str, Any], arrays: Arrays | None = None) -> Link:
    """Return the link that `link_to_record` described, checked like any other."""
    try:
        stored = {"link": record, "battery": record["battery"]}
        parts: dict[str, dict[str, Any]] = {"link": {}, "battery": {}}
        for each in QUANTITIES:
            if each.version == 1 or each.name in stored[each.part]:
                value = stored[each.part][each.name]
                unlimited = value is None and each.default == math.inf
                parts[each.part][each.name] = math.inf if unlimited else _from_record(value, arrays)
        losses = _model_from_record("losses", record["battery"]["losses"], LOSS_MODELS)
        return Link(
            channel=Channel(record["channel"]["gains"], record["channel"]["probabilities"]),
            battery=Battery(losses=losses, **parts["battery"]),
            strategy=record["strategy"],
            timing=record["timing"],
            rate_function=_model_from_record(
                "rate_function", record["rate_function"], _RATE_FUNCTIONS
            ),
            **parts["link"],
        )
    except (KeyError, TypeError) as error:
        raise InputError(f"The record of the link is not whole ({error!r}).") from None


def harvest_to_record(harvest: Trace | Packets, arrays: Arrays) -> dict[str, Any]:
    """Return a harvest as plain data. Its power or its packets are added to `arrays`."""
    if isinstance(harvest, Trace):
        arrays["harvest"] = harvest.power
        frames = {"step": _to_record(harvest.step, arrays)}
    else:
        arrays["packets"] = harvest.energy
        frames = {"times": _to_record(harvest.times, arrays), "end": harvest.end}
    return {**frames, **_start_to_record(harvest.start), "notes": list(harvest.notes)}


def harvest_from_record(record: Mapping[str, Any], arrays: Arrays) -> Trace | Packets:
    """Return the harvest that `harvest_to_record` described."""
    start, notes = _start_from_record(record), tuple(record["notes"])
    if "packets" in arrays:
        times = _from_record(record["times"], arrays)
        return Packets(arrays["packets"], times, record["end"], start, notes)
    return Trace(arrays["harvest"], _from_record(record["step"], arrays), start, notes)


def rules_to_record(
    constraints: Mapping[str, Rule], arrays: Arrays | None = None
) -> dict[str, Any]:
    """Return rules by name as plain data. A user's own rule is code, and becomes None."""
    return {name: ready_made_to_record(rule, arrays) for name, rule in constraints.items()}


def rules_from_record(record: Mapping[str, Any], arrays: Arrays | None = None) -> dict[str, Rule]:
    """Return the rules that `rules_to_record` described, with `NotSaved` for a user's own."""
    return {
        name: _ready_made(rules, entry, arrays) if entry else NotSaved(f"the rule {name!r}")
        for name, entry in record.items()
    }


def ready_made_to_record(function: Rule, arrays: Arrays | None = None) -> dict[str, Any] | None:
    """Return a ready-made rule or objective as plain data, and any other function as None."""
    if not isinstance(function, ReadyMade):
        return None
    arguments = {name: _to_record(value, arrays) for name, value in function.arguments.items()}
    return {"kind": function.kind, "arguments": arguments}


def objective_from_record(record: Mapping[str, Any] | None, arrays: Arrays | None = None) -> Rule:
    """Return the objective that `ready_made_to_record` described, or `NotSaved` for None."""
    return _ready_made(objectives, record, arrays) if record else NotSaved("the objective")


def _ready_made(module: ModuleType, record: Mapping[str, Any], arrays: Arrays | None) -> Rule:
    factory = getattr(module, checks.choice("kind", record["kind"], module.__all__))
    made: Rule = factory(**{k: _from_record(v, arrays) for k, v in record["arguments"].items()})
    return made


def strict_number(value: Any) -> Any:
    """Return `value` for strict JSON, in which infinity and NaN become "inf" and "nan"."""
    value = value.item() if isinstance(value, np.generic) else value
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _to_record(value: Any, arrays: Arrays | None) -> Any:
    """Return a number, an array or a `Timed` as plain data. Infinity becomes None."""
    if isinstance(value, Timed):
        series = {name: _to_record(getattr(value, name), arrays) for name in ("values", "edges")}
        return series | _start_to_record(value.start)
    if not isinstance(value, np.ndarray):
        return None if value == math.inf else value
    if arrays is None:
        return value.tolist()
    name = f"by_frame{len(arrays)}"
    arrays[name] = value
    return {"array": name}


def _from_record(value: Any, arrays: Arrays | None) -> Any:
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return (arrays or {})[value["array"]]
    values = checks.array("values", _from_record(value["values"], arrays), 1)
    edges = checks.array("edges", _from_record(value["edges"], arrays), 1)
    if edges.size != values.size + 1 or (np.diff(edges) <= 0).any():
        raise InputError("The times of a stored series do not fit its values.")
    return Timed(values, edges, _start_from_record(value))


def _start_to_record(start: datetime | None) -> dict[str, Any]:
    zone = getattr(start.tzinfo, "key", None) if start else None
    return {"start": start and start.isoformat(), "zone": zone}


def _start_from_record(record: Mapping[str, Any]) -> datetime | None:
    if not record["start"]:
        return None
    start = datetime.fromisoformat(record["start"])
    return start.astimezone(ZoneInfo(record["zone"])) if record["zone"] else start


def _model_to_record(field: str, model: Any, known: Mapping[str, type]) -> dict[str, Any]:
    names = {kind: name for name, kind in known.items()}
    if type(model) in names:
        return {"model": names[type(model)], **dataclasses.asdict(model)}
    raise InputError(
        f"{field} is a {type(model).__name__}, a class of your own, and lcopt's files hold no "
        f"code. Use one of {', '.join(kind.__name__ for kind in known.values())}, or keep the "
        "numbers with to_frame()."
    )


def _model_from_record(field: str, record: Mapping[str, Any], known: Mapping[str, type]) -> Any:
    kind = known[checks.choice(field, record["model"], known)]
    return kind(**{key: value for key, value in record.items() if key != "model"})
