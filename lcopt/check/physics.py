"""What the checker derives from a node's public values. It reads none of the solvers' numbers."""

import functools
import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from lcopt.system.checks import Array
from lcopt.system.horizon import Horizon
from lcopt.system.link import losses_of
from lcopt.system.per_frame import compact

#: A level is counted from the start once that is this many times what a frame can move.
_HIGH_START = 100.0
#: At this SNR, a rate is in proportion to its power.
_LOW_SNR = 1e-12


class Physics:
    """A horizon's physics. An array by frame has shape (K,).

    A level may be counted from any `origin`, J. Counted from a high start it keeps the digits of
    its changes, and a frame opens with x ← min(capacity − origin, ρ·x + D − (1 − ρ)·origin).

    Attributes:
        noise: s_i = N0·W/h_i, W, shape (N,).
        decoded: q_i, shape (N,).
        superposed: True for LSC.
        steps: How often a frame bounds the level: once, or after each phase.
    """

    def __init__(self, horizon: Horizon) -> None:
        link = horizon.link
        self.horizon, self.link, self.losses = horizon, link, losses_of(link)
        self.noise = link.noise_density * link.bandwidth / link.channel.layer_gains
        self.decoded, self.superposed = link.channel.decode_probabilities, link.strategy == "lsc"
        self.steps = 1 if horizon.interleaved else link.phases
        time = link.frame_length if horizon.leak_time is None else horizon.leak_time
        self._decay = link.battery.leakage * time

    @cached_property
    def retention(self) -> Array:
        """ρ = exp(−leakage·τ)."""
        return self.horizon.by_frame(np.exp(-self._decay) if self.link.battery.leakage else 1.0)

    @cached_property
    def leaked(self) -> Array:
        """1 − ρ."""
        return self.horizon.by_frame(-np.expm1(-self._decay) if self.link.battery.leakage else 0.0)

    @cached_property
    def has_load(self) -> bool:
        """Whether any frame has a sleep load."""
        return bool(np.count_nonzero(self.link.sleep_power))

    @cached_property
    def spare(self) -> Array:
        """U − L, W."""
        return self.horizon.harvest - self.horizon.load if self.has_load else self.horizon.harvest

    @cached_property
    def surplus(self) -> Array:
        """U − L − P_C, W."""
        return self.spare - self.link.circuit_power

    @cached_property
    def idle_discharge(self) -> Array:
        """The least d that carries the load, or the peak if none does, W."""
        if not self.has_load:
            return self.horizon.by_frame(0.0)
        return self.losses.discharge_for(np.maximum(-self.spare, 0.0))

    @cached_property
    def idle_flow(self) -> Array:
        """The greatest F_c(V) − d of the idle phase, W."""
        stored = self.losses.stored(np.minimum(np.maximum(self.spare, 0), self.losses.peak_charge))
        return stored - self.idle_discharge if self.has_load else stored

    @cached_property
    def gathered(self) -> Array:
        """The most energy that can enter the cell in each frame, J."""
        return self.horizon.length * np.maximum(self.idle_flow, 0.0) + self.horizon.packets

    @cached_property
    def energy_scale(self) -> float:
        """The largest of τ·U, τ·(L + P_C) and D, J. On a schedule, a frame's draw joins them."""
        horizon, link = self.horizon, self.link
        power = np.maximum(horizon.harvest, link.sleep_power + link.circuit_power)
        arriving = min(float(compact(horizon.packets).max()), link.battery.capacity)
        return max(float((horizon.length * power).max()), arriving)

    @cached_property
    def energy_in_play(self) -> float:
        """The scale of energy for all frames, J. The start joins it unless it is far higher."""
        start, scale = self.link.battery.initial, self.energy_scale
        return self.horizon.frames * scale + start - self.origin_for(start, scale) or start

    @cached_property
    def bits_in_play(self) -> float:
        """What that energy would deliver at the lowest power, where a joule is worth most."""
        slope = float(self.link.rate_function.efficiency(np.array([_LOW_SNR]))[0]) / _LOW_SNR
        strength = (self.decoded / self.noise).max(initial=0.0) * self.horizon.gain.max()
        return float(self.link.bandwidth * slope * strength * self.energy_in_play)

    @cached_property
    def leaks_little(self) -> bool:
        """Whether most of the initial level is left at the end, if nothing else moves."""
        return self.link.battery.leakage * self.horizon.total_time < math.log(2)

    def origin_for(self, start: float, scale: float) -> float:
        """Return the level from which to count a replay that moves about `scale` in a frame, J."""
        return start if start > _HIGH_START * scale and self.leaks_little else 0.0

    def by_step(self, opening: Array, inside: float) -> Array:
        """Return `opening` for each frame's first step of the level, and `inside` for the rest."""
        table = np.full((self.horizon.frames, self.steps), inside)
        table[:, 0] = opening
        return table.ravel()

    def highest_levels(self, start: float, origin: float) -> Array:
        """Return what no level passes before each frame and at the end, J, shape (K + 1,)."""
        room, levels = self.link.battery.capacity - origin, [start - origin]
        added = self.gathered - self.leaked * origin
        for kept, more in zip(self.retention.tolist(), added.tolist(), strict=True):
            levels.append(min(kept * levels[-1] + more, room))
        return np.array(levels)

    def can_send(self, start: float) -> NDArray[np.bool_]:
        """Return the frames that may deliver a bit. The others have no link, energy or power."""
        horizon, charging = self.horizon, self.spare > 0
        if self.link.battery.capacity > 0:
            stocked = np.logical_or.accumulate(charging | (horizon.packets > 0)) | (start > 0)
        else:
            stocked = charging & horizon.interleaved
        powered = self.surplus + stocked * self.losses.most_delivered > 0
        return powered & (horizon.gain > 0) & bool(self.decoded.any())

    def sent_rate(self, layer_power: Array) -> Array:
        """Return the layers' rates, bit/s, from their radiated powers, W; both of shape (K, N).

        LTM: W·G(g·P_i/s_i). LSC: W·G(g·P_i/(s_i + g·Σ_{j>i} P_j)).
        """
        arriving, noise = self.horizon.gain[:, None] * layer_power, self.noise
        if self.superposed:
            noise = np.zeros(arriving.shape) + noise
            noise[:, :-1] += np.cumsum(arriving[:, :0:-1], axis=1)[:, ::-1]
        return self.link.bandwidth * self.link.rate_function.efficiency(arriving / noise)

    @property
    def envelope(self) -> tuple[NDArray[np.intp], Array]:
        """The layers with the greatest q_i/(s_i + z) as z rises, and from which z on, W.

        Superposed layers earn at most the integral of that greatest value up to their total power.
        """
        return _envelope(self.noise.tobytes(), self.decoded.tobytes())


@functools.lru_cache(maxsize=16)
def _envelope(noises: bytes, chances: bytes) -> tuple[NDArray[np.intp], Array]:
    """Drop each layer that its weaker neighbour overtakes before it has taken the lead."""
    noise, decoded = np.frombuffer(noises), np.frombuffer(chances)
    index = np.flatnonzero(decoded > np.append(decoded[1:], 0.0))[::-1]
    while index.size:
        strong, weak = index[:-1], index[1:]
        lead = decoded[strong] * noise[weak] - decoded[weak] * noise[strong]
        floor = np.append(0.0, lead / (decoded[weak] - decoded[strong]))
        leads = np.append(floor[1:], np.inf) > np.maximum(floor, 0.0)
        if leads.all():
            return index, floor
        index = index[leads]
    return index, np.zeros(0)
