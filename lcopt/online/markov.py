"""A harvest that follows a Markov chain, with or without a daily cycle."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lcopt.errors import InputError
from lcopt.online.clock import DAY, frames_in, time_of_day
from lcopt.online.clustering import cluster
from lcopt.online.harvest_models import HarvestModel, RandomPackets
from lcopt.system import checks
from lcopt.system.checks import Array
from lcopt.system.harvest import Trace, as_trace
from lcopt.system.packets import Packets


@dataclass(frozen=True, eq=False, init=False)
class MarkovHarvest(HarvestModel):
    """A harvest that depends on that of the frame before, and on the time of day.

    A cycle has one slot for each of its frames, and a chain with no cycle has one slot. A policy
    takes a measured harvest for the state whose value is nearest. The first frame is in slot 0,
    and its state has the long-run distribution.

    Attributes:
        values: The harvest of each state, W, shape (slots, states), or (states,) for one slot.
        transitions: The probability of going from state i in one slot to state j in the next,
            shape (slots, states, states), or (states, states). Each row sums to 1.
        step: The frame length that the chain describes, s; None if it suits any.
        start: The time of day of slot 0, s after midnight; None if it is not known.

    Examples:
        >>> import lcopt
        >>> round(lcopt.MarkovHarvest([0.0, 0.03], [[0.9, 0.1], [0.2, 0.8]]).mean, 6)
        0.01
    """

    values: Array
    transitions: Array
    step: float | None
    start: float | None

    def __init__(
        self,
        values: ArrayLike,
        transitions: ArrayLike,
        *,
        step: float | None = None,
        start: float | None = None,
    ) -> None:
        try:
            cyclic = np.ndim(values) > 1
        except ValueError:
            cyclic = True  # Ragged, which the check below reports.
        power = np.atleast_2d(checks.array("values", values, 1 + cyclic))
        checks.vector("values", power.ravel(), "W")
        moves = checks.array("transitions", transitions, 2 + cyclic)
        wanted = (*power.shape, power.shape[1])
        if moves.shape != wanted[not cyclic :]:
            raise InputError(
                f"transitions has shape {moves.shape}; give {wanted[not cyclic :]}, "
                "with a row and a column for each of the values."
            )
        moves = moves.reshape(wanted)
        _check_rows(power, moves)
        checks.settle(
            self,
            values=power,
            transitions=moves,
            step=None if step is None else checks.number("step", step, "s", positive=True),
            start=None if start is None else checks.number("start", start, "s") % DAY,
        )

    @classmethod
    def fit(cls, harvest: Any, *, states: int = 5, period: float | None = DAY) -> Any:
        """Fit a chain to a trace whose step is the frame length.

        The powers in each slot are grouped into states that keep their mean. Transitions are
        counted, and `states` more in each slot are shared out as if frames were independent, so
        that a short trace rules nothing out.

        Args:
            harvest: A `Trace`; resample it to the frame length first. Plain numbers are 1 s apart.
                `Packets` at equal intervals give a `RandomPackets` around such a chain.
            states: The most states in a slot.
            period: The length of the cycle, s; a day by default. None fits no cycle.
        """
        if isinstance(harvest, Packets):
            return RandomPackets(cls.fit(_as_steps(harvest, period), states=states, period=period))
        trace, states = as_trace(harvest, None), checks.count("states", states)
        slots = 1
        if np.ndim(trace.step):
            raise InputError("A chain needs steps of one length; resample the trace first.")
        if period is not None:
            slots = frames_in(checks.number("period", period, "s", positive=True), trace.step)
            if slots == 0:
                raise InputError(
                    f"period is {period:g} s, which is no whole number of steps of "
                    f"{trace.step:g} s; resample the trace, or give period=None."
                )
        if len(trace) < 2 * slots:
            raise InputError(
                f"The harvest has {len(trace):,} steps of {trace.step:g} s, but a fit needs two "
                f"cycles of {slots:,}; give a longer Trace, or period=None for no time of day."
            )
        values, shares = np.empty((slots, states)), np.zeros((slots, states))
        state = np.empty(len(trace), dtype=np.intp)
        for slot in range(slots):
            means, state[slot::slots] = cluster(trace.power[slot::slots], states)
            values[slot] = np.pad(means, (0, states - means.size), mode="edge")
            shares[slot] = np.bincount(state[slot::slots], minlength=states)
        shares /= shares.sum(axis=1, keepdims=True)
        counts = states * shares[:, :, None] * np.roll(shares, -1, axis=0)[:, None, :]
        np.add.at(counts, (np.arange(len(trace) - 1) % slots, state[:-1], state[1:]), 1)
        counts = np.take_along_axis(counts, _first_alike(values)[..., None], axis=1)
        return cls(
            values,
            counts / counts.sum(axis=2, keepdims=True),
            step=trace.step if isinstance(harvest, Trace) else None,
            start=time_of_day(trace),
        )._measured(np.array([trace.power[slot::slots].min() for slot in range(slots)]))

    def scaled(self, factor: float) -> "MarkovHarvest":
        """Return this model with every power multiplied by `factor`."""
        values = self.values * checks.number("factor", factor)
        moves = np.take_along_axis(self.transitions, _first_alike(values)[..., None], axis=1)
        least = None if self._least is None else self._least * factor
        return MarkovHarvest(values, moves, step=self.step, start=self.start)._measured(least)

    @property
    def _powers(self) -> Array:
        return self.values

    @property
    def _onward(self) -> Array:
        return self.transitions

    @property
    def _clock(self) -> tuple[float | None, float | None]:
        return self.step, self.start

    @cached_property
    def _shares(self) -> Array:
        stay = np.eye(self.values.shape[1])
        cycle = stay
        for moves in self.transitions:
            cycle = cycle @ moves
        cycle = (cycle + stay) / 2  # The same long run, and no oscillation on the way there.
        for _ in range(60):
            cycle = cycle @ cycle
            cycle /= cycle.sum(axis=1, keepdims=True)
        shares = [cycle.mean(axis=0)]
        for moves in self.transitions[:-1]:
            shares.append(shares[-1] @ moves)
        return np.array(shares)

    def _outlook(self, slot: int, harvest: Array) -> NDArray[np.intp]:
        return abs(harvest[:, None] - self.values[slot]).argmin(axis=1)

    def _key(self) -> tuple[Any, ...]:
        return self.values.tobytes(), self.transitions.tobytes(), self.step, self.start

    def __repr__(self) -> str:
        slots, states = self.values.shape
        return f"MarkovHarvest({slots:,} slots of {states} states, mean {self.mean:.6g} W)"


def _as_steps(packets: Packets, period: float | None) -> Any:
    """Return the packets' energies as the values of a trace, with its step if they have times."""
    lengths = packets._lengths
    if lengths is not None and np.allclose(lengths, lengths[0], rtol=1e-9, atol=0):
        return Trace(packets.energy, float(lengths[0]), packets.start)
    if period is not None:
        raise InputError(
            "A cycle needs packets at equal intervals; give them such times, or give period=None."
        )
    return packets.energy


def _first_alike(values: Array) -> NDArray[np.intp]:
    """Return, for each state, the first in its slot that has the same value."""
    return (values[:, :, None] == values[:, None, :]).argmax(axis=2)


def _check_rows(values: Array, moves: Array) -> None:
    for slot, state in np.argwhere((abs(moves.sum(axis=2) - 1) > 1e-9) | (moves < 0).any(axis=2)):
        raise InputError(
            f"transitions from state {state} in slot {slot} are {moves[slot, state].tolist()}; "
            "give probabilities that sum to 1 along each row."
        )
    twins = np.take_along_axis(moves, _first_alike(values)[..., None], axis=1)
    for slot, state in np.argwhere((twins != moves).any(axis=2)):
        raise InputError(
            f"Two states in slot {slot} have the value {values[slot, state]:g} W but other "
            "transitions. A policy sees only the harvest, so give them different values."
        )
