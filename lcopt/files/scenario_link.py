"""The link that a scenario describes: the top of the file, [channel] and [battery]."""

import dataclasses
import math
from typing import Any

from lcopt.errors import InputError
from lcopt.files import units
from lcopt.files.records import LOSS_MODELS, link_to_record
from lcopt.files.scenario_sources import Sources
from lcopt.files.sections import Section
from lcopt.system.battery import Battery
from lcopt.system.channel import Channel
from lcopt.system.link import STRATEGIES, TIMINGS, Link
from lcopt.system.losses import Losses
from lcopt.system.rate import SnrGap

LINK_UNITS = {"frame_length": "s", "circuit_power": "W", "bandwidth": "Hz", "noise_density": "W/Hz"}
LINK_KEYS = ("strategy", "timing", *LINK_UNITS, "snr_gap")

#: For each loss model, its keys in [battery] and their units, in the order of its class's fields.
LOSS_KEYS: dict[str, dict[str, str]] = {
    "lossless": {},
    "resistive": {"resistance": "ohm", "voltage": "V"},
    "asymmetric_resistive": {
        "charge_resistance": "ohm",
        "discharge_resistance": "ohm",
        "voltage": "V",
    },
    "constant_efficiency": {"charge_efficiency": "", "discharge_efficiency": ""},
    "piecewise_linear": {"charge_curve": "W", "discharge_curve": "W"},
}
#: Each is a constructor of `Channel`, with the parameter that is its own.
_DISTRIBUTIONS = {"gamma": ["shape"], "rayleigh": [], "nakagami": ["m"], "rician": ["k_factor"]}
_BINS = {"states": None, "truncation": "", "edge": None}


def read_link(top: Section, sources: Sources) -> Link:
    """Return the scenario's link. `sources` reads its channel if that is in a file."""
    if "channel" not in top:
        raise InputError('[channel] is missing; add it, with distribution = "rayleigh" and states.')
    # The radio comes first, since a measured SNR becomes a gain through its noise power.
    radio = Link(
        channel=Channel([1.0], [1.0]),
        battery=_battery(top.section("battery")),
        strategy=top.word("strategy", STRATEGIES, "lsc"),
        timing=top.word("timing", TIMINGS, "sequential"),
        rate_function=SnrGap(top.read({"snr_gap": "dB"}).get("snr_gap", 0.0)),
        **top.read(LINK_UNITS),
    )
    section = top.section("channel")
    channel = sources.channel(section, radio) if "file" in section else _channel(section)
    if "path_loss" in section:
        loss = section.read({"path_loss": "dB"})["path_loss"]
        if 0 < loss < 1e-3:
            raise InputError(
                f"channel.path_loss is {loss:g} dB, which looks like a linear gain; write that "
                f'as "{-10 * math.log10(loss):.4g} dB".'
            )
        with section.blamed():
            channel = channel.with_path_loss(loss)
    return dataclasses.replace(radio, channel=channel)


def link_entries(link: Link) -> dict[str, Any]:
    """Return the TOML entries from which `read_link` builds exactly `link`."""
    record = link_to_record(link)
    battery, gap = record["battery"], record.pop("rate_function")["decibels"]
    model, *values = battery["losses"].values()
    record["battery"] = {
        "capacity": link.battery.capacity,
        "initial": battery["initial"],
        "losses": model,
        **dict(zip(LOSS_KEYS[model], values, strict=True)),
    }
    record["snr_gap"] = gap or None
    return {key: value for key, value in record.items() if value is not None}


def _channel(section: Section) -> Channel:
    if "distribution" in section:
        name = section.word("distribution", _DISTRIBUTIONS)
        own = _DISTRIBUTIONS[name]
        section.allow(["distribution", *own, *_BINS, "mean", "path_loss"], f" for {name} fading")
        section.require([*own, "states"])
        arguments = section.read(_BINS) | {
            key: _ratio(section.field(key), section.entries[key])
            for key in (*own, "mean")
            if key in section
        }
        arguments["states"] = section.count("states")
        if "edge" in section:
            arguments["edge"] = section.word("edge", ("lower", "upper"))
        with section.blamed():
            channel: Channel = getattr(Channel, name)(**arguments)
        return channel
    if "gains" not in section and "probabilities" not in section:
        others = [*_BINS, *(key for own in _DISTRIBUTIONS.values() for key in own), "mean"]
        section.allow(["distribution", "gains", "probabilities", "file", *others, "path_loss"])
        raise InputError("[channel] needs a distribution, or gains and probabilities, or a file.")
    section.allow(["gains", "probabilities", "path_loss"], " with its states listed")
    section.require(["gains", "probabilities"])
    gains = section.entries["gains"]
    if isinstance(gains, list):
        gains = [_ratio(f"channel.gains[{i}]", gain) for i, gain in enumerate(gains)]
    probabilities = section.read({"probabilities": ""})["probabilities"]
    with section.blamed():
        return Channel(gains, probabilities)


def _ratio(field: str, value: Any) -> float:
    """Return a ratio of powers, which is linear unless it is written in dB."""
    if units.measures(value, "dB"):
        return units.from_decibels(units.quantity(field, value, "dB"))
    return units.quantity(field, value, "")


def _battery(section: Section) -> Battery:
    losses = _losses(section)
    capacity = _energy(section, "capacity", math.inf)
    if units.measures(section.entries.get("initial"), ""):
        share = section.read({"initial": ""})["initial"]
        if math.isinf(capacity):
            raise InputError("battery.initial is a share of the capacity; give a finite capacity.")
        initial = share * capacity
    else:
        initial = _energy(section, "initial", 0.0)
    with section.blamed():
        return Battery(capacity, initial, losses)


def _energy(section: Section, key: str, default: float) -> float:
    """Return an energy in J, which may be written as a charge at the battery's voltage."""
    field, value = section.field(key), section.entries.get(key, default)
    if not units.measures(value, "C"):
        return units.quantity(field, value, "J")
    if "voltage" not in section:
        raise InputError(f"{field} is {value!r}, a charge; add battery.voltage, or give J or Wh.")
    voltage = units.quantity("battery.voltage", section.entries["voltage"], "V")
    return units.quantity(field, value, "C") * voltage


def _losses(section: Section) -> Losses:
    common = ["capacity", "initial", "losses", "voltage"]
    own = {name: [key for key in keys if key not in common] for name, keys in LOSS_KEYS.items()}
    section.allow([*common, *(key for keys in own.values() for key in keys)])
    implied = (name for name, keys in own.items() if any(key in section for key in keys))
    name = section.word("losses", LOSS_KEYS, next(implied, "lossless"))
    for other, keys in own.items():
        for key in keys if other != name else ():
            if key in section:
                raise InputError(
                    f"battery.{key} belongs to the loss model {other!r}, but this battery's is "
                    f"{name!r}; keep the keys of one model."
                )
    if name != "constant_efficiency":
        section.require(LOSS_KEYS[name])
    given = section.read({"voltage": "V", **LOSS_KEYS[name]})
    fields = zip(LOSS_KEYS[name], dataclasses.fields(LOSS_MODELS[name]), strict=True)
    with section.blamed():
        losses: Losses = LOSS_MODELS[name](**{f.name: given[k] for k, f in fields if k in given})
    return losses
