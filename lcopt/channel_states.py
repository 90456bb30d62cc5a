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
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lcopt.errors import InputError
from lcopt.kernels.strategy import Superposition
from lcopt.system import checks
from lcopt.system.channel import Channel, with_notes
from lcopt.system.checks import Array
from lcopt.system.rate import SnrGap

#: For each quantity, its units. The first is the default.
UNITS = {
    "gain": ("linear", "dB"),
    "rssi": ("dBm", "dBW", "W", "mW", "uW", "nW", "pW"),
    "snr": ("dB", "linear"),
    "path_loss": ("dB",),
}
_SPOKEN = {"gain": "power gains", "rssi": "RSSI", "snr": "SNR", "path_loss": "path loss"}
_SCALES = {"dBm": 1e-3, "mW": 1e-3, "uW": 1e-6, "nW": 1e-9, "pW": 1e-12}
_MOST_DECIBELS = 300
_BLANK_IT = "If it marks a lost packet, set missing to it for a file, or make it NaN in an array."


def as_gains(
    samples: Any,
    *,
    quantity: str,
    unit: str | None,
    transmit_power: float | None,
    noise_power: float | None,
    lost: str,
    quote: Callable[[int], str] | None = None,
) -> tuple[Array, list[str]]:
    """Return linear power gains, and notes on how they were found. See `Channel.from_samples`.

    `quote` starts a message about the sample at an index.
    """
    units = UNITS[checks.choice("quantity", quantity, UNITS)]
    unit = next((u for u in units if u != "mW" and u.lower() == str(unit).lower()), unit)
    unit = checks.choice(f"unit of {_SPOKEN[quantity]}", units[0] if unit is None else unit, units)
    checks.choice("lost", lost, ("outage", "skip"))
    scale, said = _scale(quantity, transmit_power, noise_power)
    values = _with_blanks(samples)
    quote = quote or (lambda row: f"samples[{row}] is {values[row]:g}")

    def refuse(wrong: NDArray[np.bool_], why: str) -> None:
        if wrong.any():
            raise InputError(f"{quote(int(wrong.argmax()))}, {why}")

    absent = np.isnan(values)
    if unit.startswith("dB"):
        absent |= np.isinf(values) & ((values > 0) == (quantity == "path_loss"))
        wild = ~absent & (np.abs(values) > _MOST_DECIBELS)
        refuse(wild, f"which is no level in {unit}. {_BLANK_IT}")
        others = values[~absent & (values != 0)]
        if unit == "dBm" and others.size and others.max() < -30:
            refuse(values == 0, f"far above every other RSSI. {_BLANK_IT}")
        linear = 10 ** ((-values if quantity == "path_loss" else values) / 10)
    else:
        remedy = "If the samples are in decibels, set quantity and unit to say so."
        refuse((values < 0) | np.isinf(values), f"which is no linear value. {remedy}")
        linear = values
    gains = np.where(absent, 0.0, linear) * scale * _SCALES.get(unit, 1.0)
    if not gains.any():
        raise InputError("No sample has a signal; give at least one received packet.")
    if quantity in ("rssi", "path_loss") and gains.max() > 1:
        raise InputError(
            f"{quote(int(gains.argmax()))}, so more power would arrive than was sent. Check the "
            "sign, the unit and transmit_power, or blank it if it marks a lost packet."
        )
    notes = [f"The {values.size:,} samples are {_SPOKEN[quantity]} ({unit}){said}."]
    if absent.any():
        meaning = "count as outages" if lost == "outage" else "are left out"
        notes.append(f"Missing samples {meaning}: {absent.sum():,} ({absent.mean():.1%}).")
    return (gains if lost == "outage" else gains[~absent]), notes


def _scale(
    quantity: str, transmit_power: float | None, noise_power: float | None
) -> tuple[float, str]:
    """Return what turns a linear sample in SI units into a gain, and that in words."""
    if quantity in ("gain", "path_loss"):
        if transmit_power is not None:
            raise InputError(
                f"transmit_power is set, but the samples are {_SPOKEN[quantity]}. Leave it out, "
                "or set quantity to 'rssi' or 'snr'."
            )
        return 1.0, ""
    if transmit_power is None:
        raise InputError(
            f"{_SPOKEN[quantity]} needs transmit_power, the power in W at which the packets were "
            "sent (14 dBm is 0.025 W)."
        )
    sent = checks.number("transmit_power", transmit_power, "W", positive=True)
    said = f", sent at {_watts(sent)}"
    if quantity == "rssi":
        return 1 / sent, said
    if noise_power is None:
        raise InputError(
            "SNR needs noise_power, the receiver's noise in W. Give the link's "
            "noise_density * bandwidth, so that it sees the measured SNR at transmit_power."
        )
    noise = checks.number("noise_power", noise_power, "W", positive=True)
    return noise / sent, f"{said} over a noise of {_watts(noise)}"


def _watts(power: float) -> str:
    return f"{power:.4g} W ({10 * math.log10(power) + 30:.1f} dBm)"


def _with_blanks(samples: Any) -> Array:
    """Return samples as floats, with NaN for None and for what is masked."""
    if hasattr(samples, "magnitude"):
        raise InputError("samples carries a unit; give plain numbers, and set unit.")
    try:
        if hasattr(samples, "isna"):  # pandas has its own marks
            samples = samples.astype(object).where(~samples.isna(), None)
        given = np.ma.asarray(samples)
        if given.dtype.kind not in "fiuO":
            hint = "; the power gain of a complex h is abs(h)**2" * (given.dtype.kind == "c")
            raise TypeError(f"found {given.dtype.name}{hint}")
        values: Array = np.ma.filled(given.astype(np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"samples is not an array of plain numbers ({error}).") from None
    if values.ndim != 1 or values.size == 0:
        raise InputError(f"samples has shape {values.shape}; give a flat list of numbers.")
    return values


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
    layers = Superposition(1 / relative, above / samples.size, 1.0, SnrGap())
    chosen = layers.envelope.index
    if chosen.size > states:
        powers = 10 ** ((_ANY_SNR if snr is None else np.array([snr])) / 10)
        chosen = _best_of_envelope(layers, states, powers)
    chosen = _with_spare_states(np.sort(chosen), relative, above, states)
    shares = -np.diff([samples.size, *above[chosen], 0]) / samples.size
    first = 0 if shares[0] > 0 else 1
    return np.append(0.0, gains[chosen])[first:], shares[first:]


def _best_of_envelope(layers: Superposition, states: int, powers: Array) -> Indices:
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
            floor = gains[low] if low >= 0 else 0
            rise = (gains[inside] - floor) * (above[inside] - beyond[high])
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


def channel_from_gains(
    gains: Array,
    states: int,
    design_snr: float | None,
    notes: Iterable[str],
    cls: type[Channel] = Channel,
) -> Channel:
    """Return the channel whose `states` suit measured power gains best, with `notes` on them."""
    if checks.count("states", states) > MOST_STATES:
        raise InputError(f"states is {states:,}; give at most {MOST_STATES:,}.")
    if design_snr is not None and abs(checks.real("design_snr", design_snr, "dB")) > 200:
        raise InputError(f"design_snr is {design_snr:g} dB; give one from -200 to 200 dB.")
    channel = cls(*best_states(gains, states, design_snr))
    aim = "mean SNRs from -10 to 40" if design_snr is None else f"a mean SNR of {design_snr:g}"
    chosen = f"The states, {channel.layers} in all, give the best rate for {aim} dB."
    return with_notes(channel, [*notes, chosen])
