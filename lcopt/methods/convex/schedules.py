"""Turn an optimiser's fields into schedules whose replay gives those fields back.

`round_schedule` radiates and stores all that it can, which a rule may forbid. The schedules here
lower the power or the charging instead. Only `wasteful_schedules` draw more than a phase needs.
"""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from lcopt.check.replay import Fields
from lcopt.kernels.instance import Instance
from lcopt.kernels.rounding import round_schedule
from lcopt.kernels.strategy import strategy_of
from lcopt.methods.convex.cones import ratio
from lcopt.methods.convex.scale import Mask, Scale
from lcopt.system import search
from lcopt.system.checks import Array
from lcopt.system.link import losses_of, snr_gap_of
from lcopt.system.rate import LN2
from lcopt.system.schedule import Schedule

Storing = Literal["needed", "planned", "all"]

#: To keep the planned level, a phase gives up at most this share of its draw.
_MOST_CUT = 1e-9

#: The share of its frame that a phase lasts if it is there only to waste energy.
_MOMENT = 1e-10


def without_noise(
    instance: Instance, fields: Fields[Array], scale: Scale, noise: float, *, wasting: bool = False
) -> Fields[Array]:
    """Set to 0 what an interior-point solver leaves under the share `noise` of its unit.

    The time of a phase that is dropped goes to the other transmit phases of its frame if the frame
    was full, as does that of an idle phase of noise. With `wasting`, a phase that draws is kept,
    and lasts a moment at least.
    """
    length, units, origin = instance.length[:, None], scale.units, scale.origin
    kept = Fields(*(x > noise * unit for x, unit in zip(fields, units, strict=True)))
    alive = kept.duration | (kept.radiated & (fields.duration > 0))
    if wasting:
        least = np.maximum(_MOMENT * length, fields.drawn / losses_of(instance.link).peak_discharge)
        fields = fields._replace(duration=np.maximum(fields.duration, least * kept.drawn))
        alive |= kept.drawn
    alive[:, 0] = kept.drawn[:, 0] = True
    on = (fields.duration * alive)[:, 1:]
    left = on.sum(axis=1, keepdims=True)
    full = fields.duration[:, :1] < noise / 1000 * length
    stretch = np.where(full | (left > length), ratio(length, left), 1.0) * alive[:, 1:]
    on, factor = on * stretch, np.column_stack([np.ones(instance.frames), stretch])
    return Fields(
        duration=np.column_stack([np.maximum(instance.length - on.sum(axis=1), 0.0), on]),
        radiated=fields.radiated * kept.radiated * factor,
        stored=fields.stored * kept.stored * factor,
        drawn=fields.drawn * kept.drawn * factor,
        level=np.where(origin + fields.level > noise / 1000 * units.level, fields.level, -origin),
        sent_bits=fields.sent_bits * kept.sent_bits * stretch,
    )


def schedules_near(instance: Instance, fields: Fields[Array], *, tidy: bool) -> Iterator[Schedule]:
    """Yield feasible schedules near `fields`, from the least wasteful to the most faithful.

    Without `tidy`, leave out those that radiate or store more than the fields say.
    """
    on = fields.duration[:, 1:]
    by_bits, by_energy = layer_powers(instance, fields)
    if tidy:
        yield round_schedule(instance, on, (fields.stored - fields.drawn)[:, 1:])
        yield _follow(instance, fields, on, by_bits, "all")
    yield _follow(instance, fields, on, by_bits, "needed")
    yield _follow(instance, fields, on, by_energy, "needed")
    yield _follow(instance, fields, on, by_bits, "planned", both_ways=True)
    yield _at_full_power(instance, fields, fields.radiated[:, 1:], on)
    if on.shape[1] > 1:  # A rule may set the mean power of a frame, which every phase then takes.
        totals = (x.sum(axis=1, keepdims=True) for x in (fields.radiated, on))
        yield _at_full_power(instance, fields, *totals)
    yield _follow(instance, fields, on, by_energy, "planned", both_ways=True)
    yield _follow(instance, fields, on, _all_supplied(instance, fields, by_energy), "needed")
    for layer_power in (by_bits, by_energy):
        yield _follow(instance, fields, on, layer_power, "needed", both_ways=True)


def wasteful_schedules(instance: Instance, fields: Fields[Array]) -> Iterator[Schedule]:
    """Yield schedules that draw all that `fields` do, though they radiate less than that allows."""
    on = fields.duration[:, 1:]
    for layer_power in layer_powers(instance, fields):
        for store in ("planned", "needed"):
            yield _follow(instance, fields, on, layer_power, store, both_ways=True, wasting=True)


def layer_powers(instance: Instance, fields: Fields[Array]) -> tuple[Array, Array]:
    """Return the layers' powers, W, (K, N): the least that send the bits, and all that is radiated.

    Neither passes the radiated energy.
    """
    layers, on = strategy_of(instance.link), fields.duration[:, 1:]
    power = ratio(fields.radiated[:, 1:], on)
    needed = _power_for(instance, fields.sent_bits, on)
    if layers.depth == 1:
        return np.minimum(needed, power), power
    total = needed.sum(axis=1, keepdims=True)
    stretched = needed * ratio(power, total)
    best = layers.split(power, instance.gain)
    return np.minimum(needed, stretched), np.where(total > 0, stretched, best)


def with_energy_for_its_bits(
    instance: Instance, fields: Fields[Array], units: Fields[Array]
) -> Fields[Array]:
    """Return a point whose phases radiate and draw at least what their bits need.

    At a low SNR, a solver's small error in a cone lets a few bits go out for no energy.
    """
    link, on = instance.link, np.maximum(fields.duration[:, 1:], 0.0)
    power = strategy_of(instance.link).phase_power(_power_for(instance, fields.sent_bits, on))
    lacking = np.maximum(power / link.amplifier_efficiency - instance.surplus[:, None], 0.0)
    raised = {}
    for name, rate in (("radiated", power), ("drawn", losses_of(link).discharge_for(lacking))):
        needed = np.minimum(np.pad(on * rate, ((0, 0), (1, 0))), 1e-3 * getattr(units, name))
        raised[name] = np.maximum(getattr(fields, name), needed)
    return fields._replace(**raised)


def _power_for(instance: Instance, bits: Array, on: Array) -> Array:
    """Return the layers' powers that send `bits` in the times `on`, W, shape (K, N)."""
    link, layers = instance.link, strategy_of(instance.link)
    efficiency = ratio(bits, on * link.bandwidth)
    if (gap := snr_gap_of(link)) is None:
        curve, nothing = link.rate_function.efficiency, np.zeros(efficiency.shape)
        snr = search.bracket(lambda x: curve(x) >= efficiency, nothing, search.LARGEST)[0]
    else:
        snr = gap * np.expm1(np.minimum(efficiency * LN2, 100.0))
    return ratio(layers.power_for(snr), instance.gain[:, None])


def _at_full_power(
    instance: Instance, fields: Fields[Array], radiated: Array, duration: Array
) -> Schedule:
    """Return the schedule that sends the fields' bits at the power `radiated`/`duration`.

    A program may send fewer bits than its power would. A real phase then ends sooner.
    """
    on, bits, power = fields.duration[:, 1:], fields.sent_bits, ratio(radiated, duration)

    def enough(time: Array) -> Mask:
        return strategy_of(instance.link).phase_power(_power_for(instance, bits, time)) <= power

    time = search.bracket(enough, np.minimum(on, 1e-100), on)[1] * (
        strategy_of(instance.link).phase_power(bits) > 0
    )
    needed = _power_for(instance, bits, time)
    layer_power = needed * ratio(power, strategy_of(instance.link).phase_power(needed))
    return _follow(instance, fields, time, layer_power, "needed")


def _all_supplied(instance: Instance, fields: Fields[Array], shape: Array) -> Array:
    """Return layer powers in the proportions of `shape` that use all that the net flow leaves."""
    link, losses, on = instance.link, losses_of(instance.link), fields.duration[:, 1:]
    change = (fields.stored - fields.drawn)[:, 1:]
    charge = losses.charge_for(ratio(change, on))
    discharge = np.minimum(ratio(-change, on), losses.peak_discharge)
    supply = instance.surplus[:, None] - charge + losses.delivered(discharge)
    supply = link.amplifier_efficiency * np.maximum(supply, 0.0)
    total = strategy_of(instance.link).phase_power(shape)
    best = strategy_of(link).split(supply, instance.gain)
    return np.where(total > 0, shape * ratio(supply, total), best)


def _follow(
    instance: Instance,
    fields: Fields[Array],
    on: Array,
    layer_power: Array,
    store: Storing,
    *,
    both_ways: bool = False,
    wasting: bool = False,
) -> Schedule:
    """Radiate `layer_power` for the times `on`, and charge as `store` says.

    That is what is "needed" to follow the fields' level, what they have "planned" even if the
    level then runs higher, or "all" that the battery can take. With `both_ways`, a phase keeps
    its charging even where it must then draw as well. With `wasting` it keeps its draw too.
    """
    link, losses = instance.link, losses_of(instance.link)
    surplus = instance.surplus[:, None]
    power = strategy_of(instance.link).phase_power(layer_power) / link.amplifier_efficiency
    charge = np.clip(surplus - power, 0.0, losses.peak_charge)
    lacking = np.maximum(power - surplus, 0.0)
    if both_ways:
        wanted = losses.charge_for(ratio(fields.stored[:, 1:], on))
        wanted = np.minimum(wanted, instance.harvest[:, None])
        cycles = (fields.drawn[:, 1:] > 0) & (wanted > charge)
        charge = np.where(cycles, wanted, charge)
        lacking = np.where(cycles, np.maximum(power + charge - surplus, 0.0), lacking)
    useful = losses.peak_discharge if wasting else losses.discharge_for(lacking)
    allowed = np.minimum(useful, ratio(fields.drawn[:, 1:], on))

    idle = np.maximum(instance.length - on.sum(axis=1), 0.0)
    most = np.column_stack([idle * np.maximum(instance.idle_flow, 0.0), on * losses.stored(charge)])
    if store != "all":
        most = np.clip(fields.stored, 0.0, most)
    need = np.column_stack([idle * instance.idle_discharge, on * allowed])
    stored, drawn = _walk(instance, fields.level, most, need, store)

    # A phase that gets less than it needs radiates less, or is shorter, whichever loses less.
    less_charge = np.minimum(losses.charge_for(ratio(stored[:, 1:], on)), charge)
    lacking = np.maximum(lacking - (charge - less_charge), 0.0)
    needed, given = losses.discharge_for(lacking), ratio(drawn[:, 1:], on)
    beyond_the_peak = np.maximum(lacking - losses.most_delivered, 0.0)
    short = np.where(given < needed, lacking - losses.delivered(given), beyond_the_peak)
    weaker = ratio(short, power) <= ratio(needed - given, needed)
    weaker &= (power > 0) & (given < needed)
    kept = 1 - ratio(np.where(weaker, short, beyond_the_peak), power)
    on = np.where(weaker | (given >= needed), on, on * ratio(given, needed))
    on = np.where((kept < 0) | (beyond_the_peak > power), 0.0, on)
    discharge = np.where(weaker | (wasting & (given > needed)), given, needed)

    idle = np.maximum(instance.length - on.sum(axis=1), 0.0)
    idle_charge = np.minimum(losses.charge_for(ratio(stored[:, 0], idle)), instance.idle_charge)
    return Schedule(
        np.column_stack([idle, on]),
        np.column_stack([idle_charge, less_charge * (on > 0)]),
        np.column_stack([instance.idle_discharge, discharge * (on > 0)]),
        layer_power * np.maximum(kept, 0.0) * (on > 0),
    )


def _walk(
    instance: Instance, target: Array, most: Array, need: Array, store: Storing
) -> tuple[Array, Array]:
    """Return what each phase stores of `most` and draws of `need` to keep to `target`, J.

    The levels count from the origin at which the first is the battery's start. The idle phase's
    draw is never cut.
    """
    battery, spare = instance.link.battery, need.copy()
    spare[:, 0] = 0.0
    offers, needs, spares = (
        (x.sum(axis=1) if instance.interleaved else x.ravel()).tolist() for x in (most, need, spare)
    )
    level, (retention, leaked, arriving) = float(target[0]), instance.steps
    bottom = level - battery.initial
    room = battery.capacity + bottom
    kept, packets = np.maximum(retention, 1e-100).tolist(), (arriving + leaked * bottom).tolist()
    floors = np.clip(target[1:], bottom, bottom if store == "planned" else room).tolist()
    survive, shares = [bottom] * len(floors), []
    for step in reversed(range(1, len(floors))):
        # The level falls no faster than the load draws it and rises no faster than it is offered,
        # so a target that is too low or too high is prepared for.
        wanted, later = needs[step] - packets[step], floors[step]
        highest = (later + wanted) / kept[step]
        lowest = (later + wanted - _MOST_CUT * spares[step] - offers[step]) / kept[step]
        if kept[step] < 0.5:  # Strong leakage would magnify the noise at every step.
            lowest, highest = min(lowest, floors[step - 1] * (1 + _MOST_CUT)), room
        floors[step - 1] = min(max(min(floors[step - 1], highest), lowest, bottom), room)
        least = (survive[step] + wanted - spares[step] - offers[step]) / kept[step]
        survive[step - 1] = min(max(least, bottom), floors[step - 1])

    steps = zip(kept, packets, offers, needs, spares, floors, survive, strict=True)
    for share, packet, offer, wanted, optional, floor, least in steps:
        level = min(share * level + packet, room)
        cut = min(max(floor - level - offer + wanted, 0.0), _MOST_CUT * optional)
        cut = min(max(least - level - offer + wanted, cut), optional)
        top = floor if store == "needed" else room
        taken = min(max(top - level + wanted - cut, 0.0), offer)
        level += taken - (wanted - cut)
        shares.append((taken / offer if offer else 0.0, cut / optional if optional else 0.0))
    stored, cuts = np.array(shares).T.reshape(2, instance.frames, -1)
    return most * stored, need - spare * cuts
