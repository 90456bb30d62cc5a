"""A regulated solar sensor, and the typical year of Greensboro that pvlib ships."""

import functools
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import lcopt

NODE = lcopt.Link(
    channel=lcopt.Channel.rayleigh(10).with_path_loss(130),
    battery=lcopt.Battery(20.0, 10.0, lcopt.Resistive(2.0, 2.5), leakage=1e-6),
    timing="interleaved",
    circuit_power=0.03,
    frame_length=3600.0,
    bandwidth=125e3,
    noise_density=1.6e-20,
    sleep_power=15e-6,
    amplifier_efficiency=0.3,
)
LIMITS = {"peak": lcopt.rules.peak_power(0.025), "airtime": lcopt.rules.duty_cycle(0.01)}
DEMAND = {"demand": lcopt.rules.min_rate(100.0)}


@functools.cache
def year():
    """The harvest of a 2 cm² cell at 10%."""
    path = Path(find_spec("pvlib").origin).parent / "data" / "723170TYA.CSV"
    return lcopt.read_harvest(path, area=2e-4, efficiency=0.1)


def halves(weeks=53):
    """The even and the odd weeks among the first `weeks`."""
    power = year().power[: weeks * 168]
    odd = np.arange(power.size) // 168 % 2
    return [lcopt.Trace(power[odd == half], 3600.0) for half in (0, 1)]
