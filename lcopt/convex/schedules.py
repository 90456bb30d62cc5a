"""Turn an optimiser's fields into schedules whose replay gives those fields back.

`round_schedule` radiates and stores all that it can, which a rule may forbid. The schedules here
lower the power or the charging instead. None draws more from the cell than its load needs.
"""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from lcopt.check.fields import Fields
from lcopt.kernels.rounding import round_schedule
from lcopt.system import search
from lcopt.system.checks import Array
from lcopt.system.instance import Instance
from lcopt.system.rate import LN2
from lcopt.system.schedule import Schedule


def without_noise(instance: Instance, fields: Fields[Array], noise: float = 1e-6) -> Fields[Array]:
    """Drop the phases that an interior-point solver leaves just above nothing.

    A phase is noise if it has less than the share `noise` of a mean frame's time and energy. Its
    time goes to the other transmit phases of its frame, as does that of an idle phase of noise.
    """
    length = instance.frame_length
    on = np.maximum(fields.duration[:, 1:], 0.0)
    kept = np.zeros(on.shape, dtype=bool)
    for amount in (on, fields.radiated[:, 1:]):
        kept |= amount > noise * abs(amount).sum() / instance.frames
    kept &= on > 1e-4 * noise * length  # The mean may be noise too.
    total = on.sum(axis=1, keepdims=True)
    total[total > length * (1 - noise / 1000)] = length
    left = (on * kept).sum(axis=1, keepdims=True)
    stretch = kept * np.divide(total, left, out=np.ones(total.shape), where=left > 0)
    on, factor = on * stretch, np.column_stack([np.ones(instance.frames), stretch])
    return fields._replace(
        duration=np.column_stack([np.maximum(length - on.sum(axis=1), 0.0), on]),
        radiated=fields.radiated * factor,
        stored=fields.stored * factor,
        drawn=fields.drawn * factor,
        sent_bits=fields.sent_bits * stretch,
    )


def realisations(instance: Instance, fields: Fields[Array], *, tidy: bool) -> Iterator[Schedule]:
    """Yield feasible schedules near `fields`, from the least wasteful to the most faithful.

    Without `tidy`, leave out those that radiate or store more than the fields say.
    """
    on = np.maximum(fields.duration[:, 1:], 0.0)
    on *= instance.frame_length / np.maximum(on.sum(axis=1, keepdims=True), instance.frame_length)
    by_bits, by_energy = layer_powers(instance, fields)
    if tidy:
        yield round_schedule(instance, on, (fields.stored - fields.drawn)[:, 1:])
        yield _follow(instance, fields, on, by_bits, store="all")
    for layer_power in (by_bits, by_energy, _all_supplied(instance, fields, on, by_energy)):
        yield _follow(instance, fields, on, layer_power)
        yield _follow(instance, fields, on, layer_power, both_ways=True)
    # A rule on `stored` may hold the charging up where the load has no use for it.
    for layer_power in (by_bits, by_energy):
        yield _follow(instance, fields, on, layer_power, store="planned", both_ways=True)


def layer_powers(instance: Instance, fields: Fields[Array]) -> tuple[Array, Array]:
    """Return the layers' powers, W, (K, N): the least that send the bits, and all that is radiated.

    Neither passes the radiated energy.
    """
    link, layers, on = instance.link, instance.link._layers, fields.duration[:, 1:]
    power = _ratio(fields.radiated[:, 1:], on)
    efficiency = _ratio(fields.sent_bits, on * link.bandwidth)
    if (gap := link.rate_function._gap) is None:
        curve, nothing = link.rate_function.efficiency, np.zeros(efficiency.shape)
        snr = search.bracket(lambda x: curve(x) >= efficiency, nothing, search.LARGEST)[0]
    else:
        snr = gap * np.expm1(np.minimum(efficiency * LN2, 100.0))
    if not layers.superposed:
        return np.minimum(snr * layers.noise, power), power

    needed, total = np.zeros(snr.shape), np.zeros(instance.frames)
    for layer in reversed(range(layers.noise.size)):
        needed[:, layer] = np.minimum(snr[:, layer] * (layers.noise[layer] + total), search.LARGEST)
        total += needed[:, layer]
    stretched = needed * _ratio(power, total[:, None])
    return np.minimum(needed, stretched), np.where(
        total[:, None] > 0, stretched, layers.split(power)
    )


def _all_supplied(instance: Instance, fields: Fields[Array], on: Array, shape: Array) -> Array:
    """Return layer powers in the proportions of `shape` that use all that the net flow leaves."""
    link, losses = instance.link, instance.link.battery.losses
    change = (fields.stored - fields.drawn)[:, 1:]
    charge = losses._charge_for(_ratio(change, on))
    discharge = np.minimum(_ratio(-change, on), losses._peak_discharge)
    supply = instance.harvest[:, None] - link.circuit_power - charge + losses.delivered(discharge)
    supply = np.maximum(supply, 0.0)
    if not link._layers.superposed:
        return supply
    total = shape.sum(axis=1, keepdims=True)
    return np.where(total > 0, shape * _ratio(supply, total), link._layers.split(supply))


def _ratio(top: Array, bottom: Array) -> Array:
    shape = np.broadcast_shapes(top.shape, bottom.shape)
    return np.divide(np.maximum(top, 0.0), bottom, out=np.zeros(shape), where=bottom > 1e-200)


def _follow(
    instance: Instance,
    fields: Fields[Array],
    on: Array,
    layer_power: Array,
    *,
    store: Literal["needed", "planned", "all"] = "needed",
    both_ways: bool = False,
) -> Schedule:
    """Radiate `layer_power` for the times `on`, and charge as `store` says.

    That is what is "needed" to follow the fields' level, what they have "planned" even if the
    level then runs higher, or "all" that the battery can take. With `both_ways`, a phase keeps
    its charging even where it must then draw as well.
    """
    link, losses, length = instance.link, instance.link.battery.losses, instance.frame_length
    harvest, surplus = instance.harvest[:, None], instance.harvest[:, None] - link.circuit_power
    power = layer_power.sum(axis=1, keepdims=True) if link._layers.superposed else layer_power
    charge = np.clip(surplus - power, 0.0, losses._peak_charge)
    if both_ways:
        charge = np.minimum(losses._charge_for(_ratio(fields.stored[:, 1:], on)), harvest)
    discharge = losses._discharge_for(np.maximum(power + charge - surplus, 0.0))

    idle = np.maximum(length - on.sum(axis=1), 0.0)
    most = np.column_stack([idle * instance.idle_flow, on * losses.stored(charge)])
    if store != "all":
        most = np.clip(fields.stored, 0.0, most)
    need = np.column_stack([np.zeros(instance.frames), on * discharge])
    stored, drawn = _walk(instance, fields.level, most, need, fill=store != "needed")

    # A phase that may draw less than it needs radiates less; if that is not enough, it is shorter.
    charge = np.minimum(losses._charge_for(_ratio(stored[:, 1:], on)), charge)
    least = losses._discharge_for(np.maximum(charge - surplus, 0.0))
    discharge = np.minimum(_ratio(drawn[:, 1:], on), discharge)
    on = np.where(discharge < least, on * _ratio(discharge, least), on)
    on = np.where(surplus - charge + losses._most_delivered < 0, 0.0, on)
    discharge = np.maximum(discharge, least)
    supply = surplus - charge + losses.delivered(discharge)
    layer_power = layer_power * np.minimum(_ratio(supply, power), 1.0) * (on > 0)

    idle = np.maximum(length - on.sum(axis=1), 0.0)
    idle_charge = np.minimum(losses._charge_for(_ratio(stored[:, 0], idle)), instance.idle_charge)
    return Schedule(
        np.column_stack([idle, on]),
        np.column_stack([idle_charge, charge * (on > 0)]),
        np.column_stack([np.zeros(instance.frames), discharge * (on > 0)]),
        layer_power,
    )


def _walk(
    instance: Instance, target: Array, most: Array, need: Array, fill: bool
) -> tuple[Array, Array]:
    """Return what each phase stores of `most` and draws of `need` to keep to `target`, J."""
    battery = instance.link.battery
    offers, needs = (
        (x.sum(axis=1) if instance.interleaved else x.ravel()).tolist() for x in (most, need)
    )
    floors = np.clip(target[1:], 0.0, battery.capacity).tolist()
    # The level falls no faster than the load draws it, so a low target is prepared for.
    for step in reversed(range(len(floors) - 1)):
        floors[step] = min(floors[step], floors[step + 1] + needs[step + 1])

    level, shares = battery.initial, []
    for offer, wanted, floor in zip(offers, needs, floors, strict=True):
        draw = min(max(level + offer - floor, 0.0), wanted)
        store = min(max((battery.capacity if fill else floor) - level + draw, 0.0), offer)
        level += store - draw
        shares.append((store / offer if offer else 0.0, draw / wanted if wanted else 0.0))
    stored, drawn = np.array(shares).T.reshape(2, instance.frames, -1)
    return most * stored, need * drawn
