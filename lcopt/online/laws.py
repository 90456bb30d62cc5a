"""Statistical models of the harvest, and their fit to a trace.

Frames are independent, or follow a Markov chain with or without a daily cycle. The energy comes
as a power or in packets.
"""

import math
import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import accumulate
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lcopt.errors import InputError
from lcopt.system import checks
from lcopt.system.checks import Array
from lcopt.system.harvest import MOST_STEPS, Trace, as_trace
from lcopt.system.horizon import Horizon
from lcopt.system.link import Link
from lcopt.system.packets import Packets, lengths_of

Indices = NDArray[np.intp]

DAY = 86_400.0

#: A fit takes in the time of day only with this many days, of at most so many frames each.
_LEAST_DAYS, _MOST_SLOTS = 7, 1440

#: A fit takes in the frame before only with this many frames.
_LEAST_FOR_CHAIN = 500

_NAIVE_LAW = (
    "The harvest has a time zone but the policy's law has none, so the law is taken to be in the "
    "harvest's. If it is not, the policy mistakes the time of day. Fit the law to a trace with a "
    "zone, give it a utc_offset, or give the harvest in the law's local time with no zone."
)
_NAIVE_HARVEST = (
    "The policy's law has a time zone but the harvest has none, so the harvest is taken to be in "
    "the law's. If it is not, the policy mistakes the time of day. Give the harvest its zone, as "
    "with .tz_localize or the reader's timezone."
)


class Clock(NamedTuple):
    """A time of day. The clock keeps its offset as time passes, so it knows no daylight saving.

    Attributes:
        time_of_day: s after midnight.
        utc_offset: How far the clock is ahead of UTC, s; None if it has no time zone.
    """

    time_of_day: float
    utc_offset: float | None

    @classmethod
    def of(cls, trace: Trace | Packets) -> "Clock | None":
        """Return when `trace` starts on its own clock, or None if that is unknown."""
        if (start := trace.start) is None:
            return None
        seconds = 3600.0 * start.hour + 60 * start.minute + start.second + start.microsecond / 1e6
        offset = start.utcoffset()
        return cls(seconds, None if offset is None else offset.total_seconds())

    def after(self, seconds: float) -> "Clock":
        """Return the clock `seconds` later."""
        return Clock(float(self.time_of_day + seconds) % DAY, self.utc_offset)

    def since(self, other: "Clock") -> float:
        """Return how long ago `other` last came, s. Zones are converted if both have one."""
        elapsed = self.time_of_day - other.time_of_day
        if self.utc_offset is not None and other.utc_offset is not None:
            elapsed -= self.utc_offset - other.utc_offset
        return elapsed % DAY


def checked_offset(utc_offset: float | None) -> float | None:
    """Return how far a clock is ahead of UTC, s, or None for a clock with no time zone."""
    if utc_offset is None:
        return None
    if abs(offset := checks.real("utc_offset", utc_offset, "s")) >= DAY:
        raise InputError(f"utc_offset is {offset:g} s; give less than a day, as 3600 for UTC+1.")
    return offset


def frames_in(period: float, step: float) -> int:
    """Return how many steps make a period, or 0 if no whole number does."""
    count = round(period / step)
    return count if math.isclose(count * step, period, rel_tol=1e-9) else 0


@dataclass(frozen=True, eq=False)
class Chain:
    """Any law as a periodic Markov chain. Frame k lies in slot k mod `slots` of the cycle.

    An outlook is all that a frame's harvest says about the next: there is one for independent
    frames, and otherwise one for each state.

    Attributes:
        values: The harvest of each state, W, or its packet, J; shape (slots, states).
        transitions: The probability of each state in the next frame, (slots, outlooks, states).
        step: The length of a frame, s, if it is known.
        clock: The time of day of slot 0, if it is known.
        independent: Whether each frame is drawn anew.
        packets: Whether the values are packets.
        least: For a fitted law, the least harvest that was measured in each slot, shape (slots,).
    """

    values: Array
    transitions: Array
    step: float | None = None
    clock: Clock | None = None
    independent: bool = False
    packets: bool = False
    least: Array | None = None

    @property
    def slots(self) -> int:
        """The frames in a cycle."""
        return len(self.values)

    @cached_property
    def shares(self) -> Array:
        """The long-run probability of each state, shape (slots, states)."""
        if self.independent:
            return self.transitions[0]
        # Staying put half of the time has the same long run, and no oscillation on the way there.
        cycle = (reduce(np.matmul, self.transitions) + np.eye(self.values.shape[1])) / 2
        for _ in range(60):
            cycle = cycle @ cycle
            cycle /= cycle.sum(axis=1, keepdims=True)
        shares = accumulate(self.transitions[:-1], np.matmul, initial=cycle.mean(axis=0))
        return np.array(list(shares))

    def outlook(self, slot: int, harvest: Array) -> Indices:
        """Return the outlook after each of n harvests, W, which need not be a state's."""
        if self.independent:
            return np.zeros(harvest.size, dtype=np.intp)
        return abs(harvest[:, None] - self.values[slot]).argmin(axis=1)

    def slot_at(self, frame: int, clock: Clock | None, length: float) -> int:
        """Return the slot of a frame of `length`, s: by the clock if both have one, else by count.

        Clocks in two time zones are converted. One with no zone is taken to be in the other's,
        with a warning.
        """
        start = self.clock
        if start is None or clock is None or not frames_in(DAY, self.slots * length):
            return frame % self.slots
        one_zone = (start.utc_offset is None) != (clock.utc_offset is None)
        if one_zone and frame == 0 and self.slots > 1:
            warnings.warn(_NAIVE_LAW if start.utc_offset is None else _NAIVE_HARVEST, stacklevel=1)
        return math.floor(clock.since(start) / length + 0.5 + 1e-6) % self.slots

    def draw(self, frames: int, traces: int | None, seed: int) -> Array:
        """Return the values that `HarvestModel.sample` draws."""
        frames, seed = checks.count("frames", frames), checks.count("seed", seed, least=0)
        count = 1 if traces is None else checks.count("traces", traces)
        if count * frames > MOST_STEPS:
            raise InputError(
                f"traces is {count:,} and frames is {frames:,}; give at most {MOST_STEPS:,} "
                "frames in all."
            )
        draws = np.empty((count, frames))
        for n, row in enumerate(draws):
            np.random.default_rng([seed, n]).random(out=row)
        first = np.cumsum(self.shares[0])
        if self.transitions.shape[:2] == (1, 1):
            power = self.values[0, np.searchsorted(first, draws * first[-1], side="right")]
        else:
            power, below = np.empty(draws.shape), first[None]
            for frame, draw in enumerate(draws.T):
                slot = frame % self.slots
                state = (draw[:, None] * below[:, -1:] >= below).sum(axis=1)
                power[:, frame] = self.values[slot, state]
                outlook = self.outlook(slot, power[:, frame])
                below = np.cumsum(self.transitions[slot, outlook], axis=1)
        return power[0] if traces is None else power


class HarvestModel(ABC):
    """A law of the harvest. Policies read only its `Chain`."""

    _chain: Chain

    @abstractmethod
    def scaled(self, factor: float) -> "HarvestModel":
        """Return this model with every power multiplied by `factor`."""

    @property
    def mean(self) -> float:
        """The long-run mean harvest, W."""
        return float((self._chain.shares * self._chain.values).sum() / self._chain.slots)

    def sample(self, frames: int, *, traces: int | None = None, seed: int = 0) -> Any:
        """Draw a harvest in W, shape (frames,), or (traces, frames) if `traces` is given.

        With one seed, more traces or more frames only extend what fewer would give.
        """
        return self._chain.draw(frames, traces, seed)

    def _measured(self, least: Array | None, factor: float = 1.0) -> Self:
        """Note the least harvest of each slot, times `factor`, if it is known."""
        if least is not None:
            checks.settle(self, _chain=replace(self._chain, least=least * factor))
        return self

    def _key(self) -> tuple[Any, ...]:
        chain = self._chain
        tables = chain.values.tobytes(), chain.transitions.tobytes()
        return *tables, chain.step, chain.clock, chain.independent, chain.packets

    def __eq__(self, other: object) -> bool:
        return isinstance(other, HarvestModel) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


@dataclass(frozen=True, eq=False, init=False)
class HarvestDistribution(HarvestModel):
    """A harvest that is drawn anew in each frame, as in the paper.

    Attributes:
        values: The powers that it can take, W, ascending. Equal ones are merged.
        probabilities: The probability of each. By default they are all alike.

    Examples:
        >>> import lcopt
        >>> lcopt.HarvestDistribution([0.0, 0.1], [0.75, 0.25]).mean
        0.025
    """

    values: Array
    probabilities: Array

    def __init__(self, values: ArrayLike, probabilities: ArrayLike | None = None) -> None:
        given = checks.vector("values", values, "W")
        if probabilities is None:
            probabilities = np.full(given.size, 1 / given.size)
        distinct, merged = checks.distribution("values", given, probabilities)
        chain = Chain(distinct[None], merged[None, None], independent=True)
        checks.settle(self, values=distinct, probabilities=merged, _chain=chain)

    @classmethod
    def fit(cls, harvest: Any, *, states: int = 8) -> Any:
        """Group the powers of a trace into at most `states` values, keeping their mean.

        `Packets` give a `RandomPackets` around such a model.
        """
        if isinstance(harvest, Packets):
            return RandomPackets(cls.fit(harvest.energy, states=states))
        power = as_trace(harvest, None).power
        values, state = cluster(power, checks.count("states", states))
        return cls(values, np.bincount(state) / power.size)._measured(power.min(keepdims=True))

    def scaled(self, factor: float) -> "HarvestDistribution":
        """Return this model with every power multiplied by `factor`."""
        values = self.values * checks.number("factor", factor)
        return HarvestDistribution(values, self.probabilities)._measured(self._chain.least, factor)

    def __repr__(self) -> str:
        if self.values.size > 8:
            return f"HarvestDistribution({self.values.size:,} values, mean {self.mean:.6g} W)"
        values, probabilities = (
            [float(f"{x:.4g}") for x in each] for each in (self.values, self.probabilities)
        )
        return f"HarvestDistribution(values={values}, probabilities={probabilities})"


@dataclass(frozen=True, eq=False)
class RandomPackets(HarvestModel):
    """Energy that arrives in `Packets` of random size, one as each frame opens.

    Attributes:
        law: A `HarvestDistribution` or a `MarkovHarvest`, whose values are taken in J.

    Examples:
        >>> import lcopt
        >>> lcopt.RandomPackets(lcopt.HarvestDistribution([0.0, 2.0])).mean
        1.0
    """

    law: HarvestModel

    def __post_init__(self) -> None:
        if outline(self.law).packets:
            raise InputError("law is a RandomPackets already; use it as it is.")
        checks.settle(self, _chain=replace(self.law._chain, packets=True))

    def sample(self, frames: int, *, traces: int | None = None, seed: int = 0) -> Any:
        """Draw `Packets`, or a list of them if `traces` is given."""
        energy = self._chain.draw(frames, traces, seed)
        return Packets(energy) if traces is None else [Packets(each) for each in energy]

    def scaled(self, factor: float) -> "RandomPackets":
        """Return this model with every packet multiplied by `factor`."""
        return RandomPackets(self.law.scaled(factor))

    def __repr__(self) -> str:
        return f"RandomPackets({repr(self.law).replace(' W)', ' J)')})"


def outline(law: HarvestModel) -> Chain:
    """Return the numbers of `law`, or refuse what is no model of the harvest."""
    if not isinstance(law, HarvestModel):
        raise InputError(
            f"law must be an lcopt.HarvestDistribution or an lcopt.MarkovHarvest, not "
            f"{type(law).__name__}; their `fit` makes one from a trace."
        )
    return law._chain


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
        utc_offset: How far the clock of `start` is ahead of UTC, s; None if it has no time zone.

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
        utc_offset: float | None = None,
    ) -> None:
        if start is None and utc_offset is not None:
            raise InputError("utc_offset is set, but start is not; give both, or neither.")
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
        step = None if step is None else checks.number("step", step, "s", positive=True)
        start = None if start is None else checks.number("start", start, "s") % DAY
        offset = checked_offset(utc_offset)
        chain = Chain(power, moves, step, None if start is None else Clock(start, offset))
        checks.settle(self, values=power, transitions=moves, step=step, start=start, _chain=chain)

    # This is no field, since the stores of sweeps know a law by its fields.
    @property
    def utc_offset(self) -> float | None:
        """How far the clock of `start` is ahead of UTC, s; None if it has no time zone."""
        return None if self._chain.clock is None else self._chain.clock.utc_offset

    @classmethod
    def fit(cls, harvest: Any, *, states: int = 5, period: float | None = DAY) -> Any:
        """Fit a chain to a trace whose step is the frame length.

        The powers in each slot are grouped into states that keep their mean. Transitions are
        counted, and `states` more in each slot are shared out as if frames were independent, so
        that a short trace rules nothing out. The chain keeps the time of day at which the trace
        starts, and the offset from UTC that its clock then has.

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
        counts = _rows_by_value(values, counts)
        start, utc_offset = Clock.of(trace) or (None, None)
        return cls(
            values,
            counts / counts.sum(axis=2, keepdims=True),
            step=trace.step if isinstance(harvest, Trace) else None,
            start=start,
            utc_offset=utc_offset,
        )._measured(np.array([trace.power[slot::slots].min() for slot in range(slots)]))

    def scaled(self, factor: float) -> "MarkovHarvest":
        """Return this model with every power multiplied by `factor`."""
        values = self.values * checks.number("factor", factor)
        moves = _rows_by_value(values, self.transitions)
        return self._with(values, moves, self.start)._measured(self._chain.least, factor)

    def _with(self, values: Array, moves: Array, start: float | None) -> "MarkovHarvest":
        """Return another chain with this one's step and time zone."""
        return MarkovHarvest(values, moves, step=self.step, start=start, utc_offset=self.utc_offset)

    def __repr__(self) -> str:
        slots, states = self.values.shape
        return f"MarkovHarvest({slots:,} slots of {states} states, mean {self.mean:.6g} W)"


def _as_steps(packets: Packets, period: float | None) -> Any:
    """Return the packets' energies as the values of a trace, with its step if they have times."""
    lengths = lengths_of(packets)
    if lengths is not None and np.allclose(lengths, lengths[0], rtol=1e-9, atol=0):
        return Trace(packets.energy, float(lengths[0]), packets.start)
    if period is not None:
        raise InputError(
            "A cycle needs packets at equal intervals; give them such times, or give period=None."
        )
    return packets.energy


def _rows_by_value(values: Array, moves: Array) -> Array:
    """Return `moves`, where each state has the row of the first in its slot with the same value."""
    first = (values[:, :, None] == values[:, None, :]).argmax(axis=2)
    return np.take_along_axis(moves, first[..., None], axis=1)


def _check_rows(values: Array, moves: Array) -> None:
    for slot, state in np.argwhere((abs(moves.sum(axis=2) - 1) > 1e-9) | (moves < 0).any(axis=2)):
        raise InputError(
            f"transitions from state {state} in slot {slot} are {moves[slot, state].tolist()}; "
            "give probabilities that sum to 1 along each row."
        )
    for slot, state in np.argwhere((_rows_by_value(values, moves) != moves).any(axis=2)):
        raise InputError(
            f"Two states in slot {slot} have the value {values[slot, state]:g} W but other "
            "transitions. A policy sees only the harvest, so give them different values."
        )


def cluster(power: Array, most: int) -> tuple[Array, Indices]:
    """Group powers by Lloyd's method. Return the groups' means, ascending, and each one's group.

    Darkness keeps a group of its own, since a frame with nothing differs from one with little.
    """
    distinct, state = np.unique(power, return_inverse=True)
    if distinct.size <= most:
        return distinct, state
    dark = int(distinct[0] == 0 and most > 1)
    lit = np.sort(power[power > 0] if dark else power)
    total = np.concatenate([[0.0], np.cumsum(lit)])
    edges = np.quantile(distinct[dark:], np.arange(1, most - dark) / (most - dark))
    for _ in range(100):
        cuts = np.unique([0, *np.searchsorted(lit, edges), lit.size])
        means = np.diff(total[cuts]) / np.diff(cuts)
        edges, before = (means[1:] + means[:-1]) / 2, edges
        if np.array_equal(edges, before):
            break
    _, state = np.unique(
        np.searchsorted(edges, power, "right") + dark * (power > 0), return_inverse=True
    )
    return np.bincount(state, power) / np.bincount(state), state


def fit_law(harvest: Trace | Packets, link: Link | None = None) -> HarvestModel:
    """Return the richest model that a harvest, with one value for each frame, is long enough for.

    `link` gives the frame length of packets that have no times.
    """
    if isinstance(harvest, Packets):
        given = link.frame_length if link else None
        step = given if harvest.times is None else lengths_of(harvest)
        if step is None or not np.ptp(step):
            step = 1.0 if step is None else float(np.max(step))
        return RandomPackets(fit_law(Trace(harvest.energy, step, harvest.start)))
    slots = 0 if np.ndim(harvest.step) else frames_in(DAY, harvest.step)
    if 1 < slots <= _MOST_SLOTS and len(harvest) >= _LEAST_DAYS * slots:
        return MarkovHarvest.fit(harvest)
    if len(harvest) >= _LEAST_FOR_CHAIN:
        return MarkovHarvest.fit(harvest.power if np.ndim(harvest.step) else harvest, period=None)
    return HarvestDistribution.fit(harvest)


def aligned(law: HarvestModel, horizon: Horizon) -> HarvestModel:
    """Return `law` with its cycle turned to begin at the time of day at which the harvest does."""
    if isinstance(law, RandomPackets):
        return RandomPackets(aligned(law.law, horizon))
    if not isinstance(law, MarkovHarvest) or law.start is None:
        return law
    length, chain = float(horizon.length[0]), law._chain
    slot = chain.slot_at(0, Clock.of(horizon.source), length)
    values, moves = (np.roll(table, -slot, axis=0) for table in (law.values, law.transitions))
    least = None if chain.least is None else np.roll(chain.least, -slot)
    return law._with(values, moves, law.start + slot * length)._measured(least)
