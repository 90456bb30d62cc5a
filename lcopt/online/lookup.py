"""A policy as a table that a microcontroller can follow with no arithmetic.

A row serves every harvest and level from its own up to the next row's. With more energy than it
assumes, the same times and powers are still feasible and legal, and the battery gets the rest.
The rows are chosen, the policy is asked what to do in each, and for firmware they are rounded to
whole numbers in a way that keeps every row feasible and legal.
"""

import copy
import math
import os
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lcopt.errors import InputError
from lcopt.kernels.instance import Instance
from lcopt.kernels.strategy import strategy_of
from lcopt.online.breaches import breaches, refuse_breaches
from lcopt.online.conditions import ROUNDING, Conditions, Decisions
from lcopt.online.laws import Chain, HarvestModel
from lcopt.online.node import Constraints, Node, combined, stationary_node
from lcopt.online.policy import BatchPolicy, Moment, NoPast, Policy, can_batch, checked_policy
from lcopt.online.simulator import drawn_instances, run_all
from lcopt.online.worth import highest_level, knots_between, level_scale
from lcopt.system import checks
from lcopt.system.checks import Array
from lcopt.system.link import Link

if TYPE_CHECKING:
    import pandas as pd

    from lcopt.files.c_header import Header

#: Under limits or a load, this many harvests are added below the most that a frame can use.
_ADDED_HARVESTS = 8

#: How often an interval of levels is halved in search of where the decision changes.
_HALVINGS = 8

#: A function must decide alike this many cycles later.
_LATER_CYCLES = (1, 1009)

_NO_PAST = "so it cannot become a table of slots, harvests and levels"

#: Rounds harvests or levels down to those that a device can tell apart.
Rounding = Callable[[Array], Array]

#: The loss is measured on this many seeded traces, of at least so many frames and cycles.
_TRACES, _FRAMES, _CYCLES = 32, 1000, 10

#: A function is asked one frame at a time, so it gets fewer.
_FUNCTION_TRACES = 4

_MOST_16, _MOST_32 = 2**16 - 1, 2**32 - 1

#: A unit is made finer than 16 bits allow if the smallest value would have fewer steps than this.
_LEAST_STEPS = 20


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

    @classmethod
    def joined(cls, slots: "list[Rows]") -> "Rows":
        """Return the rows of all slots, one slot after another."""
        return cls(*map(np.concatenate, zip(*slots, strict=True)))

    def take(self, chosen: Any) -> "Rows":
        """Return the rows that an index or a mask chooses."""
        return Rows(*(field[chosen] for field in self))


class Tabulator(NamedTuple):
    """A policy that is to be tabulated.

    Attributes:
        policy: What is asked.
        node: Its link and rules, which do not change by frame.
        now: Their numbers.
        chain: Gives the slots and the harvests.
        top: The highest level that gets a row, J.
        levels: The rows for each slot and harvest.
    """

    policy: Policy
    node: Node
    now: Conditions
    chain: Chain
    top: float
    levels: int

    def rows(
        self, slot: int, round_harvest: Rounding = np.asarray, round_level: Rounding = np.asarray
    ) -> Rows:
        """Return the rows of a slot."""
        now, chain = self.now, self.chain
        rise, harvests = now.most_rise(chain), np.append(0.0, chain.values[slot])
        limited = bool(self.node.constraints or now.load)
        if limited and not chain.packets:
            usable = now.load + now.duty_cycle * (now.circuit_power + now.most_power)
            most = min(usable if now.duty_cycle else 0.0, harvests.max())
            harvests = np.append(harvests, np.linspace(0, most, _ADDED_HARVESTS + 1))
            if chain.least is not None:
                harvests = np.append(harvests, chain.least[slot])
        harvests = np.unique(round_harvest(harvests))
        scale = level_scale(now, rise) if limited else rise
        levels = np.unique(round_level(knots_between(0.0, self.top, scale, self.levels)))
        rows = self._ask(slot, np.repeat(harvests, levels.size), np.tile(levels, harvests.size))
        if not can_batch(self.policy, now.link):
            self._check_repeats(slot, rows)
        return self._where_it_changes(slot, rows, round_level) if limited else rows

    def _ask(self, frame: int, harvest: Array, level: Array) -> Rows:
        """Return the policy's decisions, once they are known to keep the rules."""
        now, chain = self.now, self.chain
        clock = chain.clock and chain.clock.after(frame * now.length)
        moment, scale = Moment(self.node, frame, clock, chain.packets), now.energy_scale(chain)
        if can_batch(self.policy, now.link):
            decisions = moment.ask_batch(self.policy, harvest, level)
            levels, frames = now.phase_levels(level, decisions), np.full(level.size, frame)
            refuse_breaches(self.node, frames, decisions, levels, scale + now.reserve)
        else:
            decisions = moment.ask_each(self.policy, harvest, level, NoPast(_NO_PAST), scale)
        on = np.maximum(decisions.duration[:, 1:], 0.0)
        return Rows(harvest, level, on, np.where(on > 0, np.maximum(decisions.layer_power, 0), 0.0))

    def _check_repeats(self, slot: int, rows: Rows) -> None:
        some = rows.take(np.linspace(0, rows.level.size - 1, 5).astype(np.intp))
        for cycles in _LATER_CYCLES:
            frame = slot + cycles * self.chain.slots
            again = self._ask(frame, some.harvest, some.level)
            if not all(
                np.allclose(a, b, rtol=1e-6, atol=0) for a, b in zip(again, some, strict=True)
            ):
                raise InputError(
                    f"This policy decides otherwise in frame {frame:,} than in frame {slot:,}, "
                    f"which is the same slot of the law's {self.chain.slots:,}, so it cannot "
                    "become a table. If it follows the time of day, give a law with a daily cycle."
                )

    def _where_it_changes(self, slot: int, rows: Rows, round_level: Rounding) -> Rows:
        """Return rows at even steps of the decision, and at the first level that meets `min_rate`.

        Under limits the decision changes over only a part of the levels, which moves with the slot.
        """
        for _ in range(_HALVINGS):
            change, meets = self._changes(rows)
            moves = change > 1e-6
            edge = moves & ~(np.roll(moves, 1) & np.roll(moves, -1))
            rough = np.flatnonzero(edge | meets | (change > 0.5 / self.levels))
            level = round_level((rows.level[rough - 1] + rows.level[rough]) / 2)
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
        now = self.now
        bits, taken = now.bits(rows.on, rows.layer_power), now.amplifier_input(rows.layer_power)
        energy = (rows.on * (taken + now.circuit_power)).sum(axis=1)
        change = sum(abs(np.diff(x, prepend=0.0)) / (2 * x.max() or 1.0) for x in (bits, energy))
        meets = bits >= now.least_bits * (1 - ROUNDING)
        inside = rows.level > 0
        return np.where(inside, change, 0.0), inside & meets & ~np.roll(meets, 1)


class LookupTable(BatchPolicy):
    """A policy that rounds the harvest and the level down to a row, and does what the row says.

    A row gives the time and the power of each layer. With more harvest or more charge than the
    row assumes, they are still feasible and legal, and the surplus goes to the battery.

    Args:
        policy: Any policy that depends only on the slot, the harvest and the level.
        levels: The rows for each slot and harvest. Under rules or a sleep load they lie where the
            decision changes, so there may be fewer, and `min_rate` adds one.
        harvest: A trace on which to measure the loss. By default, seeded draws from the law.
        link: The radio, for a policy that has no `link` of its own.
        law: Gives the slots and the harvests that get rows, for a policy that has no `law`.
        constraints: Rules that every row must keep, besides the policy's own.

    Attributes:
        loss: The share of the policy's bits that the table gives up, as measured.

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel([1], [1]), lcopt.Battery(capacity=0.01))
        >>> law = lcopt.HarvestDistribution([0.0, 0.004])
        >>> steady = lambda seen: seen.transmit(0.002)
        >>> table = lcopt.policies.LookupTable(steady, levels=5, link=link, law=law)
        >>> len(table.to_frame())
        10
    """

    def __init__(
        self,
        policy: Policy,
        *,
        levels: int = 16,
        harvest: Any = None,
        link: Link | None = None,
        law: HarvestModel | None = None,
        constraints: Constraints = None,
    ) -> None:
        checked_policy(policy)
        if isinstance(policy, BatchPolicy) and policy._finite_horizon:
            raise InputError(
                "Optimal decides by the frames that are left, so it cannot become a table of "
                "slots, harvests and levels; use Stationary."
            )
        link, self.law = _own(policy, "link", link), _own(policy, "law", law)
        rules = combined(getattr(policy, "constraints", None), constraints)
        self._node = node = stationary_node(link, self.law, rules, "A lookup table")
        now, chain = node.at(0), self.law._chain
        levels = checks.count("levels", levels, least=2)
        self._tabulator = Tabulator(policy, node, now, chain, highest_level(now, chain), levels)

        if harvest is not None:
            self._instances = [Instance.of(node.link, harvest)]
        else:
            traces = _TRACES if can_batch(policy, node.link) else _FUNCTION_TRACES
            draws = chain.draw(max(_FRAMES, _CYCLES * chain.slots), traces, 0)
            self._instances = drawn_instances(node.link, chain, draws)
        rows = [self._tabulator.rows(slot) for slot in range(chain.slots)]
        self._policy_bits = self._bits(policy)
        self._adopt(rows)

    def _adopt(self, rows: list[Rows]) -> None:
        """Take the rows of each slot, and measure their loss."""
        self._rows, self._keys = rows, [each.harvest + 1j * each.level for each in rows]
        self.loss: float = 1 - self._bits(self) / self._policy_bits if self._policy_bits else 0.0

    def _bits(self, policy: Policy) -> float:
        runs = run_all(self._instances, policy, self.constraints, self.law._chain.clock)
        return sum(run.bits for run in runs)

    def _decide(self, moment: Moment, arrival: Array, level: Array) -> Decisions:
        now, chain = self._node.at(0), self.law._chain
        slot, power = moment.slot(chain, now.length), moment.power(arrival)
        if moment.packets != chain.packets:
            own, found = ("packets", "a power") if chain.packets else ("powers", "packets")
            raise InputError(
                f"The table's rows are {own}, but this harvest is {found}; build the policy with "
                "a law that is fitted to such a harvest."
            )
        rows = self._rows[slot]
        harvest = rows.harvest[np.searchsorted(rows.harvest, arrival, "right") - 1]
        row = np.searchsorted(self._keys[slot], harvest + 1j * level, "right") - 1
        return now.from_powers(power, rows.on[row], rows.layer_power[row])

    def to_frame(self) -> "pd.DataFrame":
        """Return the rows in SI units, sorted by `slot`, `harvest` and `level`.

        `idle_time` comes first in a frame. Then each layer i that any row uses is sent for
        `time_i` at `power_i`: all at once under LSC, and one after another under LTM.
        """
        import pandas as pd

        harvest, level, on, power = Rows.joined(self._rows)
        slot = np.repeat(np.arange(len(self._rows)), [rows.level.size for rows in self._rows])
        idle = np.maximum(self._node.at(0).length - on.sum(axis=1), 0.0)
        columns = {"slot": slot, "harvest": harvest, "level": level, "idle_time": idle}
        time = np.broadcast_to(on, power.shape)
        used = time if strategy_of(self.link).depth == 1 else power
        for layer in np.flatnonzero(used.any(axis=0)):
            columns |= {f"time_{layer}": time[:, layer], f"power_{layer}": power[:, layer]}
        return pd.DataFrame(columns)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write `to_frame` as CSV, whole or not at all."""
        from lcopt.write import write_csv

        write_csv(self.to_frame(), path)

    def to_c(
        self,
        path: str | os.PathLike[str],
        *,
        name: str | None = None,
        notes: str | Iterable[str] = (),
    ) -> "Header":
        """Write the table as one C99 header, with integers only and no allocation.

        Args:
            path: The file, which is written whole or not at all.
            name: What every identifier begins with. By default it is made from the file's name.
            notes: Text for the header's opening comment.

        Returns:
            A report with the tables' `bytes`, their `rows`, the `loss` of bits against the policy,
            the `units` of the integers in SI, and the rounded `table`, which can be simulated.
        """
        from lcopt.files.c_header import write_header

        return write_header(self, path, name, notes)

    def __repr__(self) -> str:
        rows = sum(rows.level.size for rows in self._rows)
        return f"LookupTable({rows:,} rows, which lose {self.loss:.2%} of the bits)"


def _own(policy: Policy, field: str, given: Any) -> Any:
    """Return what was given, or else the policy's own link or law."""
    if (found := getattr(policy, field, None) if given is None else given) is None:
        raise InputError(f"This policy has no {field} of its own; give the table {field}=.")
    return found


class Unit(NamedTuple):
    """10**exponent of an SI unit."""

    exponent: int

    @classmethod
    def holding(cls, values: Array, most: float = 0.0) -> "Unit":
        """Return the unit that fits `values` in 16 bits if that resolves them, and else in 32.

        `most` must fit in 32 bits too.
        """
        values = values[values > 0] if values.any() else np.array([most or 1.0])
        resolves = math.floor(math.log10(values.min() / _LEAST_STEPS))
        short = math.ceil(math.log10(values.max() / _MOST_16))
        long = math.ceil(math.log10(max(values.max(), most) / _MOST_32))
        return cls(max(min(short, resolves), long))

    def in_si(self, counts: Any) -> Any:
        """Return whole units in SI. Dividing gives the float nearest to the decimal."""
        return counts / 10.0**-self.exponent if self.exponent < 0 else counts * 10.0**self.exponent

    def count(self, values: Any) -> Any:
        """Return the most whole units that do not exceed `values`."""
        nearest = np.round(values / self.in_si(1.0))
        return (nearest - (self.in_si(nearest) > values)).astype(np.int64)

    def floor(self, values: Array) -> Array:
        """Round `values` down to whole units."""
        return np.asarray(self.in_si(self.count(values)))


class Units(NamedTuple):
    """The units of a table's harvest (W, or J for packets), level (J), time (s) and power (W)."""

    harvest: Unit
    level: Unit
    time: Unit
    power: Unit


def rounded(table: LookupTable) -> tuple[LookupTable, list[Rows], Units]:
    """Return `table` in whole numbers: as a policy, as the rows of each slot, and their units."""
    units, other = _units_for(table._tabulator, table._rows), copy.copy(table)
    other._adopt([_rounded_rows(table._tabulator, slot, units) for slot in range(len(table._rows))])
    return other, other._rows, units


def _units_for(tabulator: Tabulator, slots: list[Rows]) -> Units:
    """Return units that suit the rows of a table."""
    rows, length = Rows.joined(slots), tabulator.now.length
    powers = strategy_of(tabulator.node.link).phase_power(rows.layer_power)
    return Units(
        Unit.holding(rows.harvest),
        Unit.holding(np.append(_without_smallest(rows.level), tabulator.top)),
        Unit.holding(_without_smallest(rows.on.sum(axis=1)), length),
        Unit.holding(_without_smallest(powers)),
    )


def _without_smallest(values: Array) -> Array:
    """Return the positive values but for the smallest tenth, which earn next to nothing."""
    positive = np.sort(values[values > 0])
    return positive[positive.size // 10 :]


def _rounded_rows(tabulator: Tabulator, slot: int, units: Units) -> Rows:
    """Tabulate a slot at whole harvests and levels, with whole times and powers.

    Times and powers are rounded down. A row that then misses a `min_rate` which it met is
    lengthened by a few ticks, if the energy and the rules allow that.
    """
    now, time = tabulator.now, units.time
    exact = tabulator.rows(slot, units.harvest.floor, units.level.floor)
    nudged = 1 + 1e-12  # A value that is a whole number but for rounding stays that number.
    power = units.power.floor(exact.layer_power * nudged)
    ticks = time.count(exact.on * nudged) * (now.amplifier_input(power) > 0)

    def with_ticks(counts: Any) -> Rows:
        on = time.in_si(counts)
        return exact._replace(on=on, layer_power=np.where(on > 0, power, 0.0))

    least = now.least_bits * (1 - ROUNDING / 2)
    bits = now.bits(time.in_si(ticks), power)
    met = now.bits(exact.on, exact.layer_power) >= now.least_bits * (1 - ROUNDING)
    short = met & (bits > 0) & (bits < least)
    stretch = np.divide(least, bits, out=np.ones(bits.size), where=short)
    longer = np.ceil(ticks * stretch[:, None]).astype(np.int64)
    ticks = np.where(_allowed(tabulator, with_ticks(longer))[:, None], longer, ticks)
    # A shorter phase that charges can leave a later one short, under sequential timing.
    cut = 1
    while not (allowed := _allowed(tabulator, with_ticks(ticks))).all():
        ticks[~allowed] = np.maximum(ticks[~allowed] - cut, 0)
        cut *= 2
    return _without_repeats(with_ticks(ticks))


def _allowed(tabulator: Tabulator, rows: Rows) -> Any:
    """Return which rows are feasible and legal at their own harvest and level."""
    node, now = tabulator.node, tabulator.now
    power = np.zeros(rows.level.size) if tabulator.chain.packets else rows.harvest
    decisions = now.from_powers(power, rows.on, rows.layer_power)
    levels, busy = now.phase_levels(rows.level, decisions), rows.on.sum(axis=1)
    rounding = 1e-12 * (rows.level + now.length * power)
    allowed = (levels.min(axis=1) >= now.reserve - rounding) & (busy <= now.length * (1 + 1e-12))
    for breach in breaches(node, np.zeros(busy.size, np.intp), decisions, levels, math.inf):
        allowed &= ~breach.broken
    return allowed | (busy == 0)


def _without_repeats(rows: Rows) -> Rows:
    """Drop each row that says what the one below does, and each harvest that repeats the last."""
    action = np.column_stack([rows.on, rows.layer_power])
    rows = rows.take((rows.level == 0) | (action != np.roll(action, 1, axis=0)).any(axis=1))
    content, starts = np.column_stack(rows[1:]), np.flatnonzero(rows.level == 0)
    blocks = np.split(content, starts[1:])
    new = [n == 0 or not np.array_equal(block, blocks[n - 1]) for n, block in enumerate(blocks)]
    return rows.take(np.repeat(new, [len(block) for block in blocks]))
