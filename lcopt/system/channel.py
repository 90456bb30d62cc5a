"""The fading channel: its states and their probabilities."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from lcopt.errors import InputError
from lcopt.system import checks
from lcopt.system.checks import Array

_MOST_STATES = 1_000_000


@dataclass(frozen=True, eq=False, init=False)
class Channel:
    """A block-fading channel of which the sender knows only the statistics.

    States are sorted by gain, and equal gains are merged. A gain of 0 is an outage: it keeps its
    probability but has no layer. The N other states each have one, weakest first.

    Attributes:
        gains: Power gain h of each state, linear (not dB), ascending.
        probabilities: Probability p of each state. They sum to 1.

    Examples:
        >>> import lcopt
        >>> lcopt.Channel([0.0, 0.5, 2.0], [0.25, 0.25, 0.5]).decode_probabilities
        array([0.75, 0.5 ])
        >>> lcopt.Channel.rayleigh(states=10).with_path_loss(120).layers
        9
    """

    gains: Array
    probabilities: Array

    def __init__(self, gains: ArrayLike, probabilities: ArrayLike) -> None:
        given = checks.vector("gains", gains)
        distinct, merged = checks.distribution("gains", given, probabilities)
        checks.settle(self, gains=distinct, probabilities=merged)

    @cached_property
    def layer_gains(self) -> Array:
        """Gain h_i that each layer is coded for: the states that are no outage, shape (N,)."""
        return checks.read_only(self.gains[self.gains > 0])

    @cached_property
    def decode_probabilities(self) -> Array:
        """q_i = Σ_{j ≥ i} p_j, the probability that layer i is decoded, shape (N,)."""
        return checks.read_only(np.cumsum(self.probabilities[::-1])[::-1][self.gains > 0])

    @property
    def layers(self) -> int:
        """N, the number of states that are no outage."""
        return self.layer_gains.size

    @property
    def mean_gain(self) -> float:
        """Σ p_i·h_i."""
        return float(self.gains @ self.probabilities)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was decided in making the channel from measurements, one sentence each."""
        return self.__dict__.get("_notes", ())

    def with_path_loss(self, decibels: float) -> "Channel":
        """Return this channel with every gain multiplied by 10^(−decibels/10)."""
        loss = checks.real("path_loss", decibels, "dB")
        if not 0 <= loss <= 1000:
            raise InputError(
                f"path_loss is {loss:g} dB; give a loss from 0 to 1000 dB "
                "(a gain of -120 dB is a loss of 120 dB)."
            )
        return with_notes(Channel(self.gains * 10 ** (-loss / 10), self.probabilities), self.notes)

    @classmethod
    def from_samples(
        cls,
        samples: ArrayLike,
        states: int = 8,
        *,
        quantity: str = "gain",
        unit: str | None = None,
        transmit_power: float | None = None,
        noise_power: float | None = None,
        lost: str = "outage",
        design_snr: float | None = None,
    ) -> "Channel":
        """Choose the states that get the most rate out of measurements.

        Each state's gain is the lowest of the samples that it stands for, so no rate is overstated.

        Args:
            samples: One measurement for each packet or frame; NaN or None where it was lost.
            states: The number of layers; fewer if the samples take fewer values.
            quantity: "gain" (of power), "rssi", "snr" or "path_loss".
            unit: For gains "linear" or "dB"; for RSSI "dBm", "dBW", or "W" down to "pW";
                for SNR "dB" or "linear". The first is the default. Path loss is in dB.
            transmit_power: The power at which RSSI or SNR was measured, W.
            noise_power: The noise behind an SNR, W: the link's noise_density·bandwidth.
            lost: A missing sample is an "outage", in which nothing is decoded, or is left out
                with "skip".
            design_snr: The mean SNR while transmitting, dB, at which the rate is to be best. By
                default the states are the best on average from −10 to 40 dB.
        """
        from lcopt.channel_states import as_gains, channel_from_gains

        gains, notes = as_gains(
            samples,
            quantity=quantity,
            unit=unit,
            transmit_power=transmit_power,
            noise_power=noise_power,
            lost=lost,
        )
        return channel_from_gains(gains, states, design_snr, notes, cls)

    @classmethod
    def gamma(
        cls, shape: float, states: int, truncation: float = 5, mean: float = 1, edge: str = "lower"
    ) -> "Channel":
        """Quantise a Gamma-distributed power gain.

        [0, truncation·mean] is cut into equal bins, and the last bin takes the tail.

        Args:
            shape: The Gamma shape; 1 is Rayleigh fading, and more is steadier.
            states: The number of bins.
            truncation: The end of the last bin, as a multiple of `mean`.
            mean: The mean power gain before quantising, linear.
            edge: "lower" gives each bin a gain that the real channel supports, so the first is
                an outage. "upper" is the paper's choice, and overstates the rate.
        """
        from scipy.special import gammaincc

        shape = checks.number("shape", shape, positive=True)
        return cls._quantise(lambda x: gammaincc(shape, shape * x), states, truncation, mean, edge)

    @classmethod
    def rayleigh(
        cls, states: int, truncation: float = 5, mean: float = 1, edge: str = "lower"
    ) -> "Channel":
        """Quantise Rayleigh fading, whose power gain is exponential. See `gamma`."""
        return cls._quantise(lambda x: np.exp(-x), states, truncation, mean, edge)

    @classmethod
    def nakagami(
        cls, m: float, states: int, truncation: float = 5, mean: float = 1, edge: str = "lower"
    ) -> "Channel":
        """Quantise Nakagami-m fading, whose power gain is Gamma with shape m. See `gamma`."""
        if checks.number("m", m) < 0.5:
            raise InputError(f"m is {m:g}; Nakagami fading needs 0.5 or more, or use gamma.")
        return cls.gamma(m, states, truncation, mean, edge)

    @classmethod
    def rician(
        cls,
        k_factor: float,
        states: int,
        truncation: float = 5,
        mean: float = 1,
        edge: str = "lower",
    ) -> "Channel":
        """Quantise Rician fading; `k_factor` is direct/scattered power, linear. See `gamma`."""
        from scipy.stats import ncx2

        k = checks.number("k_factor", k_factor)
        return cls._quantise(
            lambda x: ncx2.sf(2 * (k + 1) * x, 2, 2 * k), states, truncation, mean, edge
        )

    @classmethod
    def _quantise(
        cls,
        survival: Callable[[Array], Array],
        states: int,
        truncation: float,
        mean: float,
        edge: str,
    ) -> "Channel":
        """Bin a gain of unit mean that exceeds x with probability `survival(x)`."""
        if checks.count("states", states) > _MOST_STATES:
            raise InputError(f"states is {states:,}; give at most {_MOST_STATES:,}.")
        end = checks.number("truncation", truncation, positive=True)
        mean = checks.number("mean", mean, positive=True)
        edges = np.linspace(0.0, end, states + 1)
        tail = np.minimum.accumulate(np.concatenate([[1.0], survival(edges[1:-1]), [0.0]]))
        lower = checks.choice("edge", edge, ("lower", "upper")) == "lower"
        return cls(mean * (edges[:-1] if lower else edges[1:]), tail[:-1] - tail[1:])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Channel) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        if self.gains.size <= 4:
            gains, probabilities = self._key()
            return f"Channel(gains={list(gains)}, probabilities={list(probabilities)})"
        mean = 10 * math.log10(self.mean_gain) if self.mean_gain else -math.inf
        return f"Channel({self.gains.size} states, {self.layers} layers, mean gain {mean:.1f} dB)"

    def _key(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        return tuple(self.gains.tolist()), tuple(self.probabilities.tolist())


def with_notes(channel: Channel, notes: Iterable[str]) -> Channel:
    """Give a new channel its `notes`, and return it."""
    checks.settle(channel, _notes=tuple(notes))
    return channel
