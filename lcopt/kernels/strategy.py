"""A coding strategy: its phases, which layer each carries, and the rate that power buys there.

Layer i is coded for channel state i. It sees the noise s_i = N0·W/h_i, and is decoded with
probability q_i. Powers are those that arrive, at a path gain of 1, unless a gain is asked for.
"""

import functools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from lcopt.system.checks import Array
from lcopt.system.link import Link
from lcopt.system.rate import RateFunction


@dataclass(frozen=True, eq=False)
class Strategy(ABC):
    """How a link sends its N layers, weakest state first. Get one from `strategy_of`.

    Attributes:
        noise: s_i, W, shape (N,).
        decoded: q_i, shape (N,).
        bandwidth: W, Hz.
        rate_function: G.
        most_frame_layers: The most frames × layers that a conic program may have.
        how_to_send: A line for firmware, on the arrays `on_time` and `power`.
    """

    noise: Array
    decoded: Array
    bandwidth: float
    rate_function: RateFunction
    most_frame_layers: ClassVar[int]
    how_to_send: ClassVar[str]

    @property
    @abstractmethod
    def depth(self) -> int:
        """How many layers share each transmit phase, where later ones are noise to the rest."""

    @property
    @abstractmethod
    def useful(self) -> NDArray[np.intp]:
        """The layers that can add to a frame's expected bits."""

    @property
    @abstractmethod
    def conic_work(self) -> int:
        """A rough measure of the time that a conic solver spends on one frame."""

    @abstractmethod
    def split(self, power: Array, gain: Array | float = 1.0) -> Array:
        """Return the best layer powers, (..., N), for the phases' powers, (..., phases − 1), W.

        `gain` is the path gain, of shape (...). Where it is 0, any split is as good.
        """

    @property
    def phase_of(self) -> NDArray[np.intp]:
        """The transmit phase that carries each layer, counted from 0, shape (N,)."""
        return np.arange(self.noise.size) // max(self.depth, 1)

    def phase_power(self, layer_power: Array) -> Array:
        """Sum values by layer, (..., N), over each transmit phase, (..., phases − 1)."""
        return layer_power if self.depth == 1 else layer_power.sum(axis=-1, keepdims=True)

    def sent_rate(self, layer_power: Array) -> Array:
        """Return W·G(P_i/(s_i + the later layers' power in its phase)), bit/s, shape (..., N)."""
        noise = self.noise
        if self.depth > 1:
            above = np.zeros_like(layer_power)
            above[..., :-1] = np.cumsum(layer_power[..., :0:-1], axis=-1)[..., ::-1]
            noise = noise + above
        return self.bandwidth * self.rate_function.efficiency(layer_power / noise)

    def power_for(self, snr: Array) -> Array:
        """Return the powers that give each layer its `snr`, W; both of shape (n, N)."""
        power, above = snr * self.noise, np.zeros(len(snr))
        for layer in reversed(range(self.depth if self.depth > 1 else 0)):
            power[:, layer] = np.minimum(snr[:, layer] * (self.noise[layer] + above), 1e100)
            above += power[:, layer]
        return power

    def phase_rate(self, power: Array) -> Array:
        """Return each transmit phase's best expected rate, bit/s, at a power in W.

        Both have shape (..., phases − 1).
        """
        return self.phase_power(self.decoded * self.sent_rate(self.split(power)))

    @property
    def undominated(self) -> NDArray[np.intp]:
        """The layers worth sending alone: those that beat every weaker state's at low power.

        There a layer earns in proportion to q/s. One whose q/s is no more than a weaker state's
        has no greater q either, so under any concave G it earns no more at any power.
        """
        record = np.maximum.accumulate(self.decoded / self.noise)
        return np.flatnonzero(np.diff(record, prepend=0.0) > 0)


class TimeMultiplexing(Strategy):
    """LTM: each layer has a phase of its own, and so battery variables of its own in a program."""

    most_frame_layers = 150_000
    how_to_send = "send layer i for on_time[i] at power[i], in order"

    @property
    def depth(self) -> int:
        """1."""
        return 1

    @property
    def useful(self) -> NDArray[np.intp]:
        """The `undominated` layers, in the order of sending."""
        return self.undominated

    @property
    def conic_work(self) -> int:
        """A layer with its own phase costs five superposed ones."""
        return 5 * self.noise.size

    def split(self, power: Array, gain: Array | float = 1.0) -> Array:
        """Return `power`, W."""
        return power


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


class Superposition(Strategy):
    """LSC: all layers share one phase. At a total power P the best expected rate is

        (W/ln 2) · ∫_0^P max_i q_i/(s_i + z) dz.

    The states that attain the maximum are the paper's active layers, and the crossing points give
    its layer caps (Theorem 4).
    """

    most_frame_layers = 500_000
    how_to_send = "send all layers at once for on_time[0], layer i at power[i]"

    @property
    def depth(self) -> int:
        """N."""
        return self.noise.size

    @property
    def useful(self) -> NDArray[np.intp]:
        """The active layers, in the order of filling."""
        return self.envelope.index

    @property
    def conic_work(self) -> int:
        """One for each active layer, and one for the phase."""
        return self.useful.size + 1

    def split(self, power: Array, gain: Array | float = 1.0) -> Array:
        """Pour each power into the active layers, W."""
        gain = np.where(gain, gain, 1.0)
        layer_power = np.zeros((*power.shape[:-1], self.noise.size))
        arriving = self.envelope.fill(gain * power[..., 0])
        layer_power[..., self.envelope.index] = arriving / gain[..., None]
        return layer_power

    @functools.cached_property
    def envelope(self) -> Envelope:
        """The upper envelope of q_i/(s_i + z) over z ≥ 0."""
        return _envelope(self.noise.tobytes(), self.decoded.tobytes())


_BY_NAME: dict[str, type[Strategy]] = {"lsc": Superposition, "ltm": TimeMultiplexing}


def strategy_of(link: Link) -> Strategy:
    """Return the strategy that `link.strategy` names, on the link's channel."""
    noise = link.noise_density * link.bandwidth / link.channel.layer_gains
    decoded = link.channel.decode_probabilities
    return _BY_NAME[link.strategy](noise, decoded, link.bandwidth, link.rate_function)


@functools.lru_cache(maxsize=16)
def _envelope(noises: bytes, chances: bytes) -> Envelope:
    """Find the envelope in O(N)."""
    noise, decoded = np.frombuffer(noises).tolist(), np.frombuffer(chances).tolist()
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
