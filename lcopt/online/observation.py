"""What a policy sees in a frame, and what it answers."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from lcopt.errors import InputError
from lcopt.online.frame import Decisions, from_flows, idle_flow, length_of, solver_for
from lcopt.online.worth import Worth
from lcopt.system import checks
from lcopt.system.checks import Array
from lcopt.system.link import Link
from lcopt.system.response import flow_at

#: How much dearer than any radiated joule `Observation.leave` makes a joule below its target.
_PENALTY = 1e5


@dataclass(frozen=True, eq=False, init=False)
class Decision:
    """What the radio does in one frame: one row of a `Schedule`.

    `Observation.transmit` and `Observation.leave` make feasible ones.

    Attributes:
        duration: The length of each phase, idle first, s, shape (phases,).
        charge: V, the power sent to the battery's terminals, W, shape (phases,).
        discharge: d, the power drawn from the cell, W, shape (phases,).
        layer_power: The power radiated in each layer while it is sent, W, shape (N,).
    """

    duration: Array
    charge: Array
    discharge: Array
    layer_power: Array

    def __init__(
        self, duration: ArrayLike, charge: ArrayLike, discharge: ArrayLike, layer_power: ArrayLike
    ) -> None:
        checks.settle(
            self,
            duration=checks.array("duration", duration, 1),
            charge=checks.array("charge", charge, 1),
            discharge=checks.array("discharge", discharge, 1),
            layer_power=checks.array("layer_power", layer_power, 1),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Observation:
    """All that a policy may know at the start of a frame.

    Attributes:
        link: The radio, with its frame length settled.
        frame: The frame's number, counted from 0.
        harvest: U in this frame, W.
        level: The battery level now, J.
        past: The harvest of the frames before, W, shape (frame,).
        time_of_day: When this frame starts, s after midnight; None if the trace has no clock.
    """

    link: Link
    frame: int
    harvest: float
    level: float
    past: Array
    time_of_day: float | None = None

    def __post_init__(self) -> None:
        capacity = checks.instance_of("link", self.link, Link).battery.capacity
        checks.count("frame", self.frame, least=0)
        checks.number("harvest", self.harvest, "W")
        if checks.number("level", self.level, "J") > capacity:
            raise InputError(
                f"level is {self.level:g} J; give at most the capacity, {capacity:g} J."
            )

    def transmit(self, power: float, on_time: float | None = None) -> Decision:
        """Idle, then radiate `power` on the best layers, as far as the energy allows.

        The battery makes up a shortfall of the harvest and takes its surplus. The power is cut
        to what the battery can deliver, and the time to what it holds, so this is always feasible.

        Args:
            power: The total power to radiate, W. At 0 the radio idles for the whole frame.
            on_time: The longest that it transmits, s; by default the whole frame.
        """
        link, length, harvest = self.link, length_of(self.link), np.array([float(self.harvest)])
        most = self.harvest - link.circuit_power + link.battery.losses._most_delivered
        power = min(checks.number("power", power, "W"), most)
        time = length if on_time is None else min(checks.number("on_time", on_time, "s"), length)
        on, flows = np.zeros((2, 1, link.phases - 1))
        if power > 0 and link.channel.layers:
            flow = float(flow_at(link, harvest, np.array([power]))[0])
            if flow < 0:
                rise = float(idle_flow(link, harvest)[0])
                time = min(time, (self.level + length * rise) / (rise - flow))
                if link.timing == "sequential":
                    time = min(time, link.battery.capacity / -flow)
            best = link._layers.phase_rate(np.full(link.phases - 1, power)).argmax()
            on[0, best], flows[0, best] = time, flow if time > 0 else 0.0
        return only(from_flows(link, harvest, on, flows))

    def leave(self, level: float) -> Decision:
        """Send the most bits that leave at least `level` J in the battery at the frame's end.

        If that is out of reach, the radio stores all that it can.
        """
        link, harvest = self.link, np.array([float(self.harvest)])
        reach = self.level + length_of(link) * float(idle_flow(link, harvest)[0])
        target = min(
            checks.number("level", level, "J", infinite=True), link.battery.capacity, reach
        )
        solver, worth = solver_for(link), Worth.nothing()
        if target > 0:
            slope = _PENALTY * solver.steepest
            values, slopes = np.array([[-slope * target, 0.0]]), np.array([[slope, 0.0]])
            worth = Worth(np.array([0.0, target]), values, slopes)
        return only(solver.decide(harvest, np.array([self.level]), worth, np.zeros(1, np.intp)))


def only(decisions: Decisions) -> Decision:
    """Return the decision in a batch of one."""
    return Decision(*(field[0] for field in decisions))
