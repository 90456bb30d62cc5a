"""A trial's instance as lines for a reader, and as a row of a table."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lcopt.kernels.instance import Instance
from lcopt.studies.trials import Trial
from lcopt.system.link import QUANTITIES
from lcopt.system.packets import Packets
from lcopt.system.rate import SnrGap

_LATER = [each for each in QUANTITIES if each.version > 1]
_MOST_LISTED = 12


def describe_instance(trial: Trial) -> Iterator[tuple[str, str]]:
    """Yield a label and a text for each part of a trial's instance."""
    link, battery = trial.link, trial.link.battery
    yield "link", f"{link.strategy}, {link.timing}, frames of {_listed(link.frame_length)} s"
    if isinstance(trial.harvest, Packets):
        yield "packets", f"{_listed(trial.harvest.energy)} J"
    else:
        yield "harvest", f"{_listed(trial.harvest)} W"
    yield "gains", _listed(link.channel.gains)
    yield "probabilities", _listed(link.channel.probabilities)
    yield "circuit power", f"{link.circuit_power:g} W"
    yield "battery", f"{battery.initial:g} of {battery.capacity:g} J, {battery.losses!r}"
    yield "noise", f"{link.noise_density:g} W/Hz over {link.bandwidth:g} Hz"
    if link.rate_function != SnrGap():
        yield "rate function", repr(link.rate_function)
    for each in _LATER:
        if not each.is_default(link):
            yield each.name.replace("_", " "), f"{_listed(each.of(link))} {each.unit}".strip()


def table_row(trial: Trial) -> dict[str, Any]:
    """Return a trial's figures in SI units. A field that varies by frame gives its mean."""
    assert trial.source is not None
    link, instance = trial.link, Instance(trial.link, trial.source)
    arrived = float(instance.harvest @ instance.length + instance.packets.sum())
    return {
        **{name: getattr(trial, name) for name in ("outcome", "loss", "bits", "optimum")},
        **{name: getattr(link, name) for name in ("strategy", "timing", "circuit_power")},
        "frames": instance.frames,
        "states": link.channel.gains.size,
        "mean_harvest": arrived / instance.total_time,
        "capacity": link.battery.capacity,
        "initial": link.battery.initial,
        "losses": repr(link.battery.losses),
        "message": trial.message,
        "packets": isinstance(trial.harvest, Packets),
        "frame_length": float(np.mean(link.frame_length)),
        **{each.name: float(np.mean(each.of(link))) for each in _LATER},
    }


def _listed(values: Any) -> str:
    numbers = np.ravel(values)
    rest = f" and {numbers.size - _MOST_LISTED:,} more" if numbers.size > _MOST_LISTED else ""
    return ", ".join(f"{value:g}" for value in numbers[:_MOST_LISTED]) + rest
