"""The best use of one frame that starts at a given level and must end at another.

Two LTM layers of which the earlier has the lower power can be merged into the better of them,
at no loss. So a frame idles, then spends, then saves, and its level needs bounding at only two
places: the peak after the idle phase, and the trough between spending and saving. Three prices
of energy therefore prove a frame: one for idling, one for spending and one for saving. The
second passes the first only if the peak is full, and the third only if the trough is empty.
"""

from functools import cached_property
from math import inf
from typing import NamedTuple

from lcopt.closed_form.hull import Hull, Mix
from lcopt.closed_form.search import Split, Stints, best_split
from lcopt.closed_form.tradeoff import Radio, Tradeoff, curve_at

#: A part of a frame or of a flow that is lost in rounding.
_SLIVER = 1e-14


class Plan(NamedTuple):
    """The best use of a stretch of time.

    Attributes:
        bits: The expected bits.
        prices: The worth of energy while idling, spending and saving, bit/J. The first is also
            the gain from a higher start, and the last the cost of a higher end.
        time_price: μ, the worth of a second, bit/s.
        stints: How long each point is used for. The rest of the time is idle.
    """

    bits: float
    prices: tuple[float, float, float]
    time_price: float
    stints: Stints


class Frame:
    """One frame's problem, for any levels at its start and end.

    Attributes:
        idle_flow: F_c(V_a*), the fastest that the level can rise, W.
    """

    def __init__(
        self, radio: Radio, harvest: float, length: float, capacity: float, interleaved: bool
    ) -> None:
        self._radio, self._harvest, self._length = radio, harvest, length
        self._interleaved = interleaved
        self._highest_peak = inf if interleaved else capacity
        self._hull = Hull(Tradeoff(radio, harvest, saves=True, spends=True))
        self.idle_flow = curve_at(radio.charging, harvest)[0]

    def plan(self, start: float, end: float) -> Plan:
        """Return the best way from the level `start` to at least `end`, J, which is in reach."""
        free = self._plan(self._hull, start, end, self._length)
        if self._interleaved or len(free.stints) < 2:
            return free
        (_, spending), (saving_time, saving) = free.stints
        if spending.flow >= 0 or saving_time * saving.flow <= end:
            return free
        return self._through_empty(start, end, Mix(saving, saving, 1.0, free.prices[2]))

    def phase_prices(self, idling: float, spending: float, saving: float) -> list[float]:
        """Spread a frame's three prices over its phases, used or not, bit/J.

        A layer earns least at its resting price, the marginal rate at P = U − P_C. If a later
        layer's resting price is higher, that layer is the better one at all lower powers, so
        the earlier one is harmless at that price too. The running maximum from the end thus
        falls from phase to phase, and lets no layer earn more than the frame's price of time.
        """
        radio, surplus = self._radio, self._hull.tradeoff.surplus
        if saving >= spending or surplus <= 0:
            return [idling] + [spending] * (1 if radio.superposed else len(radio.weights))
        prices, highest = [], saving
        for weight, noise in zip(radio.weights[::-1], radio.noises[::-1], strict=True):
            highest = max(highest, weight / (noise + surplus))
            prices.append(min(highest, spending))
        return [idling, prices[-1]] if radio.superposed else [idling, *prices[::-1]]

    def _plan(self, hull: Hull, start: float, end: float, time: float) -> Plan:
        """Plan `time` seconds, with no bound on the trough."""
        tradeoff, idle_flow, flow = hull.tradeoff, self.idle_flow, (end - start) / time
        if not tradeoff.powered:
            return Plan(0.0, (0.0, 0.0, 0.0), 0.0, ())
        if idle_flow * (1 - _SLIVER) <= tradeoff.most_flow:  # Idling stores no faster.
            return _held(hull.at(flow), time)
        burst = hull.burst(idle_flow)
        if flow < burst.left.flow:
            return _held(hull.at(flow), time)

        on = max(time * idle_flow + start - end, 0.0) / (idle_flow - burst.left.flow)
        once_full = time - (self._highest_peak - start) / idle_flow
        if once_full <= on or (end - self._highest_peak) / once_full <= burst.left.flow:
            return _held(burst, on)
        # The battery is full before the burst is due, so a longer and weaker one starts then.
        mix = hull.at((end - self._highest_peak) / once_full)
        idling = min(max(mix.time_price, 0.0) / idle_flow, mix.price)
        bits, _, time_price, stints = _held(mix, once_full)
        return Plan(bits, (idling, mix.price, mix.price), time_price, stints)

    def _through_empty(self, start: float, end: float, fastest: Mix) -> Plan:
        """Plan a frame that spends all it has, and then saves `end`, no faster than `fastest`."""
        length = self._length
        if end == 0:
            bits, (idling, spending, _), worth, stints = self._plan(self._spend, start, 0.0, length)
            saving = min(self._save.at(0.0).price, spending)
            return Plan(bits, (idling, spending, saving), worth, stints)

        def split(time: float, mix: Mix | None = None) -> Split:
            first = self._plan(self._spend, start, 0.0, length - time)
            second = _held(mix or self._save.at(end / time), time)
            prices = (*first.prices[:2], second.prices[2])
            bits, stints = first.bits + second.bits, (first.stints, second.stints)
            return Split(time, bits, second.time_price, first.time_price, prices, stints)

        longest = length * (1 - _SLIVER)
        best = best_split(split, split(min(end / fastest.left.flow, longest), fastest), longest)
        idling, spending, saving = best.prices
        worth = max(best.gain, best.cost)
        return Plan(best.bits, (idling, spending, saving), worth, best.stints[0] + best.stints[1])

    @cached_property
    def _spend(self) -> Hull:
        return Hull(Tradeoff(self._radio, self._harvest, saves=False, spends=True))

    @cached_property
    def _save(self) -> Hull:
        return Hull(Tradeoff(self._radio, self._harvest, saves=True, spends=False))


def _held(mix: Mix, time: float) -> Plan:
    """Return the plan that holds `mix` for `time` seconds."""
    left, right, share, price = mix
    first = time * share
    stints = ((time, left),) if share == 1 else ((first, left), (time - first, right))
    return Plan(time * mix.rate, (price, price, price), mix.time_price, stints)
