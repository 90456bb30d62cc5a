"""The equations of docs/model.md, written apart from lcopt: a replay, and a plain conic model.

A problem is plain data. It uses lcopt only to build the public values that lcopt is then asked
about, and imports it anew each time, so that it serves a package that was loaded again.
"""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Callable
from importlib import import_module
from types import SimpleNamespace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

#: The ready-made rules that are relaxed by lowering their limit.
FLOORS = ("reserve", "final_reserve", "min_rate", "base_layer")
#: Rules that miss by less than the first surely hold, and by more than the second surely do not.
HOLDS, FAILS = 1e-8, 1e-5


class Ready(NamedTuple):
    """A ready-made rule or objective."""

    kind: str
    limit: Any = None
    window: int = 1

    def public(self):
        lcopt = import_module("lcopt")
        make = getattr(lcopt.rules, self.kind, None) or getattr(lcopt.objectives, self.kind)
        keywords = {"window": self.window} if self.window > 1 else {}
        return make() if self.limit is None else make(self.limit, **keywords)

    def value(self, v):
        """The objective, or the rule's excess, which must not be above 0."""
        limit = np.ones(v.frames) * (0.0 if self.limit is None else self.limit)
        by_phase = limit[:, None] * np.ones(v.duration.shape)
        windows = np.arange(v.frames) // self.window
        sums = 1.0 * (np.unique(windows)[:, None] == windows)
        return {
            "reserve": lambda: (
                limit - v.level[1:] if v.phase_level is None else by_phase - v.phase_level
            ),
            "final_reserve": lambda: limit[0] - v.level[-1],
            "cyclic": lambda: v.level[0] - v.level[-1] - limit[0],
            "peak_power": lambda: v.phase_radiated - cp.multiply(by_phase, v.duration),
            "charge_limit": lambda: v.stored - cp.multiply(by_phase, v.duration),
            "discharge_limit": lambda: v.drawn - cp.multiply(by_phase, v.duration),
            "mean_power": lambda: cp.sum(v.radiated_energy) / v.frame_length.sum() - limit[0],
            "battery_throughput": lambda: cp.sum(v.drawn) - limit[0],
            "duty_cycle": lambda: sums @ (v.on_time - limit * v.frame_length),
            "min_rate": lambda: sums @ (limit * v.frame_length - v.frame_bits),
            "base_layer": lambda: limit * v.frame_length - v.sent_bits[:, 0],
            "data_arrivals": lambda: cp.cumsum(cp.sum(v.sent_bits, axis=1) - limit),
            "max_min_fairness": lambda: cp.min(v.frame_bits),
            "proportional_fairness": lambda: cp.geo_mean(v.frame_bits),
            "weighted_bits": lambda: limit @ v.frame_bits,
            "bits_less_wear": lambda: cp.sum(v.frame_bits) - limit[0] * cp.sum(v.drawn),
        }[self.kind]()

    def relaxed(self, amount):
        limit = np.asarray(0.0 if self.limit is None else self.limit)
        return self._replace(limit=limit - amount if self.kind in FLOORS else limit + amount)


class Own(NamedTuple):
    """A user's objective, or the excess of a rule. lcopt is given `wording`, if there is one."""

    value: Callable
    wording: Callable | None = None

    def public(self):
        return self.wording or (lambda v: self.value(v) <= 0)

    def relaxed(self, amount):
        return Own(lambda v: self.value(v) - amount)


def goal(value):
    """A user's objective."""
    return Own(value, value)


class Plan(NamedTuple):
    """The arguments of `lcopt.Schedule`."""

    duration: np.ndarray
    charge: np.ndarray
    discharge: np.ndarray
    layer_power: np.ndarray


class Played(NamedTuple):
    """What a schedule achieves, and the most by which it breaks the physics and the rules."""

    bits: float
    objective: float
    physics: float
    rules: float
    view: Any

    @property
    def broken(self):
        return max(self.physics, self.rules)


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A node with a bandwidth and a noise density of 1, its harvest, its rules and its objective.

    The gains of the channel's states rise. The losses are F(x) = efficiency·x − bend·x², where
    one of the two is left at its default. With `ceiling`, the rules may want a low level, so a
    packet is made to spill only when the cell is full.
    """

    harvest: Any
    packets: bool = False
    gains: tuple = (1.0,)
    odds: tuple = (1.0,)
    strategy: str = "lsc"
    timing: str = "sequential"
    capacity: float = math.inf
    initial: float = 0.0
    leakage: float = 0.0
    bend: float = 0.0
    efficiency: float = 1.0
    circuit: float = 0.0
    sleep: Any = 0.0
    amplifier: float = 1.0
    path_gain: Any = 1.0
    length: Any = 1.0
    rules: dict = dataclasses.field(default_factory=dict)
    objective: Ready | Own | None = None
    free_start: bool = False
    ceiling: bool = False

    def but(self, **changes):
        return dataclasses.replace(self, **changes)

    def public(self, unit=1.0, offset=0.0):
        """The link and the harvest, with `unit` J for each joule and `offset` J more stored."""
        lcopt = import_module("lcopt")
        losses = lcopt.Resistive(self.bend / unit, 1.0) if self.bend else lcopt.Lossless()
        if self.efficiency < 1:
            losses = lcopt.ConstantEfficiency(self.efficiency, self.efficiency)
        capacity, initial = offset + unit * self.capacity, offset + unit * self.initial
        link = lcopt.Link(
            lcopt.Channel(self.gains, self.odds),
            lcopt.Battery(capacity, initial, losses, self.leakage),
            strategy=self.strategy,
            timing=self.timing,
            circuit_power=unit * self.circuit,
            frame_length=self.length,
            bandwidth=1.0,
            noise_density=unit,
            path_gain=self.path_gain,
            sleep_power=np.multiply(unit, self.sleep).tolist(),
            amplifier_efficiency=self.amplifier,
        )
        harvest = np.multiply(unit, self.harvest)
        return link, lcopt.Packets(harvest) if self.packets else harvest

    def keywords(self):
        """The rules, the objective and the start, as `solve` and `verify` take them."""
        return {
            "constraints": {name: rule.public() for name, rule in self.rules.items()},
            "objective": self.objective and self.objective.public(),
            "free_start": self.free_start,
        }

    def sized(self, quantity, size):
        """The problem at one capacity, scale of the harvest or time."""
        if quantity == "capacity":
            return self.but(capacity=size, initial=min(self.initial, size))
        if quantity == "harvest_scale":
            return self.but(harvest=np.multiply(size, self.harvest))
        n = _Numbers(self)
        length = np.minimum(n.length, size - (np.cumsum(n.length) - n.length))
        kept = length > 0
        return self.but(
            harvest=np.asarray(self.harvest)[kept],
            length=length[kept],
            sleep=n.sleep[kept],
            path_gain=n.path_gain[kept],
        )

    def delivering(self, bits):
        """The problem with one more rule: `bits` in all."""
        due = Own(lambda v: bits - cp.sum(v.frame_bits))
        return self.but(rules={**self.rules, "bits due": due}) if bits else self


class _Numbers:
    """A problem's numbers, by frame."""

    def __init__(self, p):
        self.frames = len(p.harvest)
        ones = np.ones(self.frames)
        self.length, self.sleep, self.path_gain = (
            ones * p.length,
            ones * p.sleep,
            ones * p.path_gain,
        )
        self.power, self.packet = ones * p.harvest * (not p.packets), ones * p.harvest * p.packets
        self.kept = np.exp(-p.leakage * self.length)
        self.decoded = np.cumsum(p.odds[::-1])[::-1]
        self.noise = 1 / np.outer(self.path_gain, p.gains)
        self.phases = 2 if p.strategy == "lsc" else 1 + len(p.gains)
        self.sending = np.arange(self.phases) > 0
        self.load = self.sleep[:, None] + p.circuit * self.sending


def _view(n, *, level, phase_level, duration, radiated, sent, stored, drawn):
    return SimpleNamespace(
        frames=n.frames,
        frame_length=n.length,
        level=level,
        phase_level=phase_level,
        duration=duration,
        on_time=duration @ (1.0 * n.sending),
        phase_radiated=radiated,
        radiated_energy=radiated @ np.ones(n.phases),
        sent_bits=sent,
        layer_bits=sent @ np.diag(n.decoded),
        frame_bits=sent @ n.decoded,
        stored=stored,
        drawn=drawn,
    )


def _objective(p, v):
    return p.objective.value(v) if p.objective else cp.sum(v.frame_bits)


def replay(p, schedule, unit=1.0):
    """Walk through a schedule, whose powers are `unit` times those of the problem."""
    n, time = _Numbers(p), np.asarray(schedule.duration)
    charge, discharge, power = (
        np.asarray(x) / unit for x in (schedule.charge, schedule.discharge, schedule.layer_power)
    )
    if p.strategy == "lsc":
        later = np.cumsum(power[:, ::-1], axis=1)[:, ::-1] - power
        radiated, noise = power.sum(axis=1, keepdims=True), n.noise + later.clip(0)
    else:
        radiated, noise = power, n.noise
    radiated = np.column_stack([np.zeros(n.frames), radiated])
    sent = time[:, 1:] * np.log2(1 + power.clip(0) / noise)
    stored = time * (p.efficiency * charge - p.bend * charge**2)
    delivered = p.efficiency * discharge - p.bend * discharge**2
    lack = n.load + radiated / p.amplifier - (n.power[:, None] - charge)

    level, after = [p.initial], []
    for k, changes in enumerate(stored - time * discharge):
        now = min(p.capacity, n.kept[k] * level[-1] + n.packet[k])
        for change in changes if p.timing == "sequential" else [changes.sum()]:
            now = min(p.capacity, now + change)
            after.append(now)
        level.append(now)
    faults = [
        abs(time.sum(axis=1) - n.length),
        -time,
        -time * charge,
        -time * discharge,
        -time[:, 1:] * power,
        time * (charge - n.power[:, None]),
        time * (lack - delivered),
        (time * (delivered - lack.clip(0)))[:, 0],
        -np.array(after),
        np.array([-p.initial, p.initial - p.capacity]),
    ]
    view = _view(
        n,
        level=np.array(level),
        phase_level=np.reshape(after, time.shape) if p.timing == "sequential" else None,
        duration=time,
        radiated=time * radiated,
        sent=sent,
        stored=stored,
        drawn=time * discharge,
    )

    def number(x):
        largest = float(np.max(getattr(x, "value", x)))
        return math.inf if math.isnan(largest) else largest

    return Played(
        bits=float(view.frame_bits.sum()),
        objective=number(_objective(p, view)),
        physics=max(0.0, *map(number, faults)),
        rules=max([0.0, *(number(rule.value(view)) for rule in p.rules.values())]),
        view=view,
    )


class _Model:
    """The physics as cones. `spills` says which packets fill the cell; None lets any be dropped."""

    def __init__(self, p, spills):
        n = self.numbers = _Numbers(p)
        shape = (n.frames, n.phases)
        time, charged, drawn, radiated = (cp.Variable(shape, nonneg=True) for _ in range(4))
        nats = cp.Variable(n.noise.shape, nonneg=True)
        stored, delivered = p.efficiency * charged, p.efficiency * drawn
        self.constraints = limits = [cp.sum(time, axis=1) == n.length, radiated[:, 0] == 0]
        if p.bend:
            losses = [cp.Variable(shape), cp.Variable(shape)]
            for energy, loss in zip((charged, drawn), losses, strict=True):
                x, y, t = (cp.vec(each, order="C") for each in (energy, loss, time))
                limits.append(cp.SOC(y + t, cp.vstack([2 * p.bend**0.5 * x, y - t]), axis=0))
            stored, delivered = charged - losses[0], drawn - losses[1]
            limits.append(stored >= 0)
        given = cp.multiply(n.power[:, None] * np.ones(shape), time)
        lack = (n.sleep - n.power).clip(0)
        idle_draw = 2 * lack / (p.efficiency + np.sqrt(p.efficiency**2 - 4 * p.bend * lack))
        limits += [
            charged <= given,
            cp.multiply(n.load, time) + radiated / p.amplifier <= given - charged + delivered,
            drawn[:, 0] == cp.multiply(idle_draw, time[:, 0]),
        ]

        grown = cp.Variable(nats.shape)
        if p.strategy == "lsc":
            on = time[:, 1:] @ np.ones((1, len(p.gains)))
            steps = -np.diff(n.noise, axis=1, append=0.0)
            limits += [
                cp.ExpCone(nats @ np.triu(np.ones((len(p.gains),) * 2)), on, grown),
                cp.sum(cp.multiply(steps, grown - on), axis=1) <= radiated[:, 1],
            ]
        else:
            limits += [
                cp.ExpCone(nats, time[:, 1:], grown),
                cp.multiply(n.noise, grown - time[:, 1:]) <= radiated[:, 1:],
            ]

        change = stored - drawn
        if p.timing == "interleaved":
            change = cp.sum(change, axis=1, keepdims=True)
        level, opened = cp.Variable(n.frames + 1, nonneg=True), cp.Variable((n.frames, 1))
        after = cp.Variable(change.shape, nonneg=True)
        before = cp.hstack([opened, after[:, :-1]]) if change.shape[1] > 1 else opened
        offered = cp.multiply(n.kept, level[:-1]) + n.packet
        limits += [after == before + change, level[1:] == after[:, -1], opened[:, 0] <= offered]
        for k, spill in enumerate(spills or ()):
            limits.append(opened[k, 0] == (p.capacity if spill else offered[k]))
        if not p.free_start:
            limits.append(level[0] == p.initial)
        if p.capacity < math.inf:
            limits += [each <= p.capacity for each in (level, opened, after)]
        self.charged = charged
        self.view = _view(
            n,
            level=level,
            phase_level=after if p.timing == "sequential" else None,
            duration=time,
            radiated=radiated,
            sent=nats / math.log(2),
            stored=stored,
            drawn=drawn,
        )

    def maximum(self, objective, rules, finest=1e-10):
        problem = cp.Problem(cp.Maximize(objective), self.constraints + rules)
        for accuracy in (finest, 1e-9, 1e-8):
            settings = dict.fromkeys(("tol_feas", "tol_gap_abs", "tol_gap_rel"), accuracy)
            try:
                with warnings.catch_warnings(action="ignore"):
                    problem.solve("CLARABEL", **settings)
            except cp.SolverError:
                continue
            if problem.status in (cp.OPTIMAL, cp.INFEASIBLE):
                return problem.value
        raise UndecidedError

    def plan(self, p):
        """The solver's energies as powers, with nothing rounded or clipped."""
        v, n = self.view, self.numbers
        time = v.duration.value

        def per_second(energy, time=time):
            return np.divide(energy, time, out=np.zeros(energy.shape), where=time > 0)

        power = per_second(v.phase_radiated.value)[:, 1:]
        if p.strategy == "lsc":
            growth = 2 ** per_second(v.sent_bits.value, time[:, 1:]).clip(0, 30) - 1
            layers = np.zeros(growth.shape)
            for i in reversed(range(len(p.gains))):
                layers[:, i] = growth[:, i] * (n.noise[:, i] + layers.sum(axis=1))
            power = per_second(layers * power, layers.sum(axis=1, keepdims=True))
        return Plan(time, per_second(self.charged.value), per_second(v.drawn.value), power)


class UndecidedError(Exception):
    """The plain model's solver could not settle a problem."""


class Optimum(NamedTuple):
    """The best objective, which is −∞ if nothing is feasible, its schedule and its start."""

    value: float
    plan: Plan | None = None
    initial: float = 0.0


def _models(p):
    patterns = [None]
    if p.ceiling:
        can_spill = p.packets * (p.initial + np.cumsum(p.harvest) > p.capacity)
        patterns = itertools.product(*([False, True] if can else [False] for can in can_spill))
    return (_Model(p, spills) for spills in patterns)


def optimum(p, accuracy=1e-10):
    best = Optimum(-math.inf)
    for model in _models(p):
        rules = [rule.value(model.view) <= 0 for rule in p.rules.values()]
        value = model.maximum(_objective(p, model.view), rules, accuracy)
        if value > best.value:
            best = Optimum(float(value), model.plan(p), float(model.view.level.value[0]))
    return best


def shortfall(p):
    """The least by which all rules must give way; infinite if the load cannot be carried."""
    least = math.inf
    for model in _models(p):
        slack = cp.Variable(nonneg=True)
        rules = [rule.value(model.view) <= slack for rule in p.rules.values()]
        if (least := min(least, -model.maximum(-slack, rules))) < HOLDS:
            break
    return least
