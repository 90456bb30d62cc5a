"""Plan on a forecast as if it were certain, carry out one frame, and plan again."""

import dataclasses
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from lcopt.errors import InputError
from lcopt.fast.method import refusal
from lcopt.offline import solve
from lcopt.online.frame import idle_flow, length_of, solver_for
from lcopt.online.harvest_models import DAY
from lcopt.online.observation import Decision, Observation, only
from lcopt.online.simulator import starting_at
from lcopt.online.worth import Worth, refine, starting_knots
from lcopt.system import checks
from lcopt.system.checks import Array
from lcopt.system.instance import Instance
from lcopt.system.link import Link

Forecast = Callable[[Observation, int], ArrayLike]


def persistence(observation: Observation, frames: int) -> Array:
    """Forecast that the next `frames` frames harvest what this one does, W."""
    return np.full(frames, observation.harvest, dtype=np.float64)


def same_time_yesterday(observation: Observation, frames: int) -> Array:
    """Forecast that each of the next `frames` frames repeats that of a day before, W.

    A time of day that has not been seen yet gets the present harvest.
    """
    length = length_of(observation.link)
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
        link: The radio.
        forecast: A function of the observation and a count n, which returns the harvest expected
            in the n frames after this one, W. `persistence` and `same_time_yesterday` are such.
            Fewer than n values shorten the plan, as at the end of a mission.
        horizon: The frames in a plan, this one included. A plan ends with nothing saved, so
            it should reach past the next long darkness.
    """

    def __init__(self, link: Link, forecast: Forecast, horizon: int = 24) -> None:
        self.link: Link = checks.instance_of("link", link, Link)
        length_of(link)
        if not callable(forecast):
            raise InputError(
                f"forecast is of type {type(forecast).__name__}; give a function of an observation "
                "and a number of frames, such as lcopt.policies.persistence."
            )
        self.forecast = forecast
        self.horizon = checks.count("horizon", horizon)

    def __call__(self, observation: Observation) -> Decision:
        """Return the decision for one frame."""
        seen = checks.instance_of("observation", observation, Observation)
        link, harvest = self.link, np.concatenate([[seen.harvest], self._ahead(seen)])
        if link.frame_length is None:
            link = dataclasses.replace(link, frame_length=length_of(seen.link))
        link = starting_at(link, min(seen.level, link.battery.capacity))
        if harvest.size == 1 or refusal(Instance.of(link, harvest)):
            return _by_recursion(link, harvest)
        plan = solve(link, harvest, "fast", progress=False).schedule
        return Decision(plan.duration[0], plan.charge[0], plan.discharge[0], plan.layer_power[0])

    def _ahead(self, seen: Observation) -> Array:
        field, frames = f"The forecast in frame {seen.frame}", self.horizon - 1
        ahead = checks.array(field, self.forecast(seen, frames) if frames else [], 1)
        if ahead.size > frames:
            raise InputError(
                f"{field} has {ahead.size} values; give {frames}, for the frames after this one."
            )
        return checks.vector(field, ahead, "W") if ahead.size else ahead

    def __repr__(self) -> str:
        name = getattr(self.forecast, "__name__", type(self.forecast).__name__)
        return f"RecedingHorizon({name}, {self.horizon:,} frames)"


def _by_recursion(link: Link, harvest: Array) -> Decision:
    """Return the first decision of the best plan, by tabulating the worth of energy backwards.

    This serves a user's own loss model or rate function, which the fast method does not take.
    """
    solver, worth, level = solver_for(starting_at(link, 0.0)), Worth.nothing(), link.battery.initial
    reach = level + length_of(link) * np.cumsum(idle_flow(link, harvest))

    def totals(levels: Array) -> Array:
        powers, rows = np.full(levels.size, harvest[frame]), np.zeros(levels.size, np.intp)
        return solver.optimum(powers, levels, worth, rows).total[None]

    for frame in range(harvest.size - 1, 0, -1):
        top = min(link.battery.capacity, float(reach[frame - 1]))
        knots, values, _ = refine(totals, starting_knots(top, top), relative=1e-5 / harvest.size)
        worth = Worth.through(knots, values)
    return only(solver.decide(harvest[:1], np.array([level]), worth, np.zeros(1, np.intp)))
