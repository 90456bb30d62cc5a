"""The compiled stages for one instance and its limits: walk, relax and repair, replay, prove."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lcopt.check import compiled_bound, compiled_node, compiled_replay
from lcopt.check.bound import Multipliers
from lcopt.check.limits import Limits
from lcopt.kernels.instance import Instance
from lcopt.kernels.lowering import priced_phases
from lcopt.methods.fast import feasibility, pricing, relaxation
from lcopt.methods.fast.problem import Charges, Plan, empty_plan, lower
from lcopt.methods.fast.repair import Repair
from lcopt.methods.fast.rounding import round_plan
from lcopt.methods.fast.watch import Watch
from lcopt.system.checks import Array
from lcopt.system.per_frame import compact
from lcopt.system.schedule import Schedule, with_level

#: The responses to compute between two looks at the clock.
_SLICE = 1_000_000
#: A sum of the checker's is 0 if it is under this share of its terms, which is rounding.
_ROUNDING = 1e-14


class Played(NamedTuple):
    """A schedule with its replayed level, its totals and its objective."""

    schedule: Schedule
    totals: compiled_replay.Totals
    objective: float


class Proof(NamedTuple):
    """A bound, and the prices from which the checker found it.

    Attributes:
        bound: On the objective. If its weight is 0, a bound below 0 shows infeasibility.
        rounding: How far the rounding of its sums may have moved the bound.
        prices: λ, shape (K, phases).
        multipliers: The rules' prices.
        load_prices: ν for the solvers' transmit phases.
        air_time: What a second on the air earns beyond an idle one; empty with no duty cycle.
        bit_prices: ω, what a bit is paid in all, by frame.
    """

    bound: float
    rounding: float
    prices: Array
    multipliers: Multipliers
    load_prices: Array
    air_time: Array
    bit_prices: Array


class NoScheduleError(Exception):
    """No schedule was found that keeps the limits.

    Attributes:
        frame: Where the walk failed; None if it is a rule on the whole horizon that fails.
        proof: The prices that should show it; None if a limit is plainly out of reach.
    """

    def __init__(self, frame: int | None, proof: Proof | None) -> None:
        self.frame, self.proof = frame, proof

    @property
    def proven(self) -> bool:
        """Whether it is shown that there is no schedule."""
        return self.proof is None or self.proof.bound < -self.proof.rounding


class Stages:
    """The stages. Call `walk` before the others.

    Attributes:
        accuracy: The share of the objective that each stage may lose.
        iterations: The most passes and Newton steps that one set of prices has taken.
        repaired: The most frames that one set of prices has left to repair.
    """

    def __init__(self, instance: Instance, limits: Limits, accuracy: float, watch: Watch) -> None:
        self.instance, self.limits, self.accuracy, self.watch = instance, limits, accuracy, watch
        self.problem = lower(instance, limits)
        self.iterations = self.repaired = 0

    def under(self, limits: Limits) -> "Stages":
        """Return the stages of the same instance under other limits."""
        return Stages(self.instance, limits, self.accuracy, self.watch)

    @cached_property
    def node(self) -> compiled_node.Node:
        """What the checker reads."""
        return compiled_node.node_of(self.instance, self.limits)

    @cached_property
    def load_columns(self) -> NDArray[np.intp]:
        """For each transmit phase of the link, its column of a proof's load prices."""
        return np.maximum(priced_phases(self.problem.radio, self.instance.link.phases)[1:] - 1, 0)

    @property
    def may_fail(self) -> bool:
        """Whether there are bits owed, a load or a floor, so that silence may not be feasible."""
        store, owes = self.problem.store, len(self.problem.thrift)
        return bool(owes or self.instance.has_load or store.final_floor or store.floor.max())

    def walk(self) -> Plan:
        """Return the plan that spends least.

        Raises:
            NoScheduleError: Even that plan breaks a floor or a limit of one frame.
        """
        problem, plan = self.problem, empty_plan(self.problem)
        if not self.may_fail:
            return plan
        stop = self._first_impossible_frame()
        frame, ending = feasibility.walk(problem, plan, stop)
        if ending != feasibility.DONE:
            raise NoScheduleError(frame, self.prove(plan, Multipliers(objective=0.0)))
        if stop < self.instance.frames:
            raise NoScheduleError(stop, None)
        return plan

    def optimise(self, multipliers: Multipliers) -> Plan:
        """Return the best plan at the prices of the rules on the whole horizon."""
        problem, count, charges = self.problem, self.instance.frames, self.charges(multipliers)
        plan, (guess, highest) = empty_plan(problem), self._price_range
        guess = charges.objective * guess + charges.power + charges.cyclic or charges.wear or 1.0
        top = 1e10 * (charges.objective * highest + guess + charges.wear)
        search = relaxation.begin(problem, plan, guess, top, self.accuracy)
        while (done := int(search.cursor[0])) < count:
            budget = (
                _SLICE // plan.prices.shape[1] + 1
                if self.watch.proceed("pricing energy", done)
                else 0
            )
            relaxation.advance(problem, charges, search, plan, budget)
        iterations = round(search.cursor[1] / count)
        del search
        if not problem.store.interleaved:
            repair = Repair(problem, charges, plan, guess, self.accuracy, self.watch)
            repair.run()
            iterations += repair.iterations
            self.repaired = max(self.repaired, repair.count)
        self.iterations = max(self.iterations, iterations)
        return plan

    def play(self, plan: Plan, *, close_cycle: bool = False) -> Played:
        """Round a plan in place, and replay it. `close_cycle` makes it end at a free start."""
        problem, limits, start = self.problem, self.limits, float(plan.level[0])
        least = max(problem.store.final_floor, start if close_cycle and problem.trades else 0.0)
        capacity = self.instance.link.battery.capacity
        store = problem.store._replace(initial=start, capacity=capacity, final_floor=least)
        schedule = round_plan(self.instance, problem._replace(store=store), plan)
        level, totals = compiled_replay.replay(self.instance, self.node, limits, schedule, start)
        objective = (
            totals.fewest if limits.max_min else totals.weighted - limits.wear * totals.drawn
        )
        return Played(with_level(schedule, level), totals, objective)

    def prove(self, plan: Plan, multipliers: Multipliers) -> Proof:
        """Return the checker's bound from a plan's prices."""
        instance, problem = self.instance, self.problem
        stand_in = problem.store.capacity < instance.link.battery.capacity
        if stand_in or (self.repaired and math.isinf(problem.store.capacity)):
            cyclic = pricing.never_rising(problem, plan.prices, multipliers.cyclic)
            multipliers = multipliers._replace(cyclic=cyclic)
        if len(problem.thrift):
            multipliers = multipliers._replace(rate=compact(plan.rate_prices))
        prices, loads = pricing.for_checker(
            instance, self.limits, problem, self.charges(multipliers), plan
        )
        return self.bound(self.limits, prices, multipliers, loads)

    def bound(self, limits: Limits, prices: Array, multipliers: Multipliers, loads: Array) -> Proof:
        """Return the checker's bound from prices in its own form."""
        air_time = np.empty(self.instance.frames if limits.duty_cycle.min() < 1 else 0)
        hints = (loads, self.load_columns)
        bound, size = compiled_bound.upper_bound(
            self.instance, self.node, limits, prices, multipliers, hints, air_time
        )
        paid = multipliers.objective * limits.weight + multipliers.rate
        return Proof(bound, _ROUNDING * size, prices, multipliers, loads, air_time, paid)

    def charges(self, multipliers: Multipliers) -> Charges:
        """Return the rules' prices as the kernels count them."""
        _, radiated, drawn, cyclic, objective = multipliers
        wear = objective * self.limits.wear + drawn
        return Charges(objective, radiated * self.problem.radio.efficiency, wear, cyclic)

    @cached_property
    def _price_range(self) -> tuple[float, float]:
        """The worth of a watt at the mean power, and the most that a first watt is worth."""
        frames, layers = self.problem.frames, self.problem.radio.layers
        strength, weights = 1 / frames.attenuation, frames.weight
        highest = float(strength.max() * weights.max())
        if not (len(layers) and highest):
            return 0.0, 0.0
        power = max(self.instance.mean_power, self.instance.link.circuit_power)
        attenuation, table = strength.size / float(strength.sum()), np.asarray(layers).tolist()
        typical = max(weight / (noise * attenuation + power) for weight, noise, *_ in table)
        first = max(weight / noise for weight, noise, *_ in table)
        # Just at a first watt's worth, rounding would decide whether anything is sent.
        return 1.001 * typical * float(weights.sum()) / weights.size, highest * first

    def _first_impossible_frame(self) -> int:
        """Return the first frame with a floor over the capacity or a load past any draw, or K."""
        instance, store, battery = self.instance, self.problem.store, self.instance.link.battery
        impossible = store.floor > battery.capacity
        if instance.has_load:
            most = np.minimum(self.limits.discharge_limit, battery.losses._peak_discharge)
            given = battery.losses.delivered(most) if np.isfinite(most).all() else math.inf
            impossible = impossible | (-instance.idle_surplus > given * (1 + 1e-12))
        if impossible.any():
            return int(impossible.argmax())
        return instance.frames - (store.final_floor > battery.capacity)
