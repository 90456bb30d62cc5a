"""The compiled stages for one instance and its limits: walk, relax and repair, replay, prove."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lcopt.check.bound import Multipliers
from lcopt.check.claims import Bound, Refutation
from lcopt.check.compiled import Checker, Played
from lcopt.check.problem import Problem
from lcopt.check.survival import refute_by_limits, refute_by_load
from lcopt.kernels.instance import Instance
from lcopt.kernels.lowering import priced_phases
from lcopt.methods.fast import feasibility, relaxation
from lcopt.methods.fast.lowered import Charges, Plan, empty_plan, level_origin, lower
from lcopt.methods.fast.repair import Repair
from lcopt.methods.fast.watch import Watch
from lcopt.methods.fast.witnesses import for_checker, never_rising, round_plan
from lcopt.system.checks import Array
from lcopt.system.per_frame import compact

#: The responses to compute between two looks at the clock.
_SLICE = 1_000_000


class Witness(NamedTuple):
    """Prices in the checker's form.

    Attributes:
        prices: λ, shape (K, phases).
        multipliers: The rules' prices.
        load_prices: ν for the solvers' transmit phases.
        bit_prices: ω, what a bit is paid in all, by frame.
    """

    prices: Array
    multipliers: Multipliers
    load_prices: Array
    bit_prices: Array


class Proof(NamedTuple):
    """The checker's bound, and the witness behind it.

    Attributes:
        air_time: What a second on the air earns beyond an idle one; empty with no duty cycle.
    """

    bound: Bound
    witness: Witness
    air_time: Array


class NoScheduleError(Exception):
    """No schedule was found that keeps the limits.

    Attributes:
        frame: Where the walk failed; None if it is a rule on the whole horizon that fails.
        witness: The prices that should show it; None if a limit is plainly out of reach.
        refutation: The checker's proof, if it found one.
    """

    def __init__(
        self, frame: int | None, witness: Witness | None, refutation: Refutation | None
    ) -> None:
        self.frame, self.witness, self.refutation = frame, witness, refutation


class Stages:
    """The stages, for a problem or for the limits in it. Call `walk` before the others.

    Attributes:
        asked: The problem as it was given.
        own: The limits that were recognised in it; None if it has `limits` as it stands.
        problem: What the stages solve: `asked`, or those limits.
        accuracy: The share of the objective that each stage may lose.
        origin: The level from which `lowered` and its plans count theirs, J.
        iterations: The most passes and Newton steps that one set of prices has taken.
        repaired: The most frames that one set of prices has left to repair.
    """

    def __init__(
        self,
        problem: Problem,
        accuracy: float,
        watch: Watch,
        instance: Instance | None = None,
        *,
        loose: bool = False,
    ) -> None:
        self.asked, self.own = problem, None
        if problem.limits is None:
            from lcopt.methods.fast.recognition import Recognised

            self.own = Recognised(problem, loose=loose)
            problem = self.own.problem
        assert problem.limits is not None
        if instance is None:
            instance = Instance.on(problem.horizon)
            instance = instance.starting_at(0.0) if problem.free_start else instance
        self.problem, self.limits, self.instance = problem, problem.limits, instance
        self.accuracy, self.watch = accuracy, watch
        self.origin = level_origin(instance, self.limits)
        self.lowered = lower(instance, self.limits, self.origin)
        self.iterations = self.repaired = 0

    def under(self, problem: Problem) -> "Stages":
        """Return the stages that decide whether other rules can hold on the same node."""
        return Stages(problem, self.accuracy, self.watch, self.instance, loose=True)

    def carried(self, evidence: Any) -> Any:
        """Return evidence on `problem` as evidence on `asked`, or None if the checker refuses."""
        return evidence if self.own is None else self.own.carried(evidence)

    @cached_property
    def checker(self) -> Checker:
        """The judge of the witnesses."""
        return Checker(self.problem)

    @cached_property
    def load_columns(self) -> NDArray[np.intp]:
        """For each transmit phase of the link, its column of a proof's load prices."""
        return np.maximum(priced_phases(self.lowered.radio, self.instance.link.phases)[1:] - 1, 0)

    @property
    def may_fail(self) -> bool:
        """Whether there are bits owed, a load or a floor, so that silence may not be feasible."""
        store, owes = self.lowered.store, len(self.lowered.cheapest)
        return bool(owes or self.instance.has_load or store.final_floor or store.floor.max())

    def walk(self) -> Plan:
        """Return the plan that spends least.

        Raises:
            NoScheduleError: Even that plan breaks a floor or a limit of one frame.
        """
        lowered, plan = self.lowered, empty_plan(self.lowered)
        if not self.may_fail:
            return plan
        plainly, stop = refute_by_limits(self.problem) or (None, self.instance.frames)
        frame, ending = feasibility.walk(lowered, plan, stop)
        if ending != feasibility.DONE:
            raise self.failure(frame, self.witness(plan, Multipliers(objective=0.0)))
        if plainly:
            raise NoScheduleError(stop, None, plainly)
        return plan

    def optimise(self, multipliers: Multipliers) -> Plan:
        """Return the best plan at the prices of the rules on the whole horizon."""
        lowered, count, charges = self.lowered, self.instance.frames, self.charges(multipliers)
        plan, (guess, highest) = empty_plan(lowered), self._price_range
        guess = charges.objective * guess + charges.power + charges.cyclic or charges.wear or 1.0
        top = 1e10 * (charges.objective * highest + guess + charges.wear)
        search = relaxation.begin(lowered, plan, guess, top, self.accuracy)
        while (done := int(search.cursor[0])) < count:
            budget = (
                _SLICE // plan.prices.shape[1] + 1
                if self.watch.proceed("pricing energy", done)
                else 0
            )
            relaxation.advance(lowered, charges, search, plan, budget)
        iterations = round(search.cursor[1] / count)
        del search
        if not lowered.store.interleaved:
            repair = Repair(lowered, charges, plan, guess, self.accuracy, self.watch)
            repair.run()
            iterations += repair.iterations
            self.repaired = max(self.repaired, repair.count)
        self.iterations = max(self.iterations, iterations)
        return plan

    def play(self, plan: Plan, *, close_cycle: bool = False) -> Played:
        """Round a plan in place, and replay it. `close_cycle` makes it end at a free start."""
        lowered, start = self.lowered, float(plan.level[0])
        end = start + self.limits.cycle if close_cycle and lowered.trades else 0.0
        store = lowered.store._replace(
            initial=start,
            capacity=self.instance.link.battery.capacity - self.origin,
            final_floor=max(lowered.store.final_floor, end),
        )
        schedule = round_plan(self.instance, lowered._replace(store=store), plan)
        return self.checker.replay(schedule, self.origin + start)

    def witness(self, plan: Plan, multipliers: Multipliers) -> Witness:
        """Return a plan's prices as the checker takes them."""
        instance, lowered = self.instance, self.lowered
        stand_in = lowered.store.capacity < instance.link.battery.capacity - self.origin
        if stand_in or (self.repaired and math.isinf(lowered.store.capacity)):
            cyclic = never_rising(lowered, plan.prices, multipliers.cyclic)
            multipliers = multipliers._replace(cyclic=cyclic)
        if len(lowered.cheapest):
            multipliers = multipliers._replace(rate=compact(plan.rate_prices))
        prices, loads = for_checker(instance, self.limits, lowered, self.charges(multipliers), plan)
        paid = multipliers.objective * self.limits.weight + multipliers.rate
        return Witness(prices, multipliers, loads, paid)

    def prove(self, witness: Witness, shares: Array | None = None) -> Proof:
        """Ask the checker for the bound on the objective; `shares` are those of max-min."""
        air_time = np.empty(self.instance.frames if self.limits.duty_cycle.min() < 1 else 0)
        prices, multipliers, loads, _ = witness
        hints = (loads, self.load_columns)
        bound = self.checker.bound(prices, multipliers, hints, air_time, shares)
        return Proof(bound, witness, air_time)

    def failure(self, frame: int | None, witness: Witness) -> NoScheduleError:
        """Ask the checker whether prices at which the objective is worthless show a conflict."""
        prices, multipliers, loads, _ = witness
        refutation = self.checker.refute(prices, multipliers, (loads, self.load_columns))
        return NoScheduleError(frame, witness, refutation or refute_by_load(self.problem))

    def charges(self, multipliers: Multipliers) -> Charges:
        """Return the rules' prices as the kernels count them."""
        _, radiated, drawn, cyclic, objective = multipliers
        wear = objective * self.limits.wear + drawn
        return Charges(objective, radiated * self.lowered.radio.efficiency, wear, cyclic)

    @cached_property
    def _price_range(self) -> tuple[float, float]:
        """The worth of a watt at the mean power, and the most that a first watt is worth."""
        frames, layers = self.lowered.frames, self.lowered.radio.layers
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
