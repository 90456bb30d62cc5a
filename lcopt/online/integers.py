"""Round a lookup table to whole numbers, so that every row stays feasible and legal."""

import math
from typing import Any, NamedTuple

import numpy as np

from lcopt.online.compliance import breaches
from lcopt.online.decisions import ROUNDING, bits_of, from_powers, phase_levels, radiated_power
from lcopt.online.rows import Rows, Source
from lcopt.system.checks import Array

_MOST_16, _MOST_32 = 2**16 - 1, 2**32 - 1

#: A unit is made finer than 16 bits allow if the smallest value would have fewer steps than this.
_LEAST_STEPS = 20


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


def units_for(source: Source, slots: list[Rows]) -> Units:
    """Return units that suit the rows of a table."""
    rows, length = Rows(*map(np.concatenate, zip(*slots, strict=True))), source.node.at(0).length
    times, powers = rows.on.sum(axis=1), radiated_power(source.node.link, rows.layer_power)
    return Units(
        Unit.holding(rows.harvest),
        Unit.holding(np.append(_without_smallest(rows.level), source.top)),
        Unit.holding(_without_smallest(times), length),
        Unit.holding(_without_smallest(powers)),
    )


def _without_smallest(values: Array) -> Array:
    """Return the positive values but for the smallest tenth, which earn next to nothing."""
    positive = np.sort(values[values > 0])
    return positive[positive.size // 10 :]


def rounded_rows(source: Source, slot: int, units: Units) -> Rows:
    """Tabulate a slot at whole harvests and levels, with whole times and powers.

    Times and powers are rounded down. A row that then misses a `min_rate` which it met is
    lengthened by a few ticks, if the energy and the rules allow that.
    """
    link, now, time = source.node.link, source.node.at(0), units.time
    exact = source.rows(slot, units.harvest.floor, units.level.floor)
    nudged = 1 + 1e-12  # A value that is a whole number but for rounding stays that number.
    power = units.power.floor(exact.layer_power * nudged)
    ticks = time.count(exact.on * nudged) * (radiated_power(link, power) > 0)

    def with_ticks(counts: Any) -> Rows:
        on = time.in_si(counts)
        return exact._replace(on=on, layer_power=np.where(on > 0, power, 0.0))

    least = now.least_bits * (1 - ROUNDING / 2)
    bits = bits_of(link, now, time.in_si(ticks), power)
    met = bits_of(link, now, exact.on, exact.layer_power) >= now.least_bits * (1 - ROUNDING)
    stretch = np.divide(
        least, bits, out=np.ones(bits.size), where=met & (bits > 0) & (bits < least)
    )
    longer = np.ceil(ticks * stretch[:, None]).astype(np.int64)
    ticks = np.where(_allowed(source, with_ticks(longer))[:, None], longer, ticks)
    # A shorter phase that charges can leave a later one short, under sequential timing.
    cut = 1
    while not (allowed := _allowed(source, with_ticks(ticks))).all():
        ticks[~allowed] = np.maximum(ticks[~allowed] - cut, 0)
        cut *= 2
    return _without_repeats(with_ticks(ticks))


def _allowed(source: Source, rows: Rows) -> Any:
    """Return which rows are feasible and legal at their own harvest and level."""
    node, now = source.node, source.node.at(0)
    power = np.zeros(rows.level.size) if source.law._packets else rows.harvest
    decisions = from_powers(node.link, now, power, rows.on, rows.layer_power)
    levels, busy = phase_levels(node.link, rows.level, decisions), rows.on.sum(axis=1)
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
