"""The peers' model: the leanest fair cvxpy program for a sequential link with resistive losses.

It is scaled by the mean power and the frame length, is vectorised, and keeps only LSC's active
layers. It has none of the centring that lcopt's own program needs at extreme SNRs.
"""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from lcopt.kernels.rounding import round_schedule
from lcopt.results.solution import TOLERANCE, certify
from lcopt.system.instance import Instance
from lcopt.system.rate import LN2


def build(instance: Instance) -> tuple[cp.Problem, Callable[[], float]]:
    """Return the problem, and a function that gives the proven gap once it is solved."""
    link, battery, layers = instance.link, instance.link.battery, instance.link._layers
    watt = instance.harvest.mean()
    joule = watt * instance.frame_length
    harvest, noise = instance.harvest[:, None] / watt, layers.noise / watt
    bend = watt * battery.losses.resistance / battery.losses.voltage**2

    shape = (instance.frames, link.phases - 1)
    time, sent, drawn = (cp.Variable(shape, nonneg=True) for _ in range(3))
    sent_square, drawn_square = cp.Variable(shape), cp.Variable(shape)
    level = cp.Variable(instance.frames * link.phases, nonneg=True)

    def chain(*parts: cp.Expression) -> cp.Expression:
        return cp.hstack([cp.vec(part, order="C") for part in parts])

    square, span = chain(sent_square, drawn_square), chain(time, time)
    idle = 1 - cp.sum(time, axis=1, keepdims=True)
    change = sent - bend * sent_square - drawn
    gained = cp.hstack([cp.multiply(instance.idle_flow[:, None] / watt, idle), change])
    steps = level <= cp.hstack([[battery.initial / joule], level[:-1]]) + chain(gained)
    constraints = [
        cp.SOC(square + span, cp.vstack([2 * chain(sent, drawn), square - span]), axis=0),
        idle >= 0,
        sent <= cp.multiply(harvest, time),
        level <= battery.capacity / joule,
        steps,
    ]
    surplus = cp.multiply(harvest - link.circuit_power / watt, time)
    radiated = surplus - sent + drawn - bend * drawn_square
    if layers.superposed:
        active = np.sort(layers.envelope.index)
        nats = cp.Variable((instance.frames, active.size), nonneg=True)
        grown, on = cp.Variable(nats.shape), time @ np.ones((1, active.size))
        running = nats @ np.triu(np.ones((active.size, active.size)))
        needed = (grown - on) @ -np.diff(noise[active], append=0.0)[:, None]
        constraints += [cp.ExpCone(running, on, grown), needed <= radiated]
        objective = cp.sum(nats @ layers.decoded[active])
    else:
        constraints.append(radiated >= 0)
        nats = -cp.rel_entr(time, time + cp.multiply(radiated, 1 / noise[None, :]))
        objective = cp.sum(nats @ layers.decoded)

    def proven_gap() -> float:
        if time.value is None or steps.dual_value is None:
            return np.inf
        schedule = round_schedule(
            instance, time.value * instance.frame_length, change.value * joule
        )
        prices = steps.dual_value.reshape(instance.frames, -1) * link.bandwidth / (LN2 * watt)
        return certify(instance, schedule, prices, method="plain", tolerance=TOLERANCE).gap

    return cp.Problem(cp.Maximize(objective), constraints), proven_gap
