"""One frame, for many harvests and levels at once: its best decisions, and what they lead to."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lcopt.errors import UnsupportedError
from lcopt.online.pieces import loss_curves, rate_pieces, useful_phases
from lcopt.online.worth import Worth
from lcopt.system.checks import Array
from lcopt.system.link import Link, beyond_the_paper

Rows = NDArray[np.intp]


class Decisions(NamedTuple):
    """n decisions, with the fields and shapes of a `Schedule` of n frames."""

    duration: Array
    charge: Array
    discharge: Array
    layer_power: Array


class Optimum(NamedTuple):
    """The optima of n frames.

    Attributes:
        duration: Of the idle phase and each useful transmit phase, s, shape (n, 1 + useful).
        change: What each of those adds to the level, J, of the same shape.
        end: The level that is left, J, shape (n,).
        total: The frame's bits plus the worth of that level, shape (n,).
    """

    duration: Array
    change: Array
    end: Array
    total: Array


def refuse_new(names: list[str]) -> None:
    """Raise if a link or a harvest has anything that the policies do not take."""
    if names:
        raise UnsupportedError(f"Policies do not take {', '.join(names)}; use lcopt.solve.")


def length_of(link: Link) -> float:
    """Return τ, s: 1 unless the link says otherwise."""
    refuse_new(beyond_the_paper(link))
    return link.frame_length or 1.0


def idle_flow(link: Link, harvest: Array) -> Array:
    """Return the fastest that the level can rise, W, at each harvest, W."""
    losses = link.battery.losses
    return losses.stored(np.minimum(harvest, losses._peak_charge))


class FrameSolver:
    """Maximises a frame's bits plus the worth of the level that it leaves."""

    def __init__(self, link: Link) -> None:
        refuse_new(beyond_the_paper(link))
        self.link = link
        self._rates = np.ascontiguousarray(rate_pieces(link._layers))
        self._useful = useful_phases(link._layers)
        self._curves = loss_curves(link.battery.losses)
        self._tables = [np.array(curve.pieces, dtype=np.float64) for curve in self._curves]
        self._noise = float(link._layers.noise.max(initial=0.0))

    @property
    def steepest(self) -> float:
        """The most bits that a radiated joule can earn."""
        return float((self._rates[:, 0, 1] / self._rates[:, 0, 2]).max(initial=0.0))

    def optimum(self, harvest: Array, level: Array, worth: Worth, rows: Rows) -> Optimum:
        """Solve n frames from their harvest, W, their level, J, and their row of `worth`."""
        from lcopt.online.kernel import solve_frames

        link, length = self.link, length_of(self.link)
        level = np.minimum(level, link.battery.capacity)  # The real battery may be a larger one.
        surplus = harvest - link.circuit_power
        (stored, delivered), (charging, drawing) = self._curves, self._tables
        # A battery with no peak gets one that no burst would reach.
        far = 1e9 * (harvest + link.circuit_power + self._noise + level / length)
        draw = np.minimum(delivered.peak, far)
        charge = np.minimum(np.maximum(surplus, 0.0), stored.peak)
        frames = np.empty((level.size, 7))
        frames[:, 0], frames[:, 1] = level, surplus
        frames[:, 2] = _evaluate(charging, np.minimum(harvest, stored.peak))
        frames[:, 3], frames[:, 4] = -draw, surplus + _evaluate(drawing, draw)
        frames[:, 5], frames[:, 6] = _evaluate(charging, charge), surplus - charge
        timing = (length, link.battery.capacity, link.timing == "interleaved")
        tables, ahead = (self._rates, charging, drawing), (worth.knots, worth.values, worth.slopes)
        return Optimum(*solve_frames(tables, timing, frames, ahead, rows))

    def decide(self, harvest: Array, level: Array, worth: Worth, rows: Rows) -> Decisions:
        """Return the decisions of `optimum`."""
        duration, change, _, _ = self.optimum(harvest, level, worth, rows)
        on, flow = np.zeros((2, level.size, self.link.phases - 1))
        on[:, self._useful], flow[:, self._useful] = duration[:, 1:], change[:, 1:]
        np.divide(flow, on, out=flow, where=on > 0)
        return from_flows(self.link, harvest, on, flow)


def solver_for(link: Link) -> FrameSolver:
    """Return the solver of `link`, which is kept for the next call if the link can be hashed."""
    try:
        return _cached_solver(link)
    except TypeError:
        return FrameSolver(link)


_cached_solver = lru_cache(maxsize=16)(FrameSolver)


def from_flows(link: Link, harvest: Array, on: Array, flow: Array) -> Decisions:
    """Complete n decisions from their transmit phases, which radiate all that they are left.

    Args:
        link: The radio.
        harvest: U, W, shape (n,).
        on: The duration of each transmit phase, s, shape (n, phases − 1).
        flow: F_c(V) − d in each, W, of the same shape.
    """
    losses, surplus = link.battery.losses, harvest[:, None] - link.circuit_power
    duration, charge, discharge = np.zeros((3, harvest.size, link.phases))
    idle = length_of(link) - on.sum(axis=1)
    duration[:, 0], duration[:, 1:] = np.where(idle > 1e-15 * length_of(link), idle, 0.0), on
    charge[:, 0] = np.minimum(harvest, losses._peak_charge)
    charge[:, 1:] = np.minimum(losses._charge_for(np.maximum(flow, 0.0)), np.maximum(surplus, 0.0))
    discharge[:, 1:] = np.maximum(-flow, 0.0)
    power = surplus - charge[:, 1:] + losses.delivered(discharge[:, 1:])
    power = np.where(on > 0, np.maximum(power, 0.0), 0.0)
    return Decisions(duration, charge, discharge, link._layers.split(power))


def level_after(link: Link, level: Array, decisions: Decisions) -> Array:
    """Return the levels, J, that n decisions leave, by the arithmetic of the replay."""
    duration, charge, discharge = (np.maximum(field, 0.0) for field in decisions[:3])
    change = duration * link.battery.losses.stored(charge) - duration * discharge
    if link.timing == "interleaved":
        change = change.sum(axis=1, keepdims=True)
    for phase in change.T:
        level = np.minimum(level + phase, link.battery.capacity)
    return level


def bits_of(link: Link, decisions: Decisions) -> Array:
    """Return the expected bits of n decisions."""
    layers, on = link._layers, np.maximum(decisions.duration[:, 1:], 0.0)
    return (on * layers.sent_rate(np.maximum(decisions.layer_power, 0.0))) @ layers.decoded


def _evaluate(curve: Array, x: Array) -> Array:
    """Return a loss curve's values at `x`, which is no further than its peak."""
    piece = curve[0] if len(curve) == 1 else curve[np.searchsorted(curve[:, 0], x, "right") - 1].T
    return piece[2] + x * (piece[3] - piece[4] * x)
