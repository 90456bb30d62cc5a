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

from lcopt.kernels.response import Prices, layer_of, load_price, marginal_rate, phase_count, respond
from lcopt.methods.closed_form.hull import Hull, Mix
from lcopt.methods.closed_form.tradeoff import Conditions, Split, Stints, Tradeoff, best_split

#: A part of a frame or of a flow that is lost in rounding.
_SLIVER = 1e-14
#: Stands in for a price of 0, by which plain Python will not divide.
_LEAST_PRICE = 1e-100


class Use(NamedTuple):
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


class OneFrame:
    """One frame's problem, for any levels at its start and end.

    Attributes:
        idle_flow: F_c(V_a*), the fastest that the level can rise, W.
    """

    def __init__(
        self, conditions: Conditions, length: float, capacity: float, interleaved: bool
    ) -> None:
        self._conditions, self.length, self.capacity = conditions, length, capacity
        self._interleaved = interleaved
        self._highest_peak = inf if interleaved else capacity
        self._hull = Hull(Tradeoff(conditions, saves=True, spends=True))
        self.idle_flow = conditions.frame.idle_flow

    def best_use(self, start: float, end: float) -> Use:
        """Return the best way from the level `start` to at least `end`, J, which is in reach."""
        free = self._use(self._hull, start, end, self.length)
        if self._interleaved or len(free.stints) < 2:
            return free
        (_, spending), (saving_time, saving) = free.stints
        if spending.flow >= 0 or saving_time * saving.flow <= end:
            return free
        return self._through_empty(start, end, Mix(saving, saving, 1.0, free.prices[2]))

    def phase_prices(self, idling: float, spending: float, saving: float) -> list[float]:
        """Spread a frame's three prices over its phases, used or not, bit/J.

        A layer earns least at its resting price, the marginal rate at X = U − L − P_C. If a later
        layer's resting price is higher, that layer is the better one at all lower powers, so
        the earlier one is harmless at that price too. The running maximum from the end thus
        falls from phase to phase, and lets no layer earn more than the frame's price of time.
        """
        radio, frame, _ = self._conditions
        prices, highest = [], saving
        for phase in range(phase_count(radio) - 1, 0, -1):
            if saving < spending and frame.surplus > 0:
                layer = layer_of(radio, phase, frame.surplus, frame.attenuation)
                highest = max(
                    highest, marginal_rate(radio, layer, frame.surplus, frame.attenuation)
                )
            prices.append(min(highest, spending) if frame.surplus > 0 else spending)
        return [idling, *prices[::-1]]

    def load_prices(self, prices: list[float]) -> list[float]:
        """Return the ν of each phase at its price, bit/J. The idle phase needs none."""
        radio, frame, _ = self._conditions
        if not self._hull.tradeoff.powered:
            return prices
        loads = [0.0]
        for phase, price in enumerate(prices[1:], start=1):
            paid = Prices(max(price, _LEAST_PRICE), 1.0, 0.0, 0.0)
            loads.append(load_price(radio, frame, paid, respond(radio, frame, phase, paid)))
        return loads

    def _use(self, hull: Hull, start: float, end: float, time: float) -> Use:
        """Use `time` seconds, with no bound on the trough."""
        tradeoff, idle_flow, flow = hull.tradeoff, self.idle_flow, (end - start) / time
        if not tradeoff.powered:
            return Use(0.0, (0.0, 0.0, 0.0), 0.0, ())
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
        return Use(bits, (idling, mix.price, mix.price), time_price, stints)

    def _through_empty(self, start: float, end: float, fastest: Mix) -> Use:
        """Use a frame that spends all it has, and then saves `end`, no faster than `fastest`."""
        length = self.length
        if end == 0:
            bits, (idling, spending, _), worth, stints = self._use(self._spend, start, 0.0, length)
            saving = min(self._save.at(0.0).price, spending)
            return Use(bits, (idling, spending, saving), worth, stints)

        def split(time: float, mix: Mix | None = None) -> Split:
            first = self._use(self._spend, start, 0.0, length - time)
            second = _held(mix or self._save.at(end / time), time)
            prices = (*first.prices[:2], second.prices[2])
            bits, stints = first.bits + second.bits, (first.stints, second.stints)
            return Split(time, bits, second.time_price, first.time_price, prices, stints)

        longest = length * (1 - _SLIVER)
        best = best_split(split, split(min(end / fastest.left.flow, longest), fastest), longest)
        idling, spending, saving = best.prices
        worth = max(best.gain, best.cost)
        return Use(best.bits, (idling, spending, saving), worth, best.stints[0] + best.stints[1])

    @cached_property
    def _spend(self) -> Hull:
        return Hull(Tradeoff(self._conditions, saves=False, spends=True))

    @cached_property
    def _save(self) -> Hull:
        return Hull(Tradeoff(self._conditions, saves=True, spends=False))


def _held(mix: Mix, time: float) -> Use:
    """Return the use that holds `mix` for `time` seconds."""
    left, right, share, price = mix
    first = time * share
    stints = ((time, left),) if share == 1 else ((first, left), (time - first, right))
    return Use(time * mix.rate, (price, price, price), mix.time_price, stints)
