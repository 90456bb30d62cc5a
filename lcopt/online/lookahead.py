"""Policies that look a few frames ahead, take what they expect as certain, and carry out one frame.

The paper's `Greedy` and `MeanValue` look no frame and one frame ahead. `RecedingHorizon` plans on
a forecast, and plans again in the next frame.
"""

import contextlib
import copy
import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lcopt import dispatch
from lcopt.check.problem import Problem
from lcopt.errors import InfeasibleError, InputError, SolverError
from lcopt.methods.interface import Options
from lcopt.online.conditions import Conditions, Decisions
from lcopt.online.frame import FrameSolver, SolverCache
from lcopt.online.laws import DAY, HarvestModel, outline
from lcopt.online.node import BY_FRAME, MISSED_PRICE, Constraints, Node, ShortfallPrices
from lcopt.online.policy import BatchPolicy, Decision, Moment, Observation
from lcopt.online.worth import Worth, knots_between, refine
from lcopt.system import checks
from lcopt.system.checks import Array
from lcopt.system.link import Link, has_formulas, losses_of
from lcopt.system.packets import Packets

#: The share of the two frames' optimum that tabulating the second may cost.
_TOLERANCE = 1e-7

#: Where both frames pay alike for a joule, this has the first spend it, and not rounding decide.
_DISCOUNT = 1 - 1e-8

Forecast = Callable[[Observation, int], ArrayLike]

#: The levels at which a plan that must fall short tabulates the worth of energy.
_COARSE_LEVELS = 33

#: A shortfall of this share or less may be the rounding of the plan before.
_EDGE = 1e-6

#: With this price on a missed bit, a frame meets its least rate whatever energy that takes.
_HARD_PRICE = 1e12


class Greedy(BatchPolicy):
    """Sends the most bits in each frame, with no thought for the next.

    It solves the one-frame problem exactly, so it idles to charge and then bursts where that pays.
    It saves nothing for a sleep load, unless a `reserve` makes it.

    Args:
        link: The radio. Its fields may change by frame.
        constraints: The rules to keep, as in `lcopt.simulate`.

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel([1], [1]))
        >>> lcopt.simulate(link, lcopt.policies.Greedy(link), [0.003, 0.0]).frame_bits.round()
        array([2000000.,       0.])
    """

    def __init__(self, link: Link, constraints: Constraints = None) -> None:
        self._node = Node(link, constraints)
        self._solvers = SolverCache(self._node, None, 0.0)

    def _decide(self, moment: Moment, arrival: Array, level: Array) -> Decisions:
        node, solver = self._solvers.for_run(moment.node.link)
        return solver.decide(node.at(moment.frame), moment.power(arrival), level, Worth.nothing())

    def __repr__(self) -> str:
        return "Greedy()"


class MeanValue(BatchPolicy):
    """Solves this frame together with an imagined next one, and carries out the first.

    The two frames together are within 1e-7 of their optimum.

    Args:
        link: The radio. Its fields may change by frame.
        law: The harvest's statistics, of which only the mean is used.
        fraction: The imagined frame's harvest, as a multiple of the mean. The paper takes half.
        constraints: The rules to keep, as in `lcopt.simulate`.
        unserved_price: As for `Stationary`.
        missed_price: As for `Stationary`.

    Examples:
        >>> import lcopt
        >>> link, law = lcopt.Link(lcopt.Channel([1], [1])), lcopt.HarvestDistribution([0, 0.004])
        >>> run = lcopt.simulate(link, lcopt.policies.MeanValue(link, law), [0.005])
        >>> run.schedule.level.round(4).tolist()  # It saves 2 mJ, to send at 3 mW in both frames.
        [0.0, 0.002]
    """

    def __init__(
        self,
        link: Link,
        law: HarvestModel,
        fraction: float = 0.5,
        constraints: Constraints = None,
        *,
        unserved_price: float | None = None,
        missed_price: float = MISSED_PRICE,
    ) -> None:
        self._node, self._chain, self.law = Node(link, constraints), outline(law), law
        self.fraction = checks.number("fraction", fraction)
        self._solvers = SolverCache(self._node, unserved_price, missed_price)
        self._last: tuple[Any, Worth] = None, Worth.nothing()

    def _decide(self, moment: Moment, arrival: Array, level: Array) -> Decisions:
        node, solver = self._solvers.for_run(moment.node.link)
        now, later = node.at(moment.frame), node.at(int(min(moment.frame + 1, node.frames - 1)))
        key, worth = self._last
        if key != (wanted := (solver.prices, now.reserve, later)):
            worth = self._worth(solver, now.reserve, later)
            self._last = wanted, worth
        return solver.decide(now, moment.power(arrival), level, worth)

    def _worth(self, solver: FrameSolver, floor: float, later: Conditions) -> Worth:
        """Return the value of the imagined frame, from each level that this one may leave."""
        chain, battery = self._chain, self.link.battery
        imagined = self.fraction * self.law.mean
        value = partial(_value_of, solver, later, chain.packets, imagined, Worth.nothing())
        energy = float(chain.values.max()) * (1.0 if chain.packets else later.length)
        scale = max(energy, later.length * later.circuit_power) or battery.initial or 1.0
        top = min(battery.capacity, battery.initial + floor + 1e6 * scale)
        knots = knots_between(floor, top, 1e-3 * scale)
        knots, values, _ = refine(value, knots, relative=_TOLERANCE)
        return Worth.through(knots, _DISCOUNT * values)

    def __repr__(self) -> str:
        unit = "J" if self._chain.packets else "W"
        return f"MeanValue(imagining {self.fraction * self.law.mean:.6g} {unit})"


def persistence(observation: Observation, frames: int) -> Array:
    """Forecast that the next `frames` frames harvest what this one does: W, or J in packets."""
    return np.full(frames, observation._arrival, dtype=np.float64)


def same_time_yesterday(observation: Observation, frames: int) -> Array:
    """Forecast that each of the next `frames` frames repeats that of a day before, W.

    A time of day that has not been seen yet gets the present harvest.
    """
    length = observation._node.at(observation.frame).length
    if length > DAY:
        raise InputError(
            f"frame_length is {length:g} s, more than a day; use the persistence forecast."
        )
    day = round(DAY / length)
    back = np.arange(frames) % day + 1 - day  # 0 is this frame.
    seen = (back < 0) & (back >= -len(observation.past))
    forecast = persistence(observation, frames)
    forecast[seen] = np.asarray(observation.past)[back[seen]]
    return forecast


class RecedingHorizon:
    """Solves the offline problem on a forecast in every frame, and carries out its first frame.

    Args:
        link: The radio. Its fields may change by frame.
        forecast: A function of the observation and a count n, which returns the harvest expected
            in the n frames after this one: W, or J for packets. `persistence` and
            `same_time_yesterday` are such. Fewer than n values shorten the plan, as at the end of
            a mission.
        horizon: The frames in a plan, this one included. A plan ends with nothing saved, so
            it should reach past the next long darkness.
        constraints: The rules to keep, as in `lcopt.simulate`.
        unserved_price: As for `Stationary`. The prices count where no plan on the forecast meets
            the load and the rules.
        missed_price: As for `Stationary`.

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel([1], [1]))
        >>> dark = lcopt.policies.RecedingHorizon(link, lambda seen, n: [0.0] * n, horizon=2)
        >>> lcopt.simulate(link, dark, [0.006]).schedule.level.round(4).tolist()
        [0.0, 0.003]
    """

    def __init__(
        self,
        link: Link,
        forecast: Forecast,
        horizon: int = 24,
        constraints: Constraints = None,
        *,
        unserved_price: float | None = None,
        missed_price: float = MISSED_PRICE,
    ) -> None:
        self._node = node = Node(link, constraints)
        self.link, self.constraints = node.link, node.constraints
        if not callable(forecast):
            raise InputError(
                f"forecast is of type {type(forecast).__name__}; give a function of an observation "
                "and a number of frames, such as lcopt.policies.persistence."
            )
        self.forecast = forecast
        self.horizon = checks.count("horizon", horizon)
        self._solvers = SolverCache(node, unserved_price, missed_price)

    def __call__(self, observation: Observation) -> Decision:
        """Return the decision for one frame."""
        seen = checks.instance_of("observation", observation, Observation)
        node, solver = self._solvers.for_run(seen.link)
        now, arrivals = node.at(seen.frame), np.append(seen._arrival, self._ahead(seen))
        arrivals = arrivals[: int(min(arrivals.size, node.frames - seen.frame))]
        short = node.can_fall_short and _must_fall_short(node, solver, seen, arrivals)
        if not short and arrivals.size > 1 and has_formulas(node.link):
            with contextlib.suppress(InfeasibleError, SolverError):  # The plan is just on the edge.
                return _by_solving(node, seen, arrivals)
        worth = _worth_ahead(node, solver, seen, arrivals, coarse=short)
        return seen._decision(now, solver.decide(now, seen._power, seen._level, worth))

    def _ahead(self, seen: Observation) -> Array:
        field, frames = f"The forecast in frame {seen.frame}", self.horizon - 1
        ahead = checks.array(field, self.forecast(seen, frames) if frames else [], 1)
        if ahead.size > frames:
            raise InputError(
                f"{field} has {ahead.size} values; give {frames}, for the frames after this one."
            )
        unit = "W" if seen.packet is None else "J"
        return checks.vector(field, ahead, unit) if ahead.size else ahead

    def __repr__(self) -> str:
        name = getattr(self.forecast, "__name__", type(self.forecast).__name__)
        return f"RecedingHorizon({name}, {self.horizon:,} frames)"


def _must_fall_short(node: Node, solver: FrameSolver, seen: Observation, arrivals: Array) -> bool:
    """Whether even a node that sends only its least rate clearly falls short on a forecast."""
    least_rate, packets = copy.copy(solver), seen.packet is not None
    least_rate.prices = ShortfallPrices(missed=_HARD_PRICE)
    saving = Worth(np.zeros(1), np.zeros((1, 1)), np.full((1, 1), 2 * node.best_bits_per_joule))
    level, highest = seen._level, 0.0
    for k in range(arrivals.size):
        now = node.at(seen.frame + k)
        if k == 0:
            best = least_rate.optimum(now, seen._power, level, saving)
        else:
            best = least_rate.optimum_from(now, packets, arrivals[k : k + 1], level, saving)
        highest, level = max(highest, level[0]), np.maximum(best.end, 0.0)
        lacks = best.end[0] < now.reserve - _EDGE * highest
        if lacks or best.bits[0] < now.least_bits * (1 - _EDGE):
            return True
    return False


def _by_solving(node: Node, seen: Observation, arrivals: Array) -> Decision:
    """Return the first decision of the fast method's plan."""
    now, link = node.at(seen.frame), node.link
    ahead = slice(seen.frame, seen.frame + arrivals.size)
    # The plan opens its first frame again, so it starts from what opens to the level seen.
    harvest: Any = arrivals
    initial = min(seen.level / now.retention, now.capacity) if now.retention else 0.0
    if seen.packet is not None:
        harvest, initial = Packets(np.append(seen.level, arrivals[1:])), 0.0
    fields = {name: getattr(link, name)[ahead] for name in BY_FRAME if name in node.varying}
    battery = dataclasses.replace(link.battery, initial=initial)
    planned = dataclasses.replace(link, battery=battery, **fields)
    limits = {name: rule.on_frames(ahead) for name, rule in node.constraints.items()}
    problem = Problem.of(planned, harvest, limits)
    plan = dispatch.find(problem, "fast", Options(progress=False)).replayed.schedule
    return Decision(*(getattr(plan, name)[0] for name in Decisions._fields))


def _worth_ahead(
    node: Node, solver: FrameSolver, seen: Observation, arrivals: Array, coarse: bool
) -> Worth:
    """Return the worth of the energy that this frame leaves, by tabulating it backwards.

    This serves a user's own loss model or rate function, which the fast method does not take, and
    a forecast on which a shortfall cannot be avoided.
    """
    packets, worth = seen.packet is not None, Worth.nothing()
    frames = [node.at(seen.frame + k) for k in range(arrivals.size)]
    rises = np.append(0.0, arrivals[1:])
    if not packets:
        most = frames[0]._replace(load=0.0, most_charge=losses_of(node.link).peak_charge)
        rises = [now.length for now in frames] * most.idle_flow(arrivals)
    reach = seen.level + np.cumsum(rises)
    for k in range(arrivals.size - 1, 0, -1):
        floor, top = frames[k - 1].reserve, min(frames[k].capacity, float(reach[k - 1]))
        knots = knots_between(floor, top, top, _COARSE_LEVELS)
        sample = partial(_value_of, solver, frames[k], packets, arrivals[k], worth)
        if coarse:
            values = sample(knots)
        else:
            knots, values, _ = refine(sample, knots, relative=1e-5 / arrivals.size)
        worth = Worth.through(knots, values)
    return worth


def _value_of(
    solver: FrameSolver, now: Conditions, packets: bool, arrival: float, later: Worth, levels: Array
) -> Array:
    """Return the value of a frame with a certain arrival, at L levels before it opens; (1, L)."""
    arrivals = np.full(levels.size, arrival)
    return solver.optimum_from(now, packets, arrivals, levels, later).total[None]
