"""One offline problem: a link and its harvest, checked and on the same frames."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lcopt.system import checks
from lcopt.system.checks import Array
from lcopt.system.harvest import Trace, as_trace
from lcopt.system.link import Link


@dataclass(frozen=True, eq=False)
class Instance:
    """What every method takes. Build it with `Instance.of`.

    Attributes:
        link: The link, with its frame length settled.
        trace: The harvest, with one step for each frame.
    """

    link: Link
    trace: Trace

    @classmethod
    def of(cls, link: Link, harvest: Any) -> "Instance":
        """Check a user's link and harvest, and put them on the same frames."""
        trace = as_trace(harvest, checks.instance_of("link", link, Link).frame_length)
        if link.frame_length is None:
            link = dataclasses.replace(link, frame_length=trace.step)
        return cls(link, trace)

    @property
    def harvest(self) -> Array:
        """U, W, shape (K,)."""
        return self.trace.power

    @property
    def frames(self) -> int:
        """K."""
        return self.trace.power.size

    @property
    def frame_length(self) -> float:
        """τ, s."""
        return self.trace.step

    @property
    def interleaved(self) -> bool:
        """Whether the level is bounded at frame boundaries only."""
        return self.link.timing == "interleaved"

    @cached_property
    def energy_scale(self) -> float:
        """One frame's scale of energy: the largest of τ·max U, τ·P_C and B_0, J."""
        power = max(float(self.harvest.max()), self.link.circuit_power)
        return max(self.frame_length * power, self.link.battery.initial)

    @cached_property
    def idle_charge(self) -> Array:
        """V_a*, the V ≤ U that stores most, W, shape (K,)."""
        return np.minimum(self.harvest, self.link.battery.losses._peak_charge)

    @cached_property
    def idle_flow(self) -> Array:
        """F_c(V_a*), the fastest that the level can rise, W, shape (K,)."""
        return self.link.battery.losses.stored(self.idle_charge)

    @property
    def mean_snr(self) -> float:
        """The mean SNR, linear, if all the energy were radiated evenly with no loss."""
        link = self.link
        power = self.harvest.mean() + link.battery.initial / (self.frames * self.frame_length)
        return float(link.channel.mean_gain * power / (link.noise_density * link.bandwidth))

    @cached_property
    def silence(self) -> str | None:
        """Why no schedule delivers a bit, or None if one does."""
        link, battery, harvest = self.link, self.link.battery, self.harvest
        if link.channel.mean_gain == 0:
            return "The channel is always in outage."
        most = float(harvest.max())
        if most == 0 and battery.initial == 0:
            return "There is no energy: the harvest is 0 and the battery starts empty."
        if most > link.circuit_power:
            return None
        need = f"The circuit needs {link.circuit_power:g} W, but the harvest peaks at {most:g} W"
        if battery.capacity == 0 and not self.interleaved:
            return f"{need} and the battery holds nothing."
        delivered = battery.losses._most_delivered
        if most + delivered <= link.circuit_power:
            return f"{need} and the battery delivers at most {delivered:g} W."
        return None
