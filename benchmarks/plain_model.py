"""The peers' model: the leanest fair cvxpy program for a link with resistive losses.

It is scaled by the mean power and the frame length, is vectorised, and keeps only LSC's active
layers. It has none of the centring that lcopt's own program needs at extreme SNRs. It takes a
load, an amplifier and leakage, and a peak power, a duty cycle and a least rate.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import lcopt
from lcopt.check.limits import NO_LIMITS, Limits
from lcopt.kernels.instance import Instance
from lcopt.kernels.rounding import round_schedule
from lcopt.kernels.strategy import strategy_of
from lcopt.system.rate import LN2


class Peer(NamedTuple):
    """A problem, a function that gives the proven gap once it is solved, and what rules may read.

    The view has levels and radiated energy in J, and bits in a unit in which one is `view.bit`.
    """

    problem: cp.Problem
    proven_gap: Callable[[], float]
    view: SimpleNamespace


def build(instance: Instance, limits: Limits = NO_LIMITS) -> Peer:
    """Return the model of an instance."""
    link, battery, layers = instance.link, instance.link.battery, strategy_of(instance.link)
    watt = instance.harvest.mean()
    joule = watt * instance.frame_length
    harvest, efficiency = instance.harvest[:, None] / watt, link.amplifier_efficiency
    noise = layers.noise / (watt * efficiency)
    bend = watt * battery.losses.resistance / battery.losses.voltage**2

    shape = (instance.frames, link.phases - 1)
    time, sent, drawn = (cp.Variable(shape, nonneg=True) for _ in range(3))
    sent_square, drawn_square = cp.Variable(shape), cp.Variable(shape)
    steps_in_frame = 1 if instance.interleaved else link.phases
    level = cp.Variable(instance.frames * steps_in_frame, nonneg=True)

    def chain(*parts: cp.Expression) -> cp.Expression:
        return cp.hstack([cp.vec(part, order="C") for part in parts])

    square, span = chain(sent_square, drawn_square), chain(time, time)
    idle = 1 - cp.sum(time, axis=1, keepdims=True)
    change = sent - bend * sent_square - drawn
    gained = cp.hstack([cp.multiply(instance.idle_flow[:, None] / watt, idle), change])
    gained = cp.sum(gained, axis=1) if instance.interleaved else chain(gained)
    before = cp.hstack([[battery.initial / joule], level[:-1]])
    if battery.leakage:
        kept = np.ones((instance.frames, steps_in_frame))
        kept[:, 0] = instance.retention
        before = cp.multiply(kept.ravel(), before)
    steps = level <= before + gained
    constraints = [
        cp.SOC(square + span, cp.vstack([2 * chain(sent, drawn), square - span]), axis=0),
        idle >= 0,
        sent <= cp.multiply(harvest, time),
        level <= battery.capacity / joule,
        steps,
    ]
    surplus = cp.multiply(instance.surplus[:, None] / watt, time)
    radiated = surplus - sent + drawn - bend * drawn_square
    if link.strategy == "lsc":
        active = np.sort(layers.envelope.index)
        nats = cp.Variable((instance.frames, active.size), nonneg=True)
        grown, on = cp.Variable(nats.shape), time @ np.ones((1, active.size))
        running = nats @ np.triu(np.ones((active.size, active.size)))
        needed = (grown - on) @ -np.diff(noise[active], append=0.0)[:, None]
        constraints += [cp.ExpCone(running, on, grown), needed <= radiated]
        sent_by_frame = nats @ layers.decoded[active]
    else:
        needed = radiated
        if limits.peak_power[0] < np.inf:
            needed = cp.Variable(shape)
            constraints.append(needed <= radiated)
            radiated = needed
        constraints.append(radiated >= 0)
        nats = -cp.rel_entr(time, time + cp.multiply(radiated, 1 / noise[None, :]))
        sent_by_frame = nats @ layers.decoded
    if limits.peak_power[0] < np.inf:
        constraints.append(needed <= limits.peak_power[0] / (watt * efficiency) * time)
    if limits.duty_cycle[0] < 1:
        constraints.append(idle >= 1 - limits.duty_cycle[0])
    if limits.least_bits[0] > 0:
        bits = link.bandwidth * instance.frame_length / LN2
        constraints.append(sent_by_frame >= limits.least_bits[0] / bits)

    def proven_gap() -> float:
        if time.value is None or steps.dual_value is None:
            return np.inf
        schedule = round_schedule(
            instance, time.value * instance.frame_length, change.value * joule
        )
        prices = steps.dual_value.reshape(instance.frames, -1) * link.bandwidth / (LN2 * watt)
        return abs(lcopt.verify(link, instance.source, schedule, prices.clip(0.0)).gap)

    view = SimpleNamespace(
        frames=instance.frames,
        level=cp.hstack([[battery.initial], joule * level[steps_in_frame - 1 :: steps_in_frame]]),
        frame_bits=sent_by_frame,
        radiated_energy=efficiency * joule * cp.sum(needed, axis=1),
        bit=LN2 / (link.bandwidth * instance.frame_length),
    )
    return Peer(cp.Problem(cp.Maximize(cp.sum(sent_by_frame)), constraints), proven_gap, view)
