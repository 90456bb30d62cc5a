"""One frame or two, with any shipped losses.

The bits of two frames are concave in the level between them, and each frame's plan gives the
slope. One scalar search finds the best level.
"""

import numpy as np

from lcopt.closed_form.frame import Frame
from lcopt.closed_form.search import Split, Stints, best_split, without_false_rises
from lcopt.closed_form.tradeoff import Radio
from lcopt.system.checks import Array
from lcopt.system.instance import Instance


def solve(instance: Instance) -> tuple[Array, Array, Array]:
    """Return the transmit phases' durations, s, and changes of level, J, and the prices, bit/J.

    The first two have shape (K, phases − 1), and the prices (K, phases).
    """
    link, length = instance.link, instance.frame_length
    radio, battery = Radio(link), link.battery
    frames = [
        Frame(radio, harvest, length, battery.capacity, instance.interleaved)
        for harvest in instance.harvest.tolist()
    ]
    stints: tuple[Stints, ...]
    if len(frames) == 1:
        plan = frames[0].plan(battery.initial, 0.0)
        stints, prices = (plan.stints,), list(plan.prices)
    else:
        reach = battery.initial + length * frames[0].idle_flow
        best = _best_carry(frames[0], frames[1], battery.initial, reach, battery.capacity)
        stints, prices = best.stints, without_false_rises(list(best.prices))

    duration, change = np.zeros((2, len(frames), link.phases))
    for index, used in enumerate(stints):
        for time, (flow, _, phase) in used:
            duration[index, phase] += time
            change[index, phase] += time * flow
    spread = [frame.phase_prices(*prices[3 * k : 3 * k + 3]) for k, frame in enumerate(frames)]
    return duration[:, 1:], change[:, 1:], np.array(spread)


def _best_carry(
    first: Frame, second: Frame, initial: float, reach: float, capacity: float
) -> Split:
    """Find the best level between the frames. Idling all of the first would `reach` a level, J."""

    def split(carry: float) -> Split:
        before, after = first.plan(initial, carry), second.plan(carry, 0.0)
        gain, prices = after.prices[0], before.prices
        if carry == reach and gain > prices[2]:  # No price can make the first frame save more.
            prices = (gain, gain, gain)
        bits, stints = before.bits + after.bits, (before.stints, after.stints)
        return Split(carry, bits, gain, prices[2], prices + after.prices, stints)

    return best_split(split, split(0.0), min(reach, capacity))
