"""One offline problem: a link and its harvest, checked and lowered to arrays by frame."""

import copy
import dataclasses
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lcopt.errors import InputError, UnsupportedError
from lcopt.system import checks
from lcopt.system.checks import Array
from lcopt.system.harvest import Trace, as_trace, edges_of
from lcopt.system.link import QUANTITIES, Link, beyond_the_paper
from lcopt.system.packets import Packets
from lcopt.system.per_frame import PerFrame, Timed, compact, constant, per_frame, spread
from lcopt.times.series import elapsed_before, time_index_of
from lcopt.times.timeline import later


@dataclass(frozen=True, eq=False)
class Instance:
    """What every method takes. Build it with `Instance.of`.

    Each array has shape (K,) and is read-only. One that is constant is broadcast, not copied.

    Attributes:
        link: The link, with its frame length settled and every series aligned to the frames.
        source: The harvest, with one step or one packet for each frame.
    """

    link: Link
    source: Trace | Packets

    @classmethod
    def of(cls, link: Link, harvest: Any) -> "Instance":
        """Check a user's link and harvest, and put them on the same frames."""
        given = checks.instance_of("link", link, Link).frame_length
        source: Trace | Packets
        if isinstance(harvest, Packets):
            source, length = harvest, _length_for(harvest, given)
        else:
            source = as_trace(harvest, given)
            length = source.step
        settled = {} if given is not None else {"frame_length": per_frame("frame_length", length)}
        for field in _BY_FRAME:
            if isinstance(value := getattr(link, field), Timed):
                edges = edges_of(length, len(source)) + _elapsed_before(harvest)
                edges[-1] = min(edges[-1], edges[0] + _recorded_span(harvest, given))
                settled[field] = checks.vector(field, value.mean_over(field, edges, source.start))
            elif isinstance(value, np.ndarray):
                spread(field, value, len(source))
        if settled:  # These values are checked already, and the layers do not depend on them.
            layers, link = link._layers, copy.copy(link)
            checks.settle(link, **settled, _layers=layers)
        return cls(link, source)

    def starting_at(self, level: float) -> "Instance":
        """Return the instance with the initial level `level`, J, as far as the battery holds it."""
        battery = self.link.battery
        battery = dataclasses.replace(battery, initial=min(max(level, 0.0), battery.capacity))
        return Instance(dataclasses.replace(self.link, battery=battery), self.source)

    @cached_property
    def frames(self) -> int:
        """K."""
        return len(self.source)

    @property
    def interleaved(self) -> bool:
        """Whether the level is bounded at frame boundaries only."""
        return self.link.timing == "interleaved"

    @property
    def beyond_the_paper(self) -> list[str]:
        """The names of what the paper's model lacks, for a part that must refuse them."""
        return beyond_the_paper(self.link) + ["Packets"] * isinstance(self.source, Packets)

    @property
    def frame_length(self) -> float:
        """τ, s, for a part that needs frames of one length. The others read `length`."""
        if isinstance(self.link.frame_length, float):
            return self.link.frame_length
        if np.ptp(self.length) > 0:
            raise UnsupportedError("This needs frames of one length; give frame_length one number.")
        return float(self.length[0])

    @cached_property
    def length(self) -> Array:
        """τ, s."""
        return self._by_frame(self.link.frame_length)

    @cached_property
    def harvest(self) -> Array:
        """U, W. It is 0 where the energy comes in packets."""
        return self.source.power if isinstance(self.source, Trace) else self._by_frame(0.0)

    @cached_property
    def packets(self) -> Array:
        """D, the energy that enters the cell as each frame opens, J."""
        return self.source.energy if isinstance(self.source, Packets) else self._by_frame(0.0)

    @cached_property
    def gain(self) -> Array:
        """g, the path gain, linear."""
        return self._by_frame(self.link.path_gain)

    @cached_property
    def load(self) -> Array:
        """L, the sleep load, W."""
        return self._by_frame(self.link.sleep_power)

    @cached_property
    def retention(self) -> Array:
        """ρ = exp(−leakage·τ), the share of the level that is kept as each frame opens."""
        leakage = self.link.battery.leakage
        return self._by_frame(np.exp(-leakage * self.link.frame_length) if leakage else 1.0)

    @cached_property
    def idle_surplus(self) -> Array:
        """U − L, what the sleep load leaves of the harvest, W. It may be negative."""
        return checks.read_only(self.harvest - self.load) if self.has_load else self.harvest

    @cached_property
    def surplus(self) -> Array:
        """U − L − P_C, what the amplifier gets while the battery rests, W. It may be negative."""
        return checks.read_only(self.idle_surplus - self.link.circuit_power)

    @cached_property
    def has_load(self) -> bool:
        """Whether any frame has a sleep load."""
        return bool(np.count_nonzero(self.link.sleep_power))

    @cached_property
    def idle_charge(self) -> Array:
        """V_a*, the V that stores most in the idle phase, W."""
        spare = np.maximum(self.idle_surplus, 0.0)
        return np.minimum(spare, self.link.battery.losses._peak_charge)

    @cached_property
    def idle_discharge(self) -> Array:
        """The least d that carries the load in the idle phase, or the peak if none does, W."""
        if not self.has_load:
            return self._by_frame(0.0)
        return self.link.battery.losses._discharge_for(np.maximum(-self.idle_surplus, 0.0))

    @cached_property
    def idle_flow(self) -> Array:
        """F_c(V_a*) − d in the idle phase: the fastest that the level can rise, W."""
        stored = self.link.battery.losses.stored(self.idle_charge)
        return stored - self.idle_discharge if self.has_load else stored

    @property
    def edges(self) -> Array:
        """When each frame opens and the last ends, s from the start, shape (K + 1,)."""
        return edges_of(self.link.frame_length, self.frames)

    @property
    def total_time(self) -> float:
        """Σ τ, s."""
        length = self.link.frame_length
        return self.frames * length if isinstance(length, float) else float(length.sum())

    def time_of(self, frame: int) -> datetime | None:
        """Return when `frame` opens, if the harvest has a clock."""
        return self.source.start and later(self.source.start, self.edges[frame])

    def place_of(self, frame: int) -> str:
        """Return "frame 5" for a message, with its time if the harvest has a clock."""
        time = self.time_of(frame)
        return f"frame {frame}" + (f" ({time})" if time else "")

    @cached_property
    def energy_scale(self) -> float:
        """One frame's scale of energy: the largest of τ·U, τ·(L + P_C), D and B_0, J."""
        power = np.maximum(self.harvest, self.link.sleep_power + self.link.circuit_power)
        arriving = min(float(compact(self.packets).max()), self.link.battery.capacity)
        return max(float((self.length * power).max()), arriving, self.link.battery.initial)

    @cached_property
    def mean_power(self) -> float:
        """All the energy that there is, spread evenly over all the time, W."""
        packets = isinstance(self.source, Packets)
        energy = (self.packets if packets else self.harvest * self.link.frame_length).sum()
        return (float(energy) + self.link.battery.initial) / self.total_time

    @property
    def mean_snr(self) -> float:
        """The mean SNR, linear, if all the energy were radiated evenly with no loss."""
        link = self.link
        gain = link.channel.mean_gain * float(np.mean(link.path_gain))
        return gain * self.mean_power / (link.noise_density * link.bandwidth)

    @cached_property
    def can_send(self) -> NDArray[np.bool_]:
        """The frames that may deliver a bit. The others have no link, no energy or no power."""
        battery, charging = self.link.battery, self.idle_surplus > 0
        if battery.capacity > 0:
            stocked = np.logical_or.accumulate(charging | (self.packets > 0)) | (
                battery.initial > 0
            )
        else:
            stocked = charging & self.interleaved
        powered = self.surplus + stocked * battery.losses._most_delivered > 0
        return powered & (self.gain > 0) & (self.link.channel.mean_gain > 0)

    @cached_property
    def silence(self) -> str | None:
        """Why no schedule delivers a bit, or None if one may."""
        link, battery = self.link, self.link.battery
        if link.channel.mean_gain == 0:
            return "The channel is always in outage."
        best = int(self.surplus.argmax())
        if (self.surplus[best] > 0 and self.gain[best] > 0) or self.can_send.any():
            return None
        most = float(self.harvest.max())
        if not self.gain.any():
            return "The path gain is 0 in every frame."
        if most == 0 and battery.initial == 0 and not self.packets.any():
            return "There is no energy: the harvest is 0 and the battery starts empty."
        if self.has_load or not self.gain.all():
            return "No frame has both a link and the power for the circuit."
        need = f"The circuit needs {link.circuit_power:g} W, but the harvest peaks at {most:g} W"
        if battery.capacity == 0:
            return f"{need} and the battery holds nothing."
        return f"{need} and the battery delivers at most {battery.losses._most_delivered:g} W."

    def _by_frame(self, value: PerFrame) -> Array:
        if isinstance(value, float):
            return constant(value, self.frames)
        return np.broadcast_to(value, self.frames)


_BY_FRAME = [each.name for each in QUANTITIES if each.by_frame]


def _length_for(packets: Packets, given: PerFrame) -> PerFrame:
    """Return the length of the frames that `packets` open, s, where the link's is `given`."""
    own = packets._lengths
    if own is None:
        return 1.0 if given is None else given
    if given is None:
        return own if np.ptp(own) else float(own[0])
    if np.size(given) not in (1, own.size) or not np.allclose(given, own, rtol=1e-9, atol=0):
        raise InputError(
            "frame_length does not match the times of the packets, which say how long the frames "
            "are. Leave frame_length as None, or give the packets no times."
        )
    return given


def _elapsed_before(harvest: Any) -> float:
    """Return the time at which a harvest with no dates begins on its own clock, s."""
    if isinstance(harvest, Packets):
        return 0.0 if harvest.times is None or harvest.start else float(harvest.times[0])
    return elapsed_before(harvest)


def _recorded_span(harvest: Any, length: PerFrame) -> float:
    """Return the time that a resampled harvest really covers, s: its last frame may be longer."""
    timed = isinstance(harvest, Trace) or (time_index_of(harvest) is not None and len(harvest) > 1)
    return as_trace(harvest, None)._span if timed and length is not None else np.inf
