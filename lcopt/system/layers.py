"""From radiated power to expected rate, for time-multiplexed and for superposed layers.

Layer i is coded for channel state i. It sees the noise s_i = N0·W/h_i, and is decoded with
probability q_i. Under LSC the best expected rate at a total power P is

    (W/ln 2) · ∫_0^P max_i q_i/(s_i + z) dz.

The states that attain the maximum are the paper's active layers, and the crossing points give
its layer caps (Theorem 4).
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from lcopt.system.checks import Array
from lcopt.system.rate import RateFunction


@dataclass(frozen=True, eq=False)
class Envelope:
    """LSC's active layers, in the order in which power fills them: strongest state first.

    Attributes:
        index: The layer's place among all N, shape (A,).
        floor: The total power at which the layer starts to fill, W, shape (A,).
        ceiling: The total power at which it is full, W, shape (A,). The last is infinite.
    """

    index: NDArray[np.intp]
    floor: Array
    ceiling: Array

    def fill(self, power: Array) -> Array:
        """Pour a total power of shape (...) into the active layers, W, shape (..., A)."""
        return np.maximum(np.minimum(power[..., None], self.ceiling) - self.floor, 0.0)


@dataclass(frozen=True, eq=False)
class Layers:
    """The N layers of a link, weakest state first.

    Attributes:
        noise: s_i, W, shape (N,).
        decoded: q_i, shape (N,).
        bandwidth: W, Hz.
        superposed: True for LSC.
        rate_function: G.
    """

    noise: Array
    decoded: Array
    bandwidth: float
    superposed: bool
    rate_function: RateFunction

    def sent_rate(self, layer_power: Array) -> Array:
        """Return each layer's coding rate, bit/s, for powers in W; both of shape (..., N).

        LTM: W·G(P_i/s_i). LSC: W·G(P_i/(s_i + Σ_{j>i} P_j)).
        """
        noise = self.noise
        if self.superposed:
            above = np.zeros_like(layer_power)
            above[..., :-1] = np.cumsum(layer_power[..., :0:-1], axis=-1)[..., ::-1]
            noise = noise + above
        return self.bandwidth * self.rate_function.efficiency(layer_power / noise)

    def split(self, power: Array, gain: Array | float = 1.0) -> Array:
        """Return the best layer powers, (..., N), for the phases' powers, (..., phases − 1), W.

        `gain` is the path gain, of shape (...). Where it is 0, any split is as good.
        """
        if not self.superposed:
            return power
        gain = np.where(gain, gain, 1.0)
        layer_power = np.zeros((*power.shape[:-1], self.noise.size))
        arriving = self.envelope.fill(gain * power[..., 0])
        layer_power[..., self.envelope.index] = arriving / gain[..., None]
        return layer_power

    def phase_rate(self, power: Array) -> Array:
        """Return each transmit phase's best expected rate, bit/s, at a power in W.

        Both have shape (..., phases − 1).
        """
        if not self.superposed:
            return self.decoded * self.sent_rate(power)
        active = self.envelope
        snr = active.fill(power) / (self.noise[active.index] + active.floor)
        return self.bandwidth * self.rate_function.efficiency(snr) @ self.decoded[active.index]

    def best_power(self, price: Array) -> Array:
        """Return the power, W, that maximises `phase_rate` less price·power, for a price in bit/J.

        Both have shape (..., phases − 1).
        """
        weight = self.decoded * self.bandwidth
        power = self.noise * self.rate_function.best_snr(price * self.noise / weight)
        power = np.where(weight > 0, power, 0.0)
        return power.max(axis=-1, keepdims=True) if self.superposed else power

    @cached_property
    def envelope(self) -> Envelope:
        """The upper envelope of q_i/(s_i + z) over z ≥ 0, found in O(N)."""
        noise, decoded = self.noise.tolist(), self.decoded.tolist()
        index: list[int] = []
        floor: list[float] = []
        for layer in reversed(range(len(noise))):
            if decoded[layer] <= (decoded[index[-1]] if index else 0.0):
                continue
            start = 0.0
            while index:
                top = index[-1]
                lead = decoded[top] * noise[layer] - decoded[layer] * noise[top]
                crossing = lead / (decoded[layer] - decoded[top])
                if crossing > floor[-1]:
                    start = crossing
                    break
                index.pop()
                floor.pop()
            index.append(layer)
            floor.append(start)
        ceiling = [*floor[1:], math.inf][: len(floor)]
        return Envelope(np.array(index, dtype=np.intp), np.array(floor), np.array(ceiling))
