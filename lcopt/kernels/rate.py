"""The expected rate of a transmit phase, one number at a time.

`layer` indexes `Radio.layers`, `power` is X, the amplifier's input in W, and `attenuation` is
1/(g·η); see `lcopt.kernels.lowering`. The solvers' phase 0 is idle.
"""

import math

from lcopt.compiler.plain import plain
from lcopt.kernels.lowering import Radio


@plain
def phase_count(radio: Radio) -> int:
    """Return the phases that the solvers use, idle included."""
    return 1 + (min(len(radio.layers), 1) if radio.superposed else len(radio.layers))


@plain
def layer_of(radio: Radio, phase: int, power: float, attenuation: float) -> int:
    """Return the layer that takes the last watt of `power` in a transmit phase."""
    if not radio.superposed:
        return phase - 1
    low, high = 0, len(radio.layers) - 1
    while low < high:
        middle = (low + high + 1) // 2
        if radio.layers[middle].floor * attenuation <= power:
            low = middle
        else:
            high = middle - 1
    return low


@plain
def rate_at(radio: Radio, layer: int, power: float, attenuation: float) -> float:
    """Return the expected rate, bit/s, when the last watt of `power` goes to `layer`."""
    it = radio.layers[layer]
    snr = (power - it.floor * attenuation) / ((it.noise + it.floor) * attenuation)
    # The plain logarithm is quicker, and accurate to 1e-14 there.
    return it.floor_rate + it.weight * (math.log(1 + snr) if snr > 0.02 else math.log1p(snr))


@plain
def marginal_rate(radio: Radio, layer: int, power: float, attenuation: float) -> float:
    """Return the slope of `rate_at`, bit/J."""
    it = radio.layers[layer]
    return it.weight / (it.noise * attenuation + power)


@plain
def power_for(radio: Radio, phase: int, rate: float, attenuation: float) -> float:
    """Return the power with which a transmit phase reaches an expected `rate`, bit/s."""
    layer = phase - 1
    if radio.superposed:
        while layer + 1 < len(radio.layers) and radio.layers[layer + 1].floor_rate <= rate:
            layer += 1
    it = radio.layers[layer]
    snr = math.expm1(min((rate - it.floor_rate) / it.weight, 700.0))
    return (it.floor + (it.noise + it.floor) * snr) * attenuation
