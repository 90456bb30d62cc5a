"""Instances that many tests share: the reference set, and seeded ones over the same ranges."""

import dataclasses
import json
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

import lcopt
from lcopt.check.replay import replay
from lcopt.kernels.instance import Instance

DATA = Path(__file__).parent / "data"
SHARED = Path(__file__).parents[2] / "shared"


class Reference(NamedTuple):
    name: str
    link: lcopt.Link
    harvest: list
    lower: float
    upper: float


def _reference(row):
    battery = lcopt.Battery(
        capacity=math.inf if row["capacity"] is None else row["capacity"],
        initial=row["initial"],
        losses=lcopt.Resistive(row["resistance"], row["voltage"]),
    )
    fields = ("strategy", "timing", "circuit_power", "frame_length", "bandwidth", "noise_density")
    channel = lcopt.Channel(row["gains"], row["probabilities"])
    link = lcopt.Link(channel, battery, **{name: row[name] for name in fields})
    return Reference(row["name"], link, row["harvest"], row["bits_lower"], row["bits_upper"])


#: Instances whose optimum, computed by code separate from lcopt, lies in [lower, upper].
REFERENCES = {
    case.name: case
    for case in map(_reference, map(json.loads, (DATA / "offline.jsonl").read_text().splitlines()))
}


class Node(NamedTuple):
    name: str
    link: lcopt.Link
    harvest: object
    constraints: dict
    bits: float | None
    fails_in_frame: int | None


def _node(row):
    def pick(*names):
        return {name: row[name] for name in names if row.get(name) is not None}

    losses = lcopt.Resistive(row.get("resistance", 0.0), row.get("voltage", 3.0))
    link = lcopt.Link(
        lcopt.Channel(row.get("gains", [1.0]), row.get("probabilities", [1.0])),
        lcopt.Battery(losses=losses, **pick("capacity", "initial", "leakage")),
        **pick("strategy", "timing", "circuit_power", "frame_length", "bandwidth"),
        **pick("noise_density", "path_gain", "sleep_power", "amplifier_efficiency"),
    )
    harvest = lcopt.Packets(row["packets"]) if "packets" in row else row["harvest"]
    limits = pick("peak_power", "duty_cycle", "reserve")
    rules = {name: getattr(lcopt.rules, name)(limit) for name, limit in limits.items()}
    return Node(row["name"], link, harvest, rules, row.get("bits"), row.get("fails_in_frame"))


#: Real nodes with their optimum, computed by code separate from lcopt, or the frame that fails.
NODES = {
    case.name: case
    for case in map(_node, map(json.loads, (DATA / "node.jsonl").read_text().splitlines()))
}


def paper_link(**changes):
    """The paper's numerical setting, with a 30 mJ battery."""
    fields = {
        "channel": lcopt.Channel.gamma(1, 10, edge="upper"),
        "battery": lcopt.Battery(0.03, losses=lcopt.Resistive(5.0, 1.5)),
        "circuit_power": 0.01,
    }
    return lcopt.Link(**{**fields, **changes})


def unit_radio(battery=None, **fields):
    """A link that sends log2(1 + P) bit/s."""
    channel, battery = lcopt.Channel([1.0], [1.0]), battery or lcopt.Battery()
    return lcopt.Link(channel, battery, bandwidth=1.0, noise_density=1.0, **fields)


def _log_uniform(rng, low, high):
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def random_harvest(rng, frames):
    """A harvest with a mean near 1: noisy, on and off, constant, spiky, or days and nights."""
    kind = rng.integers(6)
    if kind == 0:
        return rng.exponential(1.0, frames)
    if kind == 1:
        return rng.choice([0.0, 1.0, 2.0], frames)
    if kind == 2:
        return np.ones(frames)
    if kind == 3:
        return np.where(rng.random(frames) < 0.1, rng.exponential(10.0, frames), 0.0)
    if kind == 4:
        return rng.lognormal(-1.0, 1.5, frames)
    angle = 2 * np.pi * (np.arange(frames) / rng.uniform(4, 4 + frames) + rng.random())
    return 3 * np.maximum(np.sin(angle), 0) * rng.uniform(rng.random(), 1, frames)


def random_losses(rng, power):
    """Any shipped loss model, sized for a harvest of about `power` W."""
    kind = rng.integers(3)
    if kind == 0:
        return lcopt.ConstantEfficiency(*rng.choice([0.5, 0.8, 0.95, 1.0], 2))
    if kind == 1:
        bends = [rng.choice([0, 1, 1]) * _log_uniform(rng, 1e-3, 3) / power for _ in range(2)]
        return lcopt.AsymmetricResistive(*bends, voltage=1.0)
    curves = []
    for _ in range(2):
        widths = power * rng.exponential(1.0, rng.integers(1, 5))
        slopes = np.sort(rng.uniform(0.1, 1, widths.size))[::-1]
        curves.append(np.column_stack([np.cumsum(widths), np.cumsum(widths * slopes)]))
    return lcopt.PiecewiseLinear(*curves)


def random_instance(seed, most_frames=30, any_losses=False, **changes):
    """A link and a harvest: µW to W, frames of 1 ms to 1 h, mean SNR from −20 to 50 dB."""
    rng = np.random.default_rng(seed)
    frames = int(_log_uniform(rng, 1, most_frames + 1))
    states = int(rng.integers(1, 13))
    power = _log_uniform(rng, 1e-6, 1)
    length = float(rng.choice([1e-3, 0.1, 1.0, 60.0, 3600.0]))
    harvest = power * random_harvest(rng, frames)

    if rng.random() < 0.5:
        channel = lcopt.Channel.gamma(_log_uniform(rng, 0.5, 8), states, edge="upper")
    else:
        channel = lcopt.Channel(rng.lognormal(0, 1.5, states), rng.dirichlet(np.ones(states)))
    bandwidth = _log_uniform(rng, 1e3, 1e7)
    snr = 10 ** rng.uniform(-2, 5)

    tiny, usual = _log_uniform(rng, 1e-4, 1e-1), _log_uniform(rng, 0.1, 10 + frames)
    capacity = power * length * rng.choice([0, tiny, usual, math.inf], p=[0.06, 0.24, 0.45, 0.25])
    initial = rng.choice([0, 0, rng.random(), 1]) * min(capacity, 3 * power * length)
    bend = rng.choice([0, 1, 1, 1]) * _log_uniform(rng, 1e-3, 3) / power
    fields = {
        "channel": channel,
        "strategy": str(rng.choice(["lsc", "ltm"])),
        "timing": str(rng.choice(["sequential", "sequential", "interleaved"])),
        "circuit_power": rng.choice([0, 1, 1, 1]) * power * _log_uniform(rng, 0.01, 5),
        "frame_length": length,
        "bandwidth": bandwidth,
        "noise_density": channel.mean_gain * power / (snr * bandwidth),
    }
    losses = random_losses(rng, power) if any_losses else lcopt.Resistive(bend * 1.5**2, 1.5)
    fields["battery"] = lcopt.Battery(capacity, initial, losses)
    return lcopt.Link(**{**fields, **changes}), harvest


def extreme_instance(seed, most_frames=300):
    """A `random_instance` with its capacity, charge, noise and circuit pushed by many decades."""
    link, harvest = random_instance(seed, most_frames, any_losses=seed % 3 == 0)
    rng = np.random.default_rng([seed, 1])

    def push(low, high):
        return 10 ** rng.uniform(low, high) if rng.random() < 0.5 else 1.0

    capacity = link.battery.capacity * push(-8, 8)
    initial = min(capacity, link.battery.initial * push(-3, 5))
    if rng.random() < 0.2:
        harvest = harvest * 10 ** rng.uniform(-8, 0, harvest.size)
    if rng.random() < 0.2:
        harvest = np.where(rng.random(harvest.size) < 0.5, link.circuit_power, harvest)
    channel = link.channel
    if rng.random() < 0.2:
        channel = lcopt.Channel.gamma(rng.uniform(0.5, 50), int(rng.integers(2, 80)))
    link = dataclasses.replace(
        link,
        channel=channel,
        battery=lcopt.Battery(capacity, initial, link.battery.losses),
        noise_density=link.noise_density * push(-4, 4),
        circuit_power=link.circuit_power * push(-3, 1),
    )
    return link, harvest


def random_node(seed, most_frames=30, **changes):
    """A `random_instance` with any mix of gains, lengths, a load, an amplifier, a leak and packets.

    About one in ten cannot carry its load.
    """
    link, harvest = random_instance(seed, most_frames, any_losses=seed % 3 == 0)
    rng, frames = np.random.default_rng([seed, 2]), harvest.size
    length, power, fields = link.frame_length, harvest.mean() or 1e-3, {}
    battery = link.battery
    if rng.random() < 0.6:
        gains = rng.lognormal(0, rng.choice([0.3, 2.0]), frames) * (rng.random(frames) > 0.15)
        fields["path_gain"] = gains if rng.random() < 0.8 else _log_uniform(rng, 0.01, 10)
    if rng.random() < 0.5:
        fields["frame_length"] = length * rng.lognormal(0, 0.8, frames)
    if rng.random() < 0.5:
        fields["amplifier_efficiency"] = rng.uniform(0.05, 1)
    if rng.random() < 0.5:
        battery = dataclasses.replace(battery, leakage=_log_uniform(rng, 1e-4, 3) / length)
    if rng.random() < 0.5:
        load = min(power, battery.capacity / length or power) * _log_uniform(rng, 1e-3, 0.3)
        fields["sleep_power"] = load * (rng.random(frames) if rng.random() < 0.3 else 1.0)
        initial = min(battery.capacity, max(battery.initial, 5 * load * length))
        battery = dataclasses.replace(battery, initial=initial)
    if rng.random() < 0.25:
        harvest = lcopt.Packets(harvest * length)
    return dataclasses.replace(link, **{"battery": battery, **fields, **changes}), harvest


def random_limits(seed, link, harvest):
    """Keywords for `solve`: ready-made rules and objectives that bind on the node's free optimum.

    About a third of them cannot be kept. It raises `InfeasibleError` if the node cannot live.
    """
    rng, rules = np.random.default_rng([seed, 3]), lcopt.rules
    free = lcopt.solve(link, harvest, "fast")
    schedule, battery = free.schedule, link.battery
    frames, length = len(schedule.duration), schedule.duration.sum(axis=1)
    played = replay(Instance.of(link, harvest), schedule)
    power = played.fields.radiated.sum() / max(schedule.duration[:, 1:].sum(), 1e-300) or 1e-3
    level = max(played.phase_level.max(), 0.0) or 1e-3

    def share(low=0.05, high=1.2):
        return _log_uniform(rng, low, high)

    def by_frame(value):
        return (
            value * rng.random(frames) * (rng.random(frames) > 0.1) if rng.random() < 0.3 else value
        )

    rate = free.bits / length.sum() * share(1e-4, 0.7) * (np.asarray(link.path_gain) > 0)
    if rng.random() < 0.8:
        rate = rate * Instance.of(link, harvest).can_send
    reserve = share() * (level if rng.random() < 0.3 else battery.initial)
    choices = {
        "reserve": rules.reserve(by_frame(reserve)),
        "final": rules.final_reserve(share() * level),
        "cyclic": rules.cyclic(),
        "peak": rules.peak_power(by_frame(share(0.02, 2) * power)),
        "charge": rules.charge_limit(by_frame(share() * (played.stored.sum(1) / length).max())),
        "discharge": rules.discharge_limit(by_frame(share() * schedule.discharge.max())),
        "mean": rules.mean_power(share(0.01) * played.fields.radiated.sum() / length.sum()),
        "throughput": rules.battery_throughput(share() * played.fields.drawn.sum()),
        "duty": rules.duty_cycle(by_frame(share(0.005, 1))),
        "rate": rules.min_rate(by_frame(rate)),
    }
    odds = np.array([2, 1, 1, 2, 1, 1, 1, 1, 2, 4])
    names = rng.choice(list(choices), rng.integers(1, 5), replace=False, p=odds / odds.sum())
    price = free.bits / (played.fields.drawn.sum() + played.fields.radiated.sum() or 1.0)
    objectives = [
        lcopt.objectives.weighted_bits(rng.random(frames) * (rng.random(frames) > 0.2)),
        lcopt.objectives.bits_less_wear(share() * price),
        lcopt.objectives.max_min_fairness(),
        *[None] * 4,
    ]
    free_start = rng.random() < (0.6 if "cyclic" in names else 0.1 * (battery.capacity < math.inf))
    return {
        "constraints": {str(name): choices[name] for name in names},
        "objective": objectives[rng.integers(7)],
        "free_start": bool(free_start),
    }
