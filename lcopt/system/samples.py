"""Measurements of a link as power gains: RSSI, SNR and path loss, and lost packets."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from lcopt.errors import InputError
from lcopt.system import checks
from lcopt.system.checks import Array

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
    absent = np.isnan(values)
    if unit.startswith("dB"):
        absent |= np.isinf(values) & ((values > 0) == (quantity == "path_loss"))
        if (wild := ~absent & (np.abs(values) > _MOST_DECIBELS)).any():
            raise InputError(
                f"{quote(int(wild.argmax()))}, which is no level in {unit}. {_BLANK_IT}"
            )
        zero = values == 0
        others = values[~(absent | zero)]
        if unit == "dBm" and zero.any() and others.size and others.max() < -30:
            raise InputError(
                f"{quote(int(zero.argmax()))}, far above every other RSSI. {_BLANK_IT}"
            )
        linear = 10 ** ((-values if quantity == "path_loss" else values) / 10)
    else:
        if (wild := (values < 0) | np.isinf(values)).any():
            raise InputError(
                f"{quote(int(wild.argmax()))}, which is no linear value. If the samples are in "
                "decibels, set quantity and unit to say so."
            )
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
