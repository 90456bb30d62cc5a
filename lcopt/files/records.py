"""A link as plain data that JSON can hold, and back. Every float survives exactly."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from lcopt.errors import InputError
from lcopt.system import checks
from lcopt.system.battery import Battery
from lcopt.system.channel import Channel
from lcopt.system.link import Link
from lcopt.system.losses import (
    AsymmetricResistive,
    ConstantEfficiency,
    Lossless,
    PiecewiseLinear,
    Resistive,
)
from lcopt.system.rate import SnrGap

#: The only classes that a file can name. These names are part of the stored formats.
LOSS_MODELS: dict[str, type] = {
    "lossless": Lossless,
    "resistive": Resistive,
    "asymmetric_resistive": AsymmetricResistive,
    "constant_efficiency": ConstantEfficiency,
    "piecewise_linear": PiecewiseLinear,
}
_RATE_FUNCTIONS: dict[str, type] = {"snr_gap": SnrGap}
_PLAIN = ("strategy", "timing", "circuit_power", "frame_length", "bandwidth", "noise_density")


def link_to_record(link: Link) -> dict[str, Any]:
    """Return `link` as dicts, lists, strings and finite numbers. No limit of capacity is None.

    Raises:
        InputError: The link has a user's own loss model or rate function, which is code.
    """
    battery = link.battery
    return {
        **{name: getattr(link, name) for name in _PLAIN},
        "channel": {
            "gains": link.channel.gains.tolist(),
            "probabilities": link.channel.probabilities.tolist(),
        },
        "battery": {
            "capacity": None if math.isinf(battery.capacity) else battery.capacity,
            "initial": battery.initial,
            "losses": _model_to_record("losses", battery.losses, LOSS_MODELS),
        },
        "rate_function": _model_to_record("rate_function", link.rate_function, _RATE_FUNCTIONS),
    }


def link_from_record(record: Mapping[str, Any]) -> Link:
    """Return the link that `link_to_record` described, checked like any other."""
    try:
        battery, capacity = record["battery"], record["battery"]["capacity"]
        return Link(
            channel=Channel(record["channel"]["gains"], record["channel"]["probabilities"]),
            battery=Battery(
                capacity=math.inf if capacity is None else capacity,
                initial=battery["initial"],
                losses=_model_from_record("losses", battery["losses"], LOSS_MODELS),
            ),
            rate_function=_model_from_record(
                "rate_function", record["rate_function"], _RATE_FUNCTIONS
            ),
            **{name: record[name] for name in _PLAIN},
        )
    except (KeyError, TypeError) as error:
        raise InputError(f"The record of the link is not whole ({error!r}).") from None


def _model_to_record(field: str, model: Any, known: Mapping[str, type]) -> dict[str, Any]:
    for name, kind in known.items():
        if type(model) is kind:
            values = {f.name: getattr(model, f.name) for f in dataclasses.fields(kind)}
            return {"model": name, **{key: _lists(value) for key, value in values.items()}}
    raise InputError(
        f"{field} is a {type(model).__name__}, a class of your own, and lcopt's files hold no "
        f"code. Use one of {', '.join(kind.__name__ for kind in known.values())}, or keep the "
        "numbers with to_frame()."
    )


def _model_from_record(field: str, record: Mapping[str, Any], known: Mapping[str, type]) -> Any:
    kind = known[checks.choice(field, record["model"], known)]
    return kind(**{key: value for key, value in record.items() if key != "model"})


def _lists(value: Any) -> Any:
    return [_lists(item) for item in value] if isinstance(value, tuple) else value
