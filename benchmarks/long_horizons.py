"""The long instances of the fast method's benchmarks."""

from pathlib import Path
from typing import Any

import numpy as np

import lcopt

PANEL = {"area": 1e-3, "efficiency": 0.15}


def paper_instance(strategy: str, frames: int) -> tuple[lcopt.Link, np.ndarray]:
    """The paper's setting: N = 10, a 30 mJ battery, and 0, 50 or 100 mW in each frame."""
    link = lcopt.Link(
        channel=lcopt.Channel.gamma(1, 10, edge="upper"),
        battery=lcopt.Battery(0.03, losses=lcopt.Resistive(5.0, 1.5)),
        strategy=strategy,
        circuit_power=0.01,
    )
    return link, np.random.default_rng(0).choice([0.0, 0.05, 0.1], frames)


def minutes_of_sunlight(path: Path | None) -> np.ndarray:
    """A 10 cm² panel's power in each minute of a weather file, or of a Greensboro January, W."""
    if path is not None:
        return lcopt.read_harvest(path, **PANEL).resample(60).power
    import pvlib

    year = lcopt.read_harvest(Path(pvlib.__file__).parent / "data" / "723170TYA.CSV", **PANEL)
    return np.interp(np.arange(31 * 1440) / 60, np.arange(len(year)) + 0.5, year.power)


def solar_instance(
    strategy: str, frames: int, sunlight: np.ndarray
) -> tuple[lcopt.Link, np.ndarray]:
    """A solar node with a 500 J battery and ten channel states, in frames of one minute.

    The sunlight is repeated as often as needed, under seeded clouds after the first time. A
    horizon shorter than a day starts at noon.
    """
    link = lcopt.Link(
        channel=lcopt.Channel.gamma(1, 10).with_path_loss(120),
        battery=lcopt.Battery(500.0, losses=lcopt.Resistive(2.0, 3.6)),
        strategy=strategy,
        circuit_power=0.02,
        frame_length=60.0,
        bandwidth=125e3,
        noise_density=1.6e-20,
    )
    knots = np.random.default_rng(0).uniform(0.3, 1.0, frames // 20 + 2)
    clouds = np.interp(np.arange(frames) / 20, np.arange(knots.size), knots)
    clouds[: sunlight.size] = 1.0
    return link, np.resize(sunlight[720 if frames < 1440 else 0 :], frames) * clouds


def regulated_node() -> tuple[lcopt.Link, lcopt.Trace, dict[str, Any]]:
    """A sensor with a 2 cm² cell and a supercapacitor, over a Greensboro year, and its rules."""
    import pvlib

    weather = Path(pvlib.__file__).parent / "data" / "723170TYA.CSV"
    link = lcopt.Link(
        channel=lcopt.Channel.rayleigh(10).with_path_loss(130),
        battery=lcopt.Battery(20.0, 10.0, lcopt.Resistive(2.0, 2.5), leakage=1e-6),
        timing="interleaved",
        frame_length=3600.0,
        circuit_power=0.03,
        sleep_power=15e-6,
        amplifier_efficiency=0.3,
        bandwidth=125e3,
        noise_density=1.6e-20,
    )
    rules = {"peak": lcopt.rules.peak_power(0.025), "duty": lcopt.rules.duty_cycle(0.01)}
    return link, lcopt.read_harvest(weather, area=2e-4, efficiency=0.1), rules
