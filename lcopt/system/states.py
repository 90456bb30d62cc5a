"""The N channel states that get the most rate out of measured gains.

A state's gain is one of the samples, and it stands for the samples from there up to the next state,
so every rate is one that the measured channel supported. With q_i the share of the samples at or
above the gain h_i, and s_i = 1/h_i, superposed layers at a power P give the rate

    ∫_0^P max_i q_i/(s_i + z) dz.

The integrand is convex in (s_i/q_i, 1/q_i), so a best set needs only states on the upper envelope
of all the samples. Along the envelope the integral is a sum over neighbouring pairs, and dynamic
programming finds the best N exactly.
"""

import heapq

import numpy as np
from numpy.typing import NDArray

from lcopt.system.checks import Array
from lcopt.system.layers import Layers
from lcopt.system.rate import SnrGap

Indices = NDArray[np.intp]

#: The most states that can be asked for. A longer envelope is thinned to this many candidates.
MOST_STATES = 1000
#: The mean SNRs, dB, over which the rate is averaged when the operating point is not known.
_ANY_SNR = np.arange(-10.0, 41.0, 5.0)


def best_states(samples: Array, states: int, snr: float | None) -> tuple[Array, Array]:
    """Return ascending gains and their probabilities, with an outage first if there is one.

    Args:
        samples: Power gains, linear. At least one is above 0.
        states: How many states above 0 are wanted. There are fewer if the samples have fewer gains.
        snr: The samples' mean SNR, dB, at which the rate is to be best. With None, the mean over
            `_ANY_SNR` of the share of the unquantised rate is best.
    """
    gains, counts = np.unique(samples[samples > 0], return_counts=True)
    above = np.cumsum(counts[::-1])[::-1]
    relative = np.maximum(gains / samples.mean(), 1e-100)
    layers = Layers(1 / relative, above / samples.size, 1.0, True, SnrGap())
    chosen = layers.envelope.index
    if chosen.size > states:
        powers = 10 ** ((_ANY_SNR if snr is None else np.array([snr])) / 10)
        chosen = _best_of_envelope(layers, states, powers)
    chosen = _with_spare_states(np.sort(chosen), relative, above, states)
    shares = -np.diff([samples.size, *above[chosen], 0]) / samples.size
    first = 0 if shares[0] > 0 else 1
    return np.append(0.0, gains[chosen])[first:], shares[first:]


def _best_of_envelope(layers: Layers, states: int, powers: Array) -> Indices:
    envelope = layers.envelope.index
    count = min(envelope.size, MOST_STATES)
    candidates = envelope[np.linspace(0, envelope.size - 1, count).round().astype(np.intp)]
    noise, decoded = layers.noise[candidates], layers.decoded[candidates]
    weights = 1 / layers.phase_rate(powers[:, None])[:, 0]

    def rate(which: Indices, limit: Array | float) -> Array:
        """∫ q/(s + z) dz from 0 to the limit or to the power, weighted over the powers."""
        total = np.zeros(which.size)
        for power, weight in zip(powers, weights, strict=True):
            total += weight * np.log1p(np.minimum(limit, power) / noise[which])
        return decoded[which] * total

    strong, weak = np.triu_indices(count, 1)
    lead = decoded[strong] * noise[weak] - decoded[weak] * noise[strong]
    crossing = np.maximum(lead / (decoded[weak] - decoded[strong]), 0.0)
    # What a state adds when it takes over from the next weaker one below their crossing.
    adds = np.full((count, count), -np.inf)
    adds[strong, weak] = rate(strong, crossing) - rate(weak, crossing)
    value, following = rate(np.arange(count), np.inf), []
    for _ in range(states - 1):
        options = adds + value
        following.append(options.argmax(axis=1))
        value = options.max(axis=1)
    path = [int(value.argmax())]
    for choice in reversed(following):
        path.append(int(choice[path[-1]]))
    return candidates[path]


def _with_spare_states(chosen: Indices, gains: Array, above: Indices, states: int) -> Indices:
    """Spend states that cannot add rate where they bring the mean gain nearest the samples'."""
    beyond = np.append(above, 0)
    cuts: list[tuple[float, int, int, int]] = []

    def offer(low: int, high: int) -> None:
        """Find the best new state between two others; −1 is the outage."""
        inside = np.arange(low + 1, high)
        if inside.size:
            rise = (gains[inside] - (gains[low] if low >= 0 else 0)) * (
                above[inside] - beyond[high]
            )
            heapq.heappush(cuts, (-rise.max(), int(inside[rise.argmax()]), low, high))

    result = chosen.tolist()
    for low, high in zip([-1, *result], [*result, gains.size], strict=True):
        offer(low, high)
    while cuts and len(result) < states:
        _, new, low, high = heapq.heappop(cuts)
        result.append(new)
        offer(low, new)
        offer(new, high)
    return np.sort(result)
