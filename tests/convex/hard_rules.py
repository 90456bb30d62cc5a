"""Feasible problems under rules that are hard to scale, each with its right objective."""

import cvxpy as cp
import numpy as np

import lcopt
from lcopt import rules

SMALL = lcopt.Link(
    lcopt.Channel.rayleigh(10),
    lcopt.Battery(0.03, losses=lcopt.Resistive(5.0, 1.5)),
    circuit_power=0.01,
)
FOUR = [0.1, 0.0, 0.05, 0.02]
FREE = 9_591_274.9  # SMALL on FOUR with no rules
KEEPS_10_MJ = 9_223_056.0  # and with 0.01 J left at the end
FADING = lcopt.Channel.rayleigh(5, mean=1e-8)
STEADY = lcopt.Channel([1e-8], [1.0])


def radio(channel, bandwidth, circuit_power, frame_length=3600, **battery):
    return lcopt.Link(
        channel,
        lcopt.Battery(**battery),
        circuit_power=circuit_power,
        bandwidth=bandwidth,
        frame_length=frame_length,
        noise_density=4e-21,
    )


def day(peak, frames=24):
    return peak * np.maximum(-np.cos(2 * np.pi * (np.arange(frames) + 0.5) / frames), 0)


def cases():
    """Yield the name, the right objective, the link, the harvest and the options of `solve`."""
    cell = lcopt.Resistive(2.0, 3.0)
    wide = radio(FADING, 20e6, 0.1, capacity=2000.0, initial=1000.0, losses=cell)

    # The rules leave the link almost silent. There is energy for all the data, on the layer that
    # is decoded most often.
    yield (
        "4 kbit on 20 MHz",
        4000,
        radio(STEADY, 20e6, 0.1, initial=1000.0),
        [0.1] * 4,
        {"constraints": {"data": rules.data_arrivals([0, 4000, 0, 0])}},
    )
    yield (
        "four packets a day",
        16000 * FADING.decode_probabilities[0],
        wide,
        day(0.1),
        {"constraints": {"data": rules.data_arrivals(4000 * (np.arange(24) % 6 == 2))}},
    )
    yield (
        "least backlog",
        0,
        wide,
        day(0.1),
        {
            "constraints": {"data": rules.data_arrivals(200)},
            "objective": lambda v: (
                -cp.sum(200 * np.arange(1, 25) - cp.cumsum(cp.sum(v.sent_bits, axis=1)))
            ),
        },
    )
    miss = cp.Variable(4, nonneg=True)
    yield (
        "a slack rule with a large penalty",
        FREE,
        SMALL,
        FOUR,
        {
            "constraints": {"rate": lambda v: v.frame_bits + miss >= 3e5},
            "objective": lambda v: cp.sum(v.frame_bits) - 1e9 * cp.sum(miss),
        },
    )

    # A start or a variable whose range cannot be guessed.
    faint = radio(
        lcopt.Channel.rayleigh(5, mean=1e-12), 125e3, 1e-3, 1, losses=lcopt.Resistive(5.0, 3.0)
    )
    yield (
        "least start",
        day(1e-5, 12).sum() - 1000,
        faint,
        day(1e-5, 12),
        {
            "constraints": {"keep": rules.final_reserve(1000.0)},
            "objective": lambda v: -v.level[0],
            "free_start": True,
        },
    )
    yield (
        "cyclic with a reserve",
        1425.745,
        faint,
        day(1e-5, 12),
        {
            "constraints": {"keep": rules.final_reserve(1.0), "cyclic": rules.cyclic()},
            "free_start": True,
        },
    )
    y = cp.Variable(bounds=[0, 1e20])
    yield (
        "a loose bound on a variable",
        KEEPS_10_MJ,
        SMALL,
        FOUR,
        {
            "constraints": {
                "r": lambda v: [v.level[-1] >= 0.01, y <= cp.sum(v.frame_bits), y <= 1e20]
            },
            "objective": lambda v: y,
        },
    )

    # Rules that must hold to their own small terms.
    yield (
        "most energy left, 1 MHz",
        52.57587,
        radio(FADING, 1e6, 0.01, initial=25.0, losses=cell),
        day(1e-3),
        {
            "constraints": {"data": rules.data_arrivals(200, deadline=1)},
            "objective": lambda v: v.level[-1],
        },
    )
    yield (
        "most energy left, 20 MHz",
        3710.067,
        radio(FADING, 20e6, 0.1, initial=1000.0, losses=cell),
        day(0.1),
        {
            "constraints": {"data": rules.data_arrivals(4000, deadline=1)},
            "objective": lambda v: v.level[-1],
        },
    )
    fixed = radio(lcopt.Channel([1e-12], [1.0]), 125e3, 5e-3, capacity=20.0, initial=5.0)
    yield (
        "one power setting",
        8000,
        fixed,
        [0.0, 1e-3],
        {
            "constraints": {
                "power": lambda v: v.radiated_energy == 0.025 * v.on_time,
                "data": rules.data_arrivals(4000),
            }
        },
    )
    x = cp.Variable(2)
    yield (
        "joules and bits in one variable",
        KEEPS_10_MJ,
        SMALL,
        FOUR,
        {
            "constraints": {
                "r": lambda v: [x[0] == v.level[-1], x[0] >= 0.01, x[1] <= cp.sum(v.frame_bits)]
            },
            "objective": lambda v: x[1],
        },
    )
    dbm = cp.Parameter(value=14.0)
    yield (
        "a function of a parameter, total",
        5_052_592.8,
        SMALL,
        FOUR,
        {"constraints": {"total": lambda v: cp.sum(v.radiated_energy) <= 1e-3 * 10 ** (dbm / 10)}},
    )

    # Unusual expressions.
    yield (
        "a function of a parameter, peak",
        8_899_539.9,
        SMALL,
        FOUR,
        {
            "constraints": {
                "peak": lambda v: v.phase_radiated <= 1e-3 * 10 ** (dbm / 10) * v.duration
            }
        },
    )
    yield (
        "a rule on no frame",
        6_740_448.0,
        SMALL,
        [0.1, 0.1],
        {"constraints": {"quiet": lambda v: v.on_time[v.harvest == 0] == 0}},
    )
    yield (
        "a rule between frames, with one frame",
        3_370_224.0,
        SMALL,
        [0.1],
        {"constraints": {"rise": lambda v: v.frame_bits[1:] >= v.frame_bits[:-1]}},
    )
