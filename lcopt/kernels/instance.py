"""One node's physics as the solvers read it, in arrays by frame. The checker derives its own."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from lcopt.check.physics import Physics
from lcopt.system import checks
from lcopt.system.checks import Array
from lcopt.system.horizon import Horizon
from lcopt.system.link import losses_of
from lcopt.system.packets import Packets
from lcopt.system.per_frame import compact


class Instance(Horizon):
    """A horizon, with what follows from it for a solver. Each array has shape (K,)."""

    @classmethod
    def on(cls, horizon: Horizon) -> "Instance":
        """Return the instance of a horizon that has been checked."""
        return cls(horizon.link, horizon.source, horizon.elapsed, horizon.leak_time, horizon.least)

    @cached_property
    def retention(self) -> Array:
        """ρ = exp(−leakage·τ), the share of the level that is kept as each frame opens."""
        return self.by_frame(np.exp(-self._decay) if self.link.battery.leakage else 1.0)

    @cached_property
    def leaked(self) -> Array:
        """1 − ρ, to full precision."""
        return self.by_frame(-np.expm1(-self._decay) if self.link.battery.leakage else 0.0)

    @property
    def _decay(self) -> Array:
        time = self.link.frame_length if self.leak_time is None else self.leak_time
        return self.link.battery.leakage * time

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
        return np.minimum(spare, losses_of(self.link).peak_charge)

    @cached_property
    def idle_discharge(self) -> Array:
        """The least d that carries the load in the idle phase, or the peak if none does, W."""
        if not self.has_load:
            return self.by_frame(0.0)
        return losses_of(self.link).discharge_for(np.maximum(-self.idle_surplus, 0.0))

    @cached_property
    def idle_flow(self) -> Array:
        """F_c(V_a*) − d in the idle phase: the fastest that the level can rise, W."""
        stored = losses_of(self.link).stored(self.idle_charge)
        return stored - self.idle_discharge if self.has_load else stored

    @cached_property
    def energy_scale(self) -> float:
        """What one frame can move: the largest of τ·U, τ·(L + P_C) and D, J."""
        power = np.maximum(self.harvest, self.link.sleep_power + self.link.circuit_power)
        arriving = min(float(compact(self.packets).max()), self.link.battery.capacity)
        return max(float((self.length * power).max()), arriving)

    @cached_property
    def steps(self) -> tuple[Array, Array, Array]:
        """ρ, 1 − ρ and D for each step of the level. They are 1, 0 and 0 inside a frame."""
        table = np.zeros((3, self.frames, 1 if self.interleaved else self.link.phases))
        table[0], table[:, :, 0] = 1.0, (self.retention, self.leaked, self.packets)
        return table[0].ravel(), table[1].ravel(), table[2].ravel()

    @cached_property
    def gathered(self) -> Array:
        """The most energy that can enter the cell in each frame, J."""
        return self.length * np.maximum(self.idle_flow, 0.0) + self.packets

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
        return Physics(self).can_send(self.link.battery.initial)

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
        return f"{need} and the battery delivers at most {losses_of(link).most_delivered:g} W."

    def why_silent(self, frame: int | None) -> str:
        """Say why the link, or else `frame`, can send nothing, if that is so."""
        if self.silence or frame is None or self.can_send[frame]:
            return self.silence or ""
        if self.gain[frame] == 0:
            return "The path gain is 0 in that frame."
        if self.surplus[frame] + losses_of(self.link).most_delivered <= 0:
            return "The harvest and the battery together cannot power the circuit in that frame."
        return "The battery is empty in that frame, and the harvest cannot power the circuit."
