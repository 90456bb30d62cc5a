"""The link that a scenario describes: the top of the file and [channel]."""

import dataclasses
import math
from functools import partial
from typing import Any

import numpy as np

from lcopt.errors import InputError
from lcopt.files import datasheet
from lcopt.files.records import link_to_record, stored_quantities
from lcopt.files.scenario_battery import LOSS_KEYS, read_battery, read_voltages
from lcopt.files.scenario_lists import Convert, entry, in_unit, listed_series, numbers
from lcopt.files.scenario_sources import Sources
from lcopt.files.sections import Section
from lcopt.system.channel import Channel
from lcopt.system.link import QUANTITIES, STRATEGIES, TIMINGS, Link
from lcopt.system.per_frame import PerFrame, Timed
from lcopt.system.quantities import Quantity
from lcopt.system.rate import SnrGap

_NUMBERS = [each for each in QUANTITIES if each.part == "link"]
LINK_KEYS = ("strategy", "timing", *(each.name for each in _NUMBERS), "noise_figure", "snr_gap")

#: Each is a constructor of `Channel`, with the parameter that is its own.
_DISTRIBUTIONS = {"gamma": ["shape"], "rayleigh": [], "nakagami": ["m"], "rician": ["k_factor"]}
_BINS = {"states": None, "truncation": "", "edge": None}

#: A path loss below this many dB is taken for a linear gain that was written in its place.
_LEAST_LOSS = 1e-3


def read_link(top: Section, sources: Sources) -> Link:
    """Return the scenario's link. `sources` reads the files that it names."""
    if "channel" not in top:
        raise InputError('[channel] is missing; add it, with distribution = "rayleigh" and states.')
    # The radio comes first, since a measured SNR becomes a gain through its noise power.
    radio = Link(
        channel=Channel([1.0], [1.0]),
        battery=read_battery(top.section("battery")),
        strategy=top.word("strategy", STRATEGIES, "lsc"),
        timing=top.word("timing", TIMINGS, "sequential"),
        rate_function=SnrGap(top.read({"snr_gap": "dB"}).get("snr_gap", 0.0)),
        **_radio_numbers(top),
    )
    if _names_a_file(top, "path_gain"):
        gain = sources.path_gain(top.section("path_gain"), radio)
        radio = dataclasses.replace(radio, path_gain=gain)
    if _names_a_file(top, "sleep_power"):
        voltage = read_voltages(top.section("battery")).nominal
        load = sources.load(top.section("sleep_power"), voltage)
        radio = dataclasses.replace(radio, sleep_power=load)
    section = top.section("channel")
    channel = sources.channel(section, radio) if "file" in section else _channel(section)
    if "path_loss" not in section:
        return dataclasses.replace(radio, channel=channel)
    loss = section.entries["path_loss"]
    if not isinstance(loss, list | dict):
        loss = _checked_loss(section.read({"path_loss": "dB"})["path_loss"])
        with section.blamed():
            return dataclasses.replace(radio, channel=channel.with_path_loss(loss))
    if "path_gain" in top:
        raise InputError("path_gain and a changing channel.path_loss are both given; keep one.")
    if _names_a_file(section, "path_loss"):
        gain = sources.path_gain(section.section("path_loss"), radio, "path_loss")
    else:
        gain = _gain_of(_checked_loss(_by_frame(section, "path_loss", in_unit("dB"))))
    return dataclasses.replace(radio, channel=channel, path_gain=gain)


def _conversion(top: Section, quantity: Quantity) -> Convert:
    """Return the function that reads one value of a link's field as a datasheet prints it."""
    if quantity.name == "path_gain":
        return datasheet.ratio
    return partial(read_voltages(top.section("battery")).convert, unit=quantity.unit)


def link_entries(link: Link) -> dict[str, Any]:
    """Return the TOML entries from which `read_link` builds exactly `link`."""
    record = link_to_record(link, {})
    parts: dict[str, dict[str, Any]] = {"link": {}, "battery": {}}
    for each in stored_quantities(link):
        parts[each.part][each.name] = entry(each.of(link))
    model, *values = record["battery"]["losses"].values()
    losses = dict(zip(LOSS_KEYS[model], values, strict=True))
    entries = {
        "strategy": link.strategy,
        "timing": link.timing,
        **parts["link"],
        "snr_gap": record["rate_function"]["decibels"] or None,
        "channel": record["channel"],
        "battery": {**parts["battery"], "losses": model, **losses},
    }
    return {key: value for key, value in entries.items() if value is not None}


def _radio_numbers(top: Section) -> dict[str, Any]:
    """Return those numeric fields of the link that the top of the file writes out."""
    if isinstance(top.entries.get("frame_length"), dict):
        raise InputError("frame_length is a table; give one length, or a list of them.")
    fields = {}
    for each in (each for each in _NUMBERS if each.name in top):
        convert = _conversion(top, each)
        if not each.by_frame:
            fields[each.name] = convert(each.name, top.entries[each.name])
        elif not _names_a_file(top, each.name):
            fields[each.name] = _by_frame(top, each.name, convert)
    if "noise_figure" in top:
        figure = top.read({"noise_figure": "dB"})["noise_figure"]
        floor = fields.get("noise_density", datasheet.THERMAL_NOISE)
        fields["noise_density"] = datasheet.noise_density("noise_figure", figure, floor)
    return fields


def _names_a_file(section: Section, key: str) -> bool:
    return isinstance(value := section.entries.get(key), dict) and "file" in value


def _by_frame(section: Section, key: str, convert: Convert) -> PerFrame:
    """Return a key that is one value, a list with one for each frame, or a series in time."""
    value = section.entries[key]
    if isinstance(value, list):
        return numbers(section, key, convert)
    if not isinstance(value, dict):
        return convert(section.field(key), value)
    return listed_series(section.section(key), convert)


def _checked_loss(loss: PerFrame) -> PerFrame:
    """Return a path loss, dB, unless its values can only have been meant as gains."""
    values = np.atleast_1d(loss.values if isinstance(loss, Timed) else loss)
    if not values.size or np.isnan(values).any():
        raise InputError("channel.path_loss is empty or holds nan; give numbers in dB.")
    if 0 < (most := values.max()) < _LEAST_LOSS:
        raise InputError(
            f"channel.path_loss is {most:g} dB, which looks like a linear gain; write that "
            f'as "{-10 * math.log10(most):.4g} dB".'
        )
    if not isinstance(loss, float) and values.min() < 0:
        raise InputError(
            f"channel.path_loss holds {values.min():g} dB, which is a gain; give losses of 0 dB "
            "or more, or give gains in dB as path_gain, above all tables."
        )
    return loss


def _gain_of(loss: PerFrame) -> PerFrame:
    if isinstance(loss, Timed):
        return dataclasses.replace(loss, values=_gain_of(loss.values))
    return 10 ** (-loss / 10)


def _channel(section: Section) -> Channel:
    if "distribution" in section:
        name = section.word("distribution", _DISTRIBUTIONS)
        own = _DISTRIBUTIONS[name]
        section.allow(["distribution", *own, *_BINS, "mean", "path_loss"], f" for {name} fading")
        section.require([*own, "states"])
        arguments = section.read(_BINS) | {
            key: datasheet.ratio(section.field(key), section.entries[key])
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
        gains = [datasheet.ratio(f"channel.gains[{i}]", gain) for i, gain in enumerate(gains)]
    probabilities = section.read({"probabilities": ""})["probabilities"]
    with section.blamed():
        return Channel(gains, probabilities)
