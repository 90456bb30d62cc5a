"""What a policy did on one trace."""

import dataclasses
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from lcopt.kernels.instance import Instance
from lcopt.system.checks import Array
from lcopt.system.harvest import Trace, describe_length
from lcopt.system.link import Link
from lcopt.system.packets import Packets
from lcopt.system.schedule import Schedule

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Indices = NDArray[np.intp]


@dataclass(frozen=True, eq=False, kw_only=True)
class Run:
    """What a policy did on one trace. Every figure comes from a replay through the physics.

    Attributes:
        link: The link, with its frame length settled.
        harvest: The harvest, with one step or one packet for each frame.
        schedule: The decisions, and the replayed level. `lcopt.verify` gives their distance from
            the offline optimum.
        frame_bits: The expected bits of each frame, shape (K,).
        constraints: The rules of the run, by name.
        frame_unserved_energy: The part of each frame's sleep load that was not carried, J.
        frame_missed_bits: The bits by which each frame fell short of `min_rate`.
        below_reserve_frames: The frames, counted from 0, in which the level was below the
            `reserve`. Nothing is sent in them, but the load and the leak go on.

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel([1], [1]), sleep_power=0.001)
        >>> run = lcopt.simulate(link, lcopt.policies.Greedy(link), [0.004, 0.0])
        >>> round(run.bits), round(run.unserved_energy, 6)
        (2000000, 0.001)
    """

    link: Link
    harvest: Trace | Packets
    schedule: Schedule
    frame_bits: Array
    constraints: Mapping[str, Any] = field(default_factory=dict)
    frame_unserved_energy: Array = field(default_factory=lambda: np.zeros(1))
    frame_missed_bits: Array = field(default_factory=lambda: np.zeros(1))
    below_reserve_frames: Indices = field(default_factory=lambda: np.zeros(0, np.intp))

    @property
    def bits(self) -> float:
        """The expected bits of all frames."""
        return float(self.frame_bits.sum())

    @property
    def average_rate(self) -> float:
        """The expected bits over the whole time, bit/s."""
        return self.bits / Instance(self.link, self.harvest).total_time

    @property
    def unserved_energy(self) -> float:
        """The energy that the sleep load needed and did not get, J."""
        return float(self.frame_unserved_energy.sum())

    @property
    def missed_bits(self) -> float:
        """The bits by which frames fell short of `min_rate`, in all."""
        return float(self.frame_missed_bits.sum())

    @property
    def unserved_frames(self) -> Indices:
        """The frames, counted from 0, in which the sleep load was not carried."""
        return np.flatnonzero(self.frame_unserved_energy)

    @property
    def missed_frames(self) -> Indices:
        """The frames, counted from 0, that fell short of `min_rate`."""
        return np.flatnonzero(self.frame_missed_bits)

    @property
    def short_frames(self) -> Indices:
        """The frames that are unserved, missed or below the reserve."""
        each = self.unserved_frames, self.missed_frames, self.below_reserve_frames
        return np.unique(np.concatenate(each))

    def to_frame(self) -> "pd.DataFrame":
        """Return the table of `Solution.to_frame`, with no price.

        It has each frame's `unserved_energy`, J, and `missed_bits` too.
        """
        from lcopt.results.table import schedule_table

        instance, unserved = Instance(self.link, self.harvest), self.frame_unserved_energy
        served = carried(instance, unserved / instance.length)
        short = {"unserved_energy": unserved, "missed_bits": self.frame_missed_bits}
        by_frame = {name: np.broadcast_to(x, instance.frames) for name, x in short.items()}
        return schedule_table(served, self.schedule, **by_frame)

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        width: Any = None,
        axes: Any = None,
        footnote: bool = True,
    ) -> "Figure":
        """Draw the harvest, the level and the rate in three panels, and mark any shortfall.

        The arguments are those of `Solution.plot`.
        """
        from lcopt.plots.policies import plot_run
        from lcopt.plots.style import Canvas

        return plot_run(self, path, Canvas(width, axes, footnote))

    def __repr__(self) -> str:
        short = [
            f", {self.unserved_energy:.4g} J unserved" * bool(self.unserved_energy),
            f", {self.missed_frames.size:,} frames missed" * bool(self.missed_bits),
            f", {self.below_reserve_frames.size:,} frames below the reserve"
            * bool(self.below_reserve_frames.size),
        ]
        return (
            f"Run({len(self.harvest):,} frames of {describe_length(self.link.frame_length)}, "
            f"{self.bits:.8g} bits, {self.average_rate:.6g} bit/s{''.join(short)})"
        )


def carried(instance: Instance, unserved: Array) -> Instance:
    """Return `instance` with only the load that was carried: less `unserved`, W, by frame."""
    if not unserved.any():
        return instance
    load = np.maximum(instance.load - unserved, 0.0)
    return Instance(dataclasses.replace(instance.link, sleep_power=load), instance.source)
