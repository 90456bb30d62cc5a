"""Seeded problems under rules whose optimum follows from a formula or a search in one variable.

The traffic runs from 1e-12 of what the link could send up to all of it, and penalties up to 1e9.
Nothing here calls a solver of lcopt.
"""

import copy
import dataclasses
import math
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy.optimize import brentq, minimize_scalar

import lcopt
from lcopt import objectives, rules


class Problem(NamedTuple):
    """`zero` is how far from 0 an objective may lie where the optimum is 0."""

    link: lcopt.Link
    harvest: object
    options: dict
    optimum: float
    zero: float = 0.0


class Radio:
    """A random radio, with the formulas for one frame that sends on a single layer."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng([seed, 10])
        self.frames = int(rng.integers(2, 7))
        self.power = self.spread(1e-6, 1)
        self.length = float(rng.choice([1e-3, 1.0, 60.0, 3600.0]))
        self.bandwidth = self.spread(1e3, 2e7)
        self.noise = self.power / self.spread(1e-1, 1e5)
        self.circuit = self.power * rng.choice([0, 1, 1]) * self.spread(0.01, 0.9)
        self.amplifier = float(rng.choice([1.0, 1.0, 0.3]))
        self.strategy = str(rng.choice(["lsc", "ltm"]))
        self.timing = str(rng.choice(["sequential", "interleaved"]))
        self.share = 1.0 if rng.random() < 0.05 else self.spread(1e-12, 1)
        self.penalty = 1e9 if rng.random() < 0.3 else self.spread(1, 1e9)
        self.full = self.power * self.length
        #: A frame's traffic, and the least energy that sends it.
        self.bits = self.share * self.most_bits(self.full)
        self.energy = self.least_energy(self.bits)

    def spread(self, low, high):
        return math.exp(self.rng.uniform(math.log(low), math.log(high)))

    def either(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def link(self, initial=0.0, capacity=None, losses=None, fading=False, **fields):
        """The second state is too rare to be worth a layer, unless the channel is `fading`."""
        channel = self.either(lcopt.Channel([1.0], [1.0]), lcopt.Channel([1.0, 2.0], [0.9, 0.1]))
        if fading:
            channel = lcopt.Channel([0.0, 0.1, 0.4, 1.0], [0.2, 0.2, 0.3, 0.3])
        if capacity is None:
            capacity = self.either(math.inf, (initial + 10 * self.full) * self.spread(1, 1e3))
        return lcopt.Link(
            channel,
            lcopt.Battery(capacity, initial, losses or lcopt.Lossless()),
            strategy=self.strategy,
            timing=self.timing,
            circuit_power=self.circuit,
            frame_length=self.length,
            bandwidth=self.bandwidth,
            noise_density=self.noise / self.bandwidth,
            amplifier_efficiency=self.amplifier,
            **fields,
        )

    def lossy(self):
        """Losses that deliver well over what the radio needs."""
        resistive = lcopt.Resistive(self.spread(1e-4, 1e-2) / self.power, 1.0)
        return self.either(None, resistive, lcopt.ConstantEfficiency(0.9, 0.8))

    def sunlight(self):
        return self.power * self.rng.random(self.frames) * (self.rng.random(self.frames) < 0.6)

    def dark(self, frames=None):
        return np.zeros(frames or self.frames)

    def rate(self, radiated):
        return self.bandwidth * math.log1p(radiated / self.noise) / math.log(2)

    def burst(self):
        """The radiated power that sends most bits for each joule."""
        ratio = self.amplifier * self.circuit / self.noise
        if not ratio:
            return 0.0
        snr = brentq(lambda x: (1 + x) * math.log1p(x) - x - ratio, 0, 10 + ratio, xtol=1e-300)
        return snr * self.noise

    def most_bits(self, energy):
        """What one frame sends with `energy`."""
        radiated = max(self.amplifier * (energy / self.length - self.circuit), self.burst())
        return (
            energy / (radiated / self.amplifier + self.circuit) * self.rate(radiated)
            if energy
            else 0
        )

    def least_energy(self, bits):
        """The inverse of `most_bits`."""
        steady = self.noise * math.expm1(math.log(2) * bits / (self.bandwidth * self.length))
        radiated = max(steady, self.burst())
        return (
            bits / self.rate(radiated) * (radiated / self.amplifier + self.circuit) if bits else 0
        )

    def ample(self):
        return self.frames * self.full * self.spread(20, 1e4)

    def traffic(self):
        """Bits for each frame, some of them 0."""
        bits = (
            self.bits * self.rng.uniform(0.2, 1, self.frames) * (self.rng.random(self.frames) < 0.7)
        )
        bits[self.rng.integers(self.frames)] = self.bits
        return bits


def under(objective=None, free_start=False, **constraints):
    return {"constraints": constraints, "objective": objective, "free_start": free_start}


def all_data_is_sent(r):
    """With energy to spare, all data goes out on the layer that is decoded most often."""
    bits = r.traffic() / 10
    link = r.link(r.ample(), losses=r.lossy(), fading=True)
    data = rules.data_arrivals(bits, deadline=r.either(None, 0, 1))
    return Problem(link, r.sunlight(), under(data=data), 0.8 * bits.sum())


def least_energy_for_deadlines(r):
    """Each frame's data goes out on the strongest layer, at the best burst power."""
    bits = r.traffic()
    data = rules.data_arrivals(bits, deadline=0)
    least = sum(map(r.least_energy, bits))
    if r.rng.random() < 0.5:
        link, harvest = r.link(r.ample(), losses=r.lossy(), fading=True), r.sunlight()

        def spent(v):
            return -cp.sum(v.radiated_energy) / r.amplifier - r.circuit * cp.sum(v.on_time)

        return Problem(link, harvest, under(spent, data=data), -least)
    link = r.link(r.ample(), losses=lcopt.ConstantEfficiency(0.9, 0.8), fading=True)
    return Problem(link, r.dark(), under(lambda v: -cp.sum(v.drawn), data=data), -least / 0.8)


def most_energy_left(r):
    bits = r.traffic()
    least = sum(map(r.least_energy, bits))
    initial = least * r.spread(1.5, 1e6) if r.rng.random() < 0.5 else r.ample()
    demand = r.either(rules.min_rate(bits / r.length), lambda v: v.frame_bits == bits)
    options = under(lambda v: v.level[-1], demand=demand)
    return Problem(r.link(initial), r.dark(), options, initial - least)


def a_low_peak(r):
    """With energy to spare, every frame radiates its peak for all of its duty cycle."""
    peak, duty = r.share * r.power, r.either(1.0, 0.01)
    if r.rng.random() < 0.5:
        peak, duty = r.power, r.share
    options = under(peak=rules.peak_power(peak), duty=rules.duty_cycle(duty))
    link = r.link(r.ample(), losses=r.lossy())
    return Problem(link, r.sunlight(), options, r.frames * duty * r.length * r.rate(peak))


def a_budget_of_energy(r):
    """However the energy is limited, the frames share it evenly."""
    budget = r.frames * r.energy
    initial = budget * r.spread(1.5, 1e7)
    rule = r.either(rules.battery_throughput(budget), rules.final_reserve(initial - budget))
    if rule.kind == "battery_throughput":
        initial = r.ample()
    return Problem(r.link(initial), r.dark(), under(rule=rule), r.frames * r.bits)


def a_limit_on_power(r):
    """With no circuit to power, every frame radiates as much as the limit lets it."""
    r.circuit, power = 0.0, r.share * r.power
    rule = r.either(rules.mean_power(r.amplifier * power), rules.discharge_limit(power))
    optimum = r.frames * r.length * r.rate(r.amplifier * power)
    return Problem(r.link(r.ample()), r.dark(), under(rule=rule), optimum)


def a_ceiling_on_what_is_stored(r):
    """Frame 0 has all the harvest and no link."""
    rule = r.either(rules.charge_limit(r.energy / r.length), lambda v: v.level <= r.energy)
    link = r.link(path_gain=[0.0, 1.0])
    return Problem(link, [2 * r.power, 0.0], under(rule=rule), r.bits)


def a_ceiling_on_bits(r):
    bits = r.traffic()
    rule = r.either(lambda v: v.frame_bits <= bits, lambda v: v.frame_bits == bits)
    link = r.link(r.ample(), losses=r.lossy())
    return Problem(link, r.sunlight(), under(rule=rule), bits.sum())


def one_power_setting(r):
    bits, power = r.traffic(), r.amplifier * r.power
    options = under(
        power=lambda v: v.radiated_energy == power * v.on_time, data=rules.data_arrivals(bits)
    )
    if r.rng.random() < 0.5:
        options["constraints"]["data"] = rules.data_arrivals(bits, deadline=0)
        options["objective"] = lambda v: -cp.sum(v.on_time)
    quickest = options["objective"] is not None
    link = r.link(r.ample(), losses=r.lossy(), fading=quickest)
    optimum = -bits.sum() / r.rate(power) if quickest else bits.sum()
    return Problem(link, r.sunlight(), options, optimum)


def a_soft_rule(r):
    """Two frames share the energy, and the first pays for each bit that it is short of a demand."""
    total = 2 * r.energy
    demand = r.most_bits(total) * r.either(0.2, 0.9, 1.5)

    def worth(first):
        bits = r.most_bits(first)
        return bits + r.most_bits(total - first) - r.penalty * max(demand - bits, 0)

    found = minimize_scalar(lambda x: -worth(x * total), bounds=(0, 1), options={"xatol": 1e-12})
    kink = min(r.least_energy(demand) * (1 + 1e-14), total)
    optimum = max(map(worth, (found.x * total, kink, total / 2, total)))
    miss = cp.Variable(nonneg=True)
    options = r.either(
        under(
            lambda v: cp.sum(v.frame_bits) - r.penalty * miss,
            soft=lambda v: v.frame_bits[0] + miss >= demand,
        ),
        under(lambda v: cp.sum(v.frame_bits) - r.penalty * cp.pos(demand - v.frame_bits[0])),
    )
    return Problem(r.link(total), r.dark(2), options, optimum)


def a_soft_demand_for_least_energy(r):
    """The penalty is in units of what the last bit costs, so the demand is met."""
    bits, miss = r.traffic(), cp.Variable(r.frames, nonneg=True)
    dearest = (r.least_energy(1.01 * r.bits) - r.energy) / (0.01 * r.bits)
    penalty = 2 * r.penalty * dearest
    options = under(
        lambda v: -cp.sum(v.drawn) - penalty * cp.sum(miss),
        soft=lambda v: v.frame_bits + miss >= bits,
    )
    return Problem(r.link(r.ample()), r.dark(), options, -sum(map(r.least_energy, bits)))


def an_optimum_of_zero(r):
    bits, miss = r.traffic() / 10, cp.Variable(r.frames, nonneg=True)
    link, harvest, zero = r.link(r.ample(), losses=r.lossy()), r.sunlight(), 0.0
    kind = r.rng.integers(5)
    if kind == 0:
        options = under(lambda v: -cp.sum(v.radiated_energy), data=rules.data_arrivals(bits))
    elif kind == 1:
        soft = {"soft": lambda v: v.frame_bits + miss >= bits}
        options = under(lambda v: -r.penalty * cp.sum(miss), **soft)
    elif kind == 2:
        options = under(lambda v: -r.penalty * cp.sum(cp.pos(bits - v.frame_bits)))
    elif kind == 3:
        link, harvest[0] = r.link(), 0.0
        fairness = r.either(objectives.max_min_fairness(), objectives.proportional_fairness())
        options = under(fairness, most=lambda v: v.frame_bits <= r.bits)
    else:
        options = under(
            lambda v: -cp.sum(np.cumsum(bits) - cp.cumsum(cp.sum(v.sent_bits, axis=1))),
            data=rules.data_arrivals(bits),
        )
        zero = 2e-6 * np.cumsum(bits).sum()
    return Problem(link, harvest, options, 0.0, zero)


def a_cyclic_battery(r):
    """The battery holds far more than is moved, and spreads the harvest evenly."""
    harvest = r.sunlight() + r.power * np.eye(r.frames)[-1]
    harvest *= r.energy / r.length / harvest.mean()
    initial, free = r.frames * r.energy * r.spread(2, 1e8), bool(r.rng.integers(2))
    link = r.link(0.0 if free else initial, r.either(math.inf, initial * r.spread(2, 10)))
    options = under(None, free, cyclic=rules.cyclic())
    if free and r.rng.random() < 0.5:
        options["constraints"]["keep"] = rules.final_reserve(initial)
    return Problem(link, harvest, options, r.frames * r.bits)


def the_least_start(r):
    bits = r.traffic()
    least = sum(map(r.least_energy, bits))
    kept = least * r.either(0.0, r.spread(1e-3, 1e9))
    demands = {"rate": rules.min_rate(bits / r.length), "keep": rules.final_reserve(kept)}
    link = r.link(capacity=r.either(math.inf, (kept + least) * r.spread(2, 1e6)))
    return Problem(link, r.dark(), under(lambda v: -v.level[0], True, **demands), -kept - least)


def joules_and_bits_in_one_variable(r):
    x, kept = cp.Variable(2, bounds=r.either(None, [0, 1e20])), r.energy * r.spread(1e-3, 1e3)

    def tied(v):
        return [x[0] == v.level[-1], x[0] >= kept, x[1] <= v.frame_bits]

    link = r.link(r.frames * r.energy + kept)
    return Problem(link, r.dark(), under(lambda v: x[1], tied=tied), r.bits)


def a_small_demand_at_night(r):
    """A night with a poor link must send a little, and the day sends all that it can."""
    poor = r.link(path_gain=[1.0, 0.01])
    night = copy.copy(r)
    night.noise *= 100
    demand = r.share * night.most_bits(r.full / 2)

    def worth(kept):
        return r.most_bits(r.full - kept) + night.most_bits(kept)

    least = night.least_energy(demand)
    found = minimize_scalar(
        lambda x: -worth(x * r.full), bounds=(least / r.full, 1), options={"xatol": 1e-12}
    )
    options = under(rate=rules.min_rate([0.0, demand / r.length]))
    return Problem(poor, [r.power, 0.0], options, max(worth(least), -found.fun))


def packets_that_leak(r):
    """Each packet is sent as it arrives, but for a reserve that leaks away in part."""
    kept, reserve = r.rng.uniform(0.1, 0.9), r.energy * r.spread(1e-3, 1e3)
    link = r.link(reserve)
    battery = dataclasses.replace(link.battery, leakage=-math.log(kept) / r.length)
    link = dataclasses.replace(link, battery=dataclasses.replace(battery, capacity=math.inf))
    packets = lcopt.Packets(np.full(r.frames, r.energy + (1 - kept) * reserve))
    return Problem(link, packets, under(keep=rules.reserve(reserve)), r.frames * r.bits)


KINDS = [
    all_data_is_sent,
    least_energy_for_deadlines,
    most_energy_left,
    a_low_peak,
    a_budget_of_energy,
    a_limit_on_power,
    a_ceiling_on_what_is_stored,
    a_ceiling_on_bits,
    one_power_setting,
    a_soft_rule,
    a_soft_demand_for_least_energy,
    an_optimum_of_zero,
    a_cyclic_battery,
    the_least_start,
    joules_and_bits_in_one_variable,
    a_small_demand_at_night,
    packets_that_leak,
]


def problem(seed):
    """Return the name of the seed's kind of problem, and the problem."""
    kind = KINDS[seed % len(KINDS)]
    return kind.__name__, kind(Radio(seed))


def fault_in(solution, known):
    """Say how a solution contradicts the known optimum, or return None."""
    room = abs(known.optimum) * 1e-7 + known.zero
    if solution.upper_bound < known.optimum - room:
        return f"the bound {solution.upper_bound:.10g} is below the optimum {known.optimum:.10g}"
    if solution.certified and abs(solution.objective - known.optimum) > 10 * room:
        return f"{solution.objective:.10g} is certified, but the optimum is {known.optimum:.10g}"
    return None
