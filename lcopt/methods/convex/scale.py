"""The operating point around which a program is scaled, and the layers that it has.

The first program is scaled for a guess at what the link could do. Each later one is scaled for the
point that the last one found, which under rules may be smaller by many orders of magnitude.

A layer with a phase of its own has battery variables of its own, and a frame uses one or two. So a
long program starts with a few in each frame, and the prices call in any other that would earn more.
The bound always covers them all.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lcopt.check.replay import Fields
from lcopt.kernels.instance import Instance
from lcopt.kernels.strategy import strategy_of
from lcopt.methods.convex.cones import ratio
from lcopt.system.checks import Array
from lcopt.system.link import losses_of
from lcopt.system.schedule import Schedule

Mask = NDArray[np.bool_]

#: An amount under this share of its unit may be an interior-point solver's way of writing 0.
NOISE = 1e-6
#: In a refined program, no amount may pass this many of its units.
REACH = 20
#: One solve can lower a unit by this factor at most.
_MOST_SHRINK = 1e-8


@dataclass(frozen=True, eq=False)
class Scale:
    """Where the optimum is expected. A wrong guess costs accuracy, and nothing else.

    Attributes:
        units: The expected size of each entry; for the level, of its distance from `level`.
            An entry with the unit 0 is left out of the program.
        level: The expected level, J above `origin`.
        layer_power: What each layer radiates if it is sent, W, shape (K, N).
        local: Whether the point is near enough to replace exp by its parabola there.
        shrink: How much smaller the operating point is than the first guess.
        reward: What each unit of each entry adds to the objective; None for nothing.
        fine: Whether each entry has a unit of its own, so that rules hold entry by entry. Such a
            program gives a schedule, and a poor bound.
        origin: The level from which levels are counted, J. It is 0 unless they are high.
    """

    units: Fields[Array]
    level: Array
    layer_power: Array
    local: bool = False
    shrink: float = 1.0
    reward: Fields[Array] | None = None
    fine: bool = False
    origin: float = 0.0

    def steps(self, instance: Instance) -> Mask:
        """Return which steps of the level the program has, shape (K·phases,) or (K,)."""
        if instance.interleaved:
            return np.ones(instance.frames, dtype=bool)
        return self.units.duration.ravel() > 0

    def only(self, instance: Instance, layers: Mask) -> "Scale":
        """Leave out all but `layers`, shape (K, N) or (N,), and any phases of their own."""
        units = self.units._replace(sent_bits=self.units.sent_bits * layers)
        if instance.link.phases > 2:
            kept = np.ones(units.duration.shape, dtype=bool)
            kept[:, 1:] = layers
            units = Fields._make([*(table * kept for table in units[:4]), *units[4:]])
        return dataclasses.replace(self, units=units)


def first_guess(instance: Instance, *, start: float | None = None) -> Scale:
    """Guess that the radio spreads what the battery can move evenly, in bursts if that pays.

    `start` is a guess at how much of the initial level is spent, if not all, J.
    """
    link, battery = instance.link, instance.link.battery
    circuit, losses, length = link.circuit_power, losses_of(link), instance.length[:, None]
    surplus, flow = instance.surplus[:, None], np.maximum(instance.idle_flow, 0.0)[:, None]
    initial = battery.initial if start is None else start
    gathered = float((length * flow).sum() + np.minimum(instance.packets, battery.capacity).sum())
    moved = (gathered + initial) / instance.total_time
    lent = np.minimum(moved, battery.capacity / length + flow * instance.interleaved)
    supply = np.maximum(surplus, 0.0) + np.minimum(lent, losses.most_delivered)

    # With a circuit to power, the best burst is near √(2·s·P_C) at low SNR. Losses cut it short.
    gain = np.where(instance.gain > 0, instance.gain, instance.gain.max() or 1.0)[:, None]
    burst = np.sqrt(
        2 * strategy_of(link).noise.min() * circuit / (gain * link.amplifier_efficiency)
    )
    reach = losses.delivered(np.minimum(burst + circuit, losses.peak_discharge))
    power = np.maximum(supply, np.minimum(burst, reach) * (lent > 0))
    cost = np.maximum(power + circuit, _least_draw(instance))
    share = np.where(lent > 0, ratio(supply, cost), 1.0)

    sends = supply > 0
    power = np.where(sends, power, power[sends].mean() if sends.any() else circuit or 1.0)
    time = length * np.where(surplus > 0, np.maximum(share, 0.1), share)
    drawn = time * np.maximum(power + circuit + instance.load[:, None], _least_draw(instance))
    stored = np.minimum(length * instance.harvest[:, None], battery.capacity + drawn)
    level = max(float(np.maximum(time * (power + circuit), stored).mean()), initial)
    level = max(level, float(np.minimum(instance.packets, battery.capacity).mean()))
    power = link.amplifier_efficiency * power
    levels = 1 + instance.frames * (1 if instance.interleaved else link.phases)
    units = Fields(
        time, time * power, stored, drawn, np.full(levels, level), np.full((1, 1), np.inf)
    )
    layer_power = strategy_of(link).split(np.repeat(power, link.phases - 1, axis=1), instance.gain)
    return Scale(_attainable(instance, units), np.zeros(levels), layer_power)


def rescaled(
    instance: Instance,
    guess: Scale,
    last: Scale,
    fields: Fields[Array],
    layer_power: Array,
    *,
    margin: float,
    objective_share: float = 1.0,
    decisive: Array | float = np.inf,
) -> Scale:
    """Return the scale of a solver's point, with one unit for each quantity in each frame.

    What is 0 at the point keeps the unit at which it would matter to the objective, since the
    prices must prove that it is not worth using. What is far below its natural size earns a
    `margin`, so that the prices err on the side on which the bound loses nothing.

    Args:
        instance: The problem.
        guess: The first scale.
        last: The scale of the program that gave the point.
        fields: The point.
        layer_power: The layers' powers to centre on, W, shape (K, N).
        margin: The reward for each unit, as a share of one frame's objective.
        objective_share: The objective's terms at the point, as a share of those at `guess`.
        decisive: For each level, the energy that is worth the whole objective at its price, J.
    """
    amounts, natural, before = _totals(fields), _largest(guess.units), _largest(last.units)
    shares = _shares(instance, amounts, natural, objective_share)
    shares = Fields(*(max(share, _MOST_SHRINK * last.shrink, 1e-40) for share in shares))
    chosen, shrink = [], min(shares)
    for amount, usual, share, unit in zip(amounts, natural, shares, before, strict=True):
        floor = share * usual * np.where(amount > 10 * NOISE * unit, 1e-4, 1.0)
        chosen.append(np.maximum(amount, np.maximum(floor, _MOST_SHRINK * np.minimum(unit, usual))))
    units = Fields(*chosen)
    moved = np.maximum(units.stored, units.drawn).mean() + np.mean(instance.packets)
    level = np.maximum(np.minimum(moved, 10 * decisive), NOISE * last.units.level)
    units = _attainable(instance, units._replace(level=level))

    ranges = natural._replace(duration=instance.length[:, None], level=np.zeros(1))
    reward = Fields(
        *(
            margin * (unit < 1e-3 * most) * np.minimum(ratio(unit, share * usual), 1.0)
            for unit, most, usual, share in zip(units, ranges, natural, shares, strict=True)
        )
    )
    reward.duration[:, 0] = reward.drawn[:, 0] = 0.0
    local = bool(shrink > 1e-3 * last.shrink) and not last.fine
    around = _held(instance, fields.level, last.origin)
    return Scale(units, around, layer_power, local, shrink, reward, origin=last.origin)


def refined(
    instance: Instance, last: Scale, fields: Fields[Array], layer_power: Array, needed: Mask
) -> Scale:
    """Return a scale with a unit for each entry, in which noise is driven to 0.

    In the frames `needed`, shape (K,), a rule fails without the noise. There it may hide an amount
    that is too small for `last`, so it is given a smaller unit and left free.
    """
    frames, around = needed[:, None], _held(instance, fields.level, last.origin)
    fields = fields._replace(level=last.origin + fields.level)
    spared: Fields[Any] = Fields(frames, frames, needed.any(), frames, True, frames)
    chosen, rewards = [], []
    for amount, unit, keep in zip(fields, last.units, spared, strict=True):
        noise = amount <= NOISE * unit
        dropped = noise & np.logical_not(keep)
        smaller = np.maximum(unit * np.where(dropped, 1e-14, NOISE / 10), 1e-100 * (unit > 0))
        chosen.append(np.where(noise, smaller, amount))
        rewards.append(-1.0 * dropped)
    units, reward = Fields(*chosen), Fields(*rewards)
    reward.duration[:, 0] = reward.drawn[:, 0] = 0.0

    moved = np.maximum(*(x.sum(axis=1) for x in (units.stored, units.drawn)))
    moved = np.clip(
        moved.mean() + np.mean(instance.packets), NOISE * last.units.level, last.units.level
    )
    empty = fields.level <= NOISE * last.units.level
    level = np.minimum(moved, np.where(empty & ~needed.any(), last.units.level, units.level))
    units = _attainable(instance, units._replace(level=level))
    around = np.where(empty, -last.origin, around)
    return Scale(units, around, layer_power, True, last.shrink, reward, True, last.origin)


def running_on_noise(instance: Instance, fields: Fields[Array], units: Fields[Array]) -> Mask:
    """Return the frames whose bits are more than noise while their time or energy is not."""
    clear = Fields(*(x > NOISE * unit for x, unit in zip(fields, units, strict=True)))
    powered = clear.drawn | (instance.surplus > 0)[:, None]
    supplied = (clear.duration & clear.radiated & powered)[:, 1:]
    return np.asarray((clear.sent_bits & ~supplied).any(axis=1))


def halfway(failed: Scale, solved: Scale) -> Scale:
    """Return a scale between one at which solvers failed and one at which they did not."""
    units = Fields(
        *(np.sqrt(a) * np.sqrt(b) for a, b in zip(failed.units, solved.units, strict=True))
    )
    return dataclasses.replace(solved, units=units, shrink=np.sqrt(failed.shrink * solved.shrink))


def expected_powers(
    instance: Instance, last: Scale, duration: Array, used: Array, wanted: Array
) -> Array:
    """Return the layers' powers to centre on, W, shape (K, N).

    They are those `used` at a point. A phase whose `duration` is so short that its own are ratios
    of two errors takes those `wanted` at the prices.
    """
    trusted = duration[:, 1:] > 1e-4 * np.maximum(
        last.units.duration[:, 1:] * 0.1, duration[:, 1:].sum(axis=1, keepdims=True)
    )
    usual = ratio(last.units.radiated, last.units.duration).max()
    return np.where(trusted, used, np.fmin(wanted, 1e3 * max(usual, (used * trusted).max())))


def _least_draw(instance: Instance) -> Array:
    """Return the d that just powers the circuit, W, shape (K, 1); 0 where none does."""
    losses, short = losses_of(instance.link), -instance.surplus[:, None]
    most = losses.most_delivered
    return losses.discharge_for(np.clip(short, 0.0, most * (1 - 1e-9))) * (short < most)


def _shares(
    instance: Instance, amounts: Fields[Array], natural: Fields[Array], objective_share: float
) -> Fields[float]:
    """Return, for each quantity, the share of its natural size at which it matters."""
    link = instance.link

    def share_of(measure: Callable[[Fields[Array]], Array], most: float) -> float:
        return min(float(measure(amounts).sum() / (measure(natural).sum() or 1.0)), most)

    def consumed(x: Fields[Array]) -> Array:
        return x.radiated / link.amplifier_efficiency + link.circuit_power * x.duration

    bits = share_of(lambda x: x.sent_bits, min(objective_share, 1.0))
    energy = share_of(consumed, bits)
    return Fields(bits, share_of(lambda x: x.radiated, bits), energy, energy, bits, bits)


def _totals(fields: Fields[Array]) -> Fields[Array]:
    """Return each frame's amounts, shape (K, 1). Time and draws are the transmit phases'."""
    tables = fields._replace(
        duration=fields.duration[:, 1:], drawn=fields.drawn[:, 1:], level=np.zeros((1, 1))
    )
    return Fields(*(np.maximum(table, 0.0).sum(axis=1, keepdims=True) for table in tables))


def _largest(units: Fields[Array]) -> Fields[Array]:
    """Return each frame's largest unit of what `_totals` sums, shape (K, 1)."""
    tables = units._replace(
        duration=units.duration[:, 1:], drawn=units.drawn[:, 1:], level=np.zeros((1, 1))
    )
    return Fields(*(table.max(axis=1, keepdims=True) for table in tables))


def _held(instance: Instance, level: Array, origin: float) -> Array:
    return np.clip(level, -origin, instance.link.battery.capacity - origin)


def _attainable(instance: Instance, units: Fields[Array]) -> Fields[Array]:
    """Return `units` in the fields' shapes, each lowered to what the others allow."""
    link, losses, length = instance.link, losses_of(instance.link), instance.length[:, None]
    time, radiated, stored, drawn = (x * np.ones((instance.frames, link.phases)) for x in units[:4])
    least = _least_draw(instance)
    time = np.minimum(time, np.where(least > 0, ratio(drawn, least), length).clip(max=length))
    time[:, :1] = length
    most_stored = losses.stored(np.minimum(instance.harvest, losses.peak_charge))
    stored = np.minimum(stored, time * most_stored[:, None])
    stored[:, 0] *= instance.idle_flow > 0
    drawn = np.minimum(drawn, time * min(losses.peak_discharge, 1e100))
    drawn[:, 0] = instance.length * instance.idle_discharge
    supply = time * np.maximum(instance.surplus, 0.0)[:, None] + drawn
    radiated = np.minimum(radiated, link.amplifier_efficiency * supply)
    radiated[:, 0] = 0.0
    snr = instance.gain[:, None] * ratio(radiated, time)[:, 1:] / strategy_of(link).noise
    bits = time[:, 1:] * link.bandwidth * link.rate_function.efficiency(snr)
    level = np.minimum(units.level, link.battery.capacity)
    return Fields(time, radiated, stored, drawn, level, np.minimum(units.sent_bits, bits))


#: Up to this many frames × layers, a second solve would cost more than the unused layers do.
_FEW = 600


def useful_layers(instance: Instance) -> Mask:
    """Return the layers that can add to a frame's expected bits, shape (N,)."""
    strategy = strategy_of(instance.link)
    return np.isin(np.arange(strategy.noise.size), strategy.useful)


def worth_starting_small(instance: Instance) -> bool:
    """Whether to start with `first_layers`."""
    sending = instance.link.phases - 1
    return sending > 3 and instance.frames * sending > _FEW


def first_layers(instance: Instance, guess: Scale, free: Schedule | None) -> Mask:
    """Return the layers of LTM to start with, shape (K, N).

    They are those that the optimum without rules uses, and their neighbours. A frame in which it is
    silent, or not known, takes the best layer at the guessed power.
    """
    layers = strategy_of(instance.link)
    power = ratio(guess.units.radiated, guess.units.duration)[:, 1:]
    best = layers.phase_rate(instance.gain[:, None] * power).argmax(axis=1)
    used = np.arange(layers.noise.size) == best[:, None]
    if free is not None:
        sent = free.duration[:, 1:] > 0
        used = np.where(sent.any(axis=1, keepdims=True), sent, used)
    return _with_neighbours(used)


def called_in(present: Mask, phase_values: Array, length: Array, enough: float) -> Mask:
    """Return `present` with the layers that earn more at the prices than any that is there.

    Args:
        present: The layers of the last program, shape (K, N).
        phase_values: What a second of each phase earns, shape (K, phases).
        length: τ, s, shape (K,).
        enough: Nothing is added if all the frames together would gain less.
    """
    sending = phase_values[:, 1:]
    reached = np.maximum(phase_values[:, 0], np.where(present, sending, -np.inf).max(axis=1))
    with np.errstate(invalid="ignore"):
        gain = np.nan_to_num((sending - reached[:, None]) * length[:, None]).clip(0.0, 1e150)
    if gain.max(axis=1).sum() <= enough:
        return present
    return present | _with_neighbours((gain > 0) & (sending == sending.max(axis=1, keepdims=True)))


def _with_neighbours(layers: Mask) -> Mask:
    wider = layers.copy()
    wider[:, 1:] |= layers[:, :-1]
    wider[:, :-1] |= layers[:, 1:]
    return wider
