"""A link and its harvest, checked and put on the same frames."""

import copy
import dataclasses
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from lcopt.errors import InputError, UnsupportedError
from lcopt.system import checks
from lcopt.system.checks import Array
from lcopt.system.harvest import Trace, as_trace, edges_of
from lcopt.system.link import QUANTITIES, Link, beyond_the_paper
from lcopt.system.packets import Packets, lengths_of
from lcopt.system.per_frame import PerFrame, Timed, constant, per_frame, spread
from lcopt.times.series import elapsed_before, time_index_of
from lcopt.times.timeline import later

if TYPE_CHECKING:
    import pandas as pd


class Least(NamedTuple):
    """The poorest physics in a range of sizes, whose richest is that of the horizon itself.

    A schedule may then take any physics between the two, so a bound covers the whole range.

    Attributes:
        length: Of each frame, s, shape (K,).
        packets: J, shape (K,).
        capacity: What a packet fills the battery to, J.
        leakage: The fastest rate, 1/s.
    """

    length: Array
    packets: Array
    capacity: float
    leakage: float


@dataclass(frozen=True, eq=False)
class Horizon:
    """The public values of one node, by frame. Build it with `Horizon.of`.

    Each array has shape (K,) and is read-only. One that is constant is broadcast, not copied.

    Attributes:
        link: The link, with its frame length settled and every series aligned to the frames.
        source: The harvest, with one step or one packet for each frame.
        elapsed: When the first frame opens, if the harvest has times but no dates, s.
        leak_time: For how long each frame leaks, s, where sizing makes that less than its length.
        least: The other end of a range of sizes, if the horizon stands for one.
    """

    link: Link
    source: Trace | Packets
    elapsed: float = 0.0
    leak_time: Array | None = None
    least: Least | None = None

    @classmethod
    def of(cls, link: Link, harvest: Any) -> Self:
        """Check a user's link and harvest, and put them on the same frames."""
        given = checks.instance_of("link", link, Link).frame_length
        source: Trace | Packets
        if isinstance(harvest, Packets):
            source, length = harvest, _length_for(harvest, given)
        else:
            source = as_trace(harvest, given)
            length = source.step
        elapsed = _elapsed_before(harvest)
        settled = {} if given is not None else {"frame_length": per_frame("frame_length", length)}
        for field in _BY_FRAME:
            if isinstance(value := getattr(link, field), Timed):
                edges = edges_of(length, len(source)) + elapsed
                edges[-1] = min(edges[-1], edges[0] + _recorded_span(harvest, given))
                settled[field] = checks.vector(field, value.mean_over(field, edges, source.start))
            elif isinstance(value, np.ndarray):
                spread(field, value, len(source))
        if settled:  # These values are checked already.
            checks.settle(link := copy.copy(link), **settled)
        return cls(link, source, elapsed)

    def starting_at(self, level: float) -> Self:
        """Return the same with the initial level `level`, J, as far as the battery holds it."""
        battery = self.link.battery
        battery = dataclasses.replace(battery, initial=min(max(level, 0.0), battery.capacity))
        return dataclasses.replace(self, link=dataclasses.replace(self.link, battery=battery))

    def cut(self, frames: slice) -> Self:
        """Return a run of the frames, as a horizon of its own with the same battery."""
        link, source, first = self.link, self.source, frames.indices(self.frames)[0]
        varying = {name: getattr(link, name) for name in _BY_FRAME}
        link = dataclasses.replace(link, **{k: x[frames] for k, x in varying.items() if np.ndim(x)})
        start, notes = self.time_of(first), source.notes
        if isinstance(source, Packets):
            source = Packets(source.energy[frames], start=start, notes=notes)
        else:
            source = Trace(source.power[frames], link.frame_length, start, notes)
        return type(self)(link, source, 0.0 if start else self.elapsed + self.edges[first])

    def aligned(self, field: str, value: PerFrame, how: np.ufunc | None = None) -> PerFrame:
        """Return a limit or a weight as one number, or with shape (K,).

        A series in time gives each frame its mean, or what `how` reduces it to. If the harvest has
        no dates, a dated series with one value for each frame is taken in the order of time.
        """
        if not isinstance(value, Timed):
            return spread(field, value, self.frames) if np.ndim(value) else value
        start, edges = self.source.start, self.edges + self.elapsed
        if start is None and value.start is not None and value.values.size == self.frames:
            return value.values
        # The last frame of a resampled harvest may run past the record.
        end = value.end_after(field, start)
        edges[-1] = end if edges[-2] < end < edges[-1] and self.frames > 1 else edges[-1]
        if how is None:
            return checks.read_only(value.mean_over(field, edges, start))
        return checks.read_only(value.reduced(field, edges, start, how))

    @cached_property
    def frames(self) -> int:
        """K."""
        return len(self.source)

    @property
    def interleaved(self) -> bool:
        """Whether the level is bounded at frame boundaries only."""
        return self.link.timing == "interleaved"

    @property
    def beyond_the_paper(self) -> list[str]:
        """The names of what the paper's model lacks, for a part that must refuse them."""
        return beyond_the_paper(self.link) + ["Packets"] * isinstance(self.source, Packets)

    @property
    def frame_length(self) -> float:
        """τ, s, for a part that needs frames of one length. The others read `length`."""
        if isinstance(self.link.frame_length, float):
            return self.link.frame_length
        if np.ptp(self.length) > 0:
            raise UnsupportedError("This needs frames of one length; give frame_length one number.")
        return float(self.length[0])

    @cached_property
    def length(self) -> Array:
        """τ, s."""
        return self.by_frame(self.link.frame_length)

    @cached_property
    def harvest(self) -> Array:
        """U, W. It is 0 where the energy comes in packets."""
        return self.source.power if isinstance(self.source, Trace) else self.by_frame(0.0)

    @cached_property
    def packets(self) -> Array:
        """D, the energy that enters the cell as each frame opens, J."""
        return self.source.energy if isinstance(self.source, Packets) else self.by_frame(0.0)

    @cached_property
    def gain(self) -> Array:
        """g, the path gain, linear."""
        return self.by_frame(self.link.path_gain)

    @cached_property
    def load(self) -> Array:
        """L, the sleep load, W."""
        return self.by_frame(self.link.sleep_power)

    @property
    def edges(self) -> Array:
        """When each frame opens and the last ends, s from the start, shape (K + 1,)."""
        return edges_of(self.link.frame_length, self.frames)

    @property
    def total_time(self) -> float:
        """Σ τ, s."""
        length = self.link.frame_length
        return self.frames * length if isinstance(length, float) else float(length.sum())

    def time_of(self, frame: int) -> datetime | None:
        """Return when `frame` opens, if the harvest has a clock."""
        return self.source.start and later(self.source.start, self.edges[frame])

    def times(self) -> "pd.DatetimeIndex | None":
        """Return when each frame opens, if the harvest has a clock."""
        import pandas as pd

        if self.source.start is None:
            return None
        # Microseconds reach past the year 2262, but only nanoseconds tell the least frames apart.
        unit, ticks = ("us", 1e6) if self.length.min() >= 1e-3 else ("ns", 1e9)
        elapsed = np.rint(self.edges[:-1] * ticks).astype(f"timedelta64[{unit}]")
        return (pd.Timestamp(self.source.start) + pd.TimedeltaIndex(elapsed)).rename("time")

    def place_of(self, frame: int) -> str:
        """Return "frame 5" for a message, with its time if the harvest has a clock."""
        time = self.time_of(frame)
        return f"frame {frame}" + (f" ({time})" if time else "")

    def by_frame(self, value: PerFrame) -> Array:
        """Return one number, or one for each frame, with shape (K,)."""
        if isinstance(value, float):
            return constant(value, self.frames)
        return np.broadcast_to(value, self.frames)


_BY_FRAME = [each.name for each in QUANTITIES if each.by_frame]


def _length_for(packets: Packets, given: PerFrame) -> PerFrame:
    """Return the length of the frames that `packets` open, s, where the link's is `given`."""
    own = lengths_of(packets)
    if own is None:
        return 1.0 if given is None else given
    if given is None:
        return own if np.ptp(own) else float(own[0])
    if np.size(given) not in (1, own.size) or not np.allclose(given, own, rtol=1e-9, atol=0):
        raise InputError(
            "frame_length does not match the times of the packets, which say how long the frames "
            "are. Leave frame_length as None, or give the packets no times."
        )
    return given


def _elapsed_before(harvest: Any) -> float:
    """Return the time at which a harvest with no dates begins on its own clock, s."""
    if isinstance(harvest, Packets):
        return 0.0 if harvest.times is None or harvest.start else float(harvest.times[0])
    return elapsed_before(harvest)


def _recorded_span(harvest: Any, length: PerFrame) -> float:
    """Return the time that a resampled harvest really covers, s: its last frame may be longer."""
    timed = isinstance(harvest, Trace) or (time_index_of(harvest) is not None and len(harvest) > 1)
    return as_trace(harvest, None)._span if timed and length is not None else np.inf
