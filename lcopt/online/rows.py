"""Choose the rows of a lookup table, and ask a policy what to do in each.

A row serves every harvest and level from its own up to the next row's. With more energy than it
assumes, the same times and powers are still feasible and legal, and the battery gets the rest.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lcopt.errors import InputError
from lcopt.online.bellman import level_scale, most_rise
from lcopt.online.clock import DAY
from lcopt.online.compliance import refuse_breaches
from lcopt.online.decisions import ROUNDING, bits_of, phase_levels, radiated_power
from lcopt.online.harvest_models import HarvestModel
from lcopt.online.node import Node
from lcopt.online.policy import Moment, Policy, batches, decide_all, decide_each
from lcopt.online.worth import starting_knots
from lcopt.system.checks import Array

#: Under limits or a load, this many harvests are added below the most that a frame can use.
_ADDED_HARVESTS = 8

#: How often an interval of levels is halved in search of where the decision changes.
_HALVINGS = 8

#: A function must decide alike this many cycles later.
_LATER_CYCLES = (1, 1009)

_NO_PAST = "so it cannot become a table of slots, harvests and levels"

#: Rounds harvests or levels down to those that a device can tell apart.
Snap = Callable[[Array], Array]


class Rows(NamedTuple):
    """The n rows of one slot, sorted by harvest and then by level. Each harvest has the level 0.

    Attributes:
        harvest: W, or a packet in J, shape (n,).
        level: Once the frame has opened, J, shape (n,).
        on: The duration of each transmit phase, s, shape (n, phases − 1).
        layer_power: Radiated, W, shape (n, N).
    """

    harvest: Array
    level: Array
    on: Array
    layer_power: Array

    def take(self, chosen: Any) -> "Rows":
        """Return the rows that an index or a mask chooses."""
        return Rows(*(field[chosen] for field in self))


class Source(NamedTuple):
    """A policy that is to be tabulated.

    Attributes:
        policy: What is asked.
        node: Its link and rules, which do not change by frame.
        law: Gives the slots and the harvests.
        top: The highest level that gets a row, J.
        levels: The rows for each slot and harvest.
    """

    policy: Policy
    node: Node
    law: HarvestModel
    top: float
    levels: int

    def rows(
        self, slot: int, snap_harvest: Snap = np.asarray, snap_level: Snap = np.asarray
    ) -> Rows:
        """Return the rows of a slot."""
        link, now = self.node.link, self.node.at(0)
        rise, harvests = most_rise(link, now, self.law), np.append(0.0, self.law._powers[slot])
        limited = bool(self.node.constraints or now.load)
        if limited and not self.law._packets:
            usable = now.load + now.duty_cycle * (now.circuit_power + now.most_power)
            most = min(usable if now.duty_cycle else 0.0, harvests.max())
            harvests = np.append(harvests, np.linspace(0, most, _ADDED_HARVESTS + 1))
            if self.law._least is not None:
                harvests = np.append(harvests, self.law._least[slot])
        harvests = np.unique(snap_harvest(harvests))
        scale = level_scale(now, rise) if limited else rise
        levels = np.unique(snap_level(starting_knots(self.top, scale, self.levels)))
        rows = self._ask(slot, np.repeat(harvests, levels.size), np.tile(levels, harvests.size))
        if not batches(self.policy, link):
            self._check_repeats(slot, rows)
        return self._where_it_changes(slot, rows, snap_level) if limited else rows

    def _ask(self, frame: int, harvest: Array, level: Array) -> Rows:
        """Return the policy's decisions, once they are known to keep the rules."""
        link, now, start = self.node.link, self.node.at(0), self.law._clock[1]
        clock = None if start is None else (start + frame * now.length) % DAY
        moment = Moment(self.node, frame, clock, self.law._packets)
        scale = max(most_rise(link, now, self.law), now.length * (now.load + now.circuit_power))
        if batches(self.policy, link):
            decisions = decide_all(self.policy, moment, harvest, level)
            levels, frames = phase_levels(link, level, decisions), np.full(level.size, frame)
            refuse_breaches(self.node, frames, decisions, levels, scale + now.reserve)
        else:
            decisions = decide_each(self.policy, moment, harvest, level, scale, _NO_PAST)
        on = np.maximum(decisions.duration[:, 1:], 0.0)
        return Rows(harvest, level, on, np.where(on > 0, np.maximum(decisions.layer_power, 0), 0.0))

    def _check_repeats(self, slot: int, rows: Rows) -> None:
        some = rows.take(np.linspace(0, rows.level.size - 1, 5).astype(np.intp))
        for cycles in _LATER_CYCLES:
            frame = slot + cycles * self.law._slots
            again = self._ask(frame, some.harvest, some.level)
            if not all(
                np.allclose(a, b, rtol=1e-6, atol=0) for a, b in zip(again, some, strict=True)
            ):
                raise InputError(
                    f"This policy decides otherwise in frame {frame:,} than in frame {slot:,}, "
                    f"which is the same slot of the law's {self.law._slots:,}, so it cannot become "
                    "a table. If it follows the time of day, give a law with a daily cycle."
                )

    def _where_it_changes(self, slot: int, rows: Rows, snap_level: Snap) -> Rows:
        """Return rows at even steps of the decision, and at the first level that meets `min_rate`.

        Under limits the decision changes over only a part of the levels, which moves with the slot.
        """
        for _ in range(_HALVINGS):
            change, meets = self._changes(rows)
            moves = change > 1e-6
            edge = moves & ~(np.roll(moves, 1) & np.roll(moves, -1))
            rough = np.flatnonzero(edge | meets | (change > 0.5 / self.levels))
            level = snap_level((rows.level[rough - 1] + rows.level[rough]) / 2)
            new = level > rows.level[rough - 1]
            if not new.any():
                break
            added = self._ask(slot, rows.harvest[rough[new]], level[new])
            rows = Rows(*(np.insert(a, rough[new], b, 0) for a, b in zip(rows, added, strict=True)))

        change, kept = self._changes(rows)
        starts = np.flatnonzero(rows.level == 0)
        for start, block in zip(starts, np.split(change, starts[1:]), strict=True):
            so_far = np.cumsum(block)
            steps = int(np.ceil(min(so_far[-1], 1.0) * (self.levels - 1) - 1e-4))
            targets = np.linspace(0.0, so_far[-1] * (1 - 1e-4), steps + 1)
            kept[start + np.searchsorted(so_far, targets)] = True
        return rows.take(kept)

    def _changes(self, rows: Rows) -> tuple[Array, Any]:
        """Compare each row with that of the level below.

        Returns:
            How far its bits and its energy have moved, as a share of the most in any row; and
            whether it has come to meet `min_rate`.
        """
        link, now = self.node.link, self.node.at(0)
        bits = bits_of(link, now, rows.on, rows.layer_power)
        taken = radiated_power(link, rows.layer_power) / link.amplifier_efficiency
        energy = (rows.on * (taken + now.circuit_power)).sum(axis=1)
        change = sum(abs(np.diff(x, prepend=0.0)) / (2 * x.max() or 1.0) for x in (bits, energy))
        meets = bits >= now.least_bits * (1 - ROUNDING)
        inside = rows.level > 0
        return np.where(inside, change, 0.0), inside & meets & ~np.roll(meets, 1)
