"""What a transmit phase can do with one harvest: the rate that it gets for each flow.

The flow f = F_c(V) − d is the rate at which the level changes. It settles the power P, and so
the rate R(f), which falls as f rises. Under LSC R is concave. Under LTM it is the greatest of
the layers' concave curves w·ln(1 + P/s), any two of which cross at most once: the weaker state
wins at the higher power.

Everything here is in plain floats, since numpy costs more than it saves on so few numbers.
"""

from bisect import bisect_right
from math import inf, log1p, sqrt
from typing import NamedTuple

from lcopt.system.curve import Piece
from lcopt.system.dominance import undominated
from lcopt.system.link import Link
from lcopt.system.rate import LN2

#: At the peak of F_c a stored joule has no finite cost. This stands in for F_c' there.
_LEAST_SLOPE = 1e-8


class Point(NamedTuple):
    """One way to spend a second.

    Attributes:
        flow: F_c(V) − d, W.
        rate: The expected rate, bit/s.
        phase: The phase that does it, with 0 for idle.
    """

    flow: float
    rate: float
    phase: int


class Radio:
    """A link with a shipped loss model and rate function, as plain floats.

    Attributes:
        layers: (w, s, phase) of each layer worth using, strongest state first. Its marginal
            rate is w/(s + P), with w = q·W/ln 2 in bit/s and s = Γ·N0·W/h in W.
        concave: Whether there is only one phase worth using, so that R is concave.
        charging: The pieces of F_c.
        discharging: The pieces of F_d.
    """

    def __init__(self, link: Link) -> None:
        layers, curves, gap = link._layers, link.battery.losses._curves, link.rate_function._gap
        assert curves is not None
        assert gap is not None
        self.circuit_power = link.circuit_power
        self.charging, self.discharging = curves[0].pieces, curves[1].pieces
        self.superposed = layers.superposed
        scale = layers.bandwidth / LN2
        self.weights = [scale * q for q in layers.decoded.tolist()]
        self.noises = [gap * s for s in layers.noise.tolist()]
        if self.superposed:
            self._stack(layers.envelope.index.tolist(), layers.envelope.floor.tolist())
        else:
            kept = undominated(layers).tolist()
            self.layers = [(self.weights[i], self.noises[i], i + 1) for i in reversed(kept)]
        self.concave = self.superposed or len(self.layers) == 1

    def _stack(self, active: list[int], floors: list[float]) -> None:
        """Keep LSC's active layers, and the rate that is reached as each starts to fill."""
        self.layers = [(self.weights[i], self.noises[i], 1) for i in active]
        self._floors, self._floor_rates = floors, [0.0]
        for (weight, noise, _), low, high in zip(self.layers, floors, floors[1:], strict=False):
            filled = weight * log1p((high - low) / (noise + low))
            self._floor_rates.append(self._floor_rates[-1] + filled)

    def rate(self, power: float) -> tuple[float, float, int]:
        """Return the best rate at a power in W, bit/s; its slope, bit/J; and its phase."""
        if self.superposed:
            top = bisect_right(self._floors, power) - 1
            (weight, noise, _), floor = self.layers[top], self._floors[top]
            rate = self._floor_rates[top] + weight * log1p((power - floor) / (noise + floor))
            return rate, weight / (noise + power), 1
        best = (-1.0, 0.0, 0)
        for weight, noise, phase in self.layers:
            rate = weight * log1p(power / noise)
            if rate > best[0]:
                best = (rate, weight / (noise + power), phase)
        return best


class Tradeoff:
    """R(f) at one harvest, over the flows that are allowed.

    Attributes:
        surplus: U − P_C, the power that is radiated while the battery rests, W.
        saves: Whether the phase may and can charge the battery.
        spends: Whether it may draw from the battery.
        most_flow: The greatest f, W. It is 0 if the phase does not save.
        powered: Whether any bit can be sent at all.
    """

    def __init__(self, radio: Radio, harvest: float, *, saves: bool, spends: bool) -> None:
        self.radio, self.harvest = radio, harvest
        self.surplus = harvest - radio.circuit_power
        self.saves, self.spends = saves and self.surplus > 0, spends
        self.most_flow = curve_at(radio.charging, self.surplus)[0] if self.saves else 0.0
        self.powered = bool(radio.layers) and self.surplus + curve_at(radio.discharging, inf)[0] > 0
        self._least_draw = input_for(radio.discharging, max(-self.surplus, 0.0))[0]

    def at(self, flow: float) -> tuple[Point, float]:
        """Return the best point with this flow, and its price −dR/df, bit/J."""
        radio = self.radio
        if self.saves and (flow > 0 or not self.spends):
            flow = min(flow, self.most_flow)
            charge, slope = input_for(radio.charging, flow)
            rate, marginal, phase = radio.rate(max(self.surplus - charge, 0.0))
            return Point(flow, rate, phase), marginal / max(slope, _LEAST_SLOPE)
        draw = min(max(-flow, 0.0), radio.discharging[-1].end)
        delivered, slope = curve_at(radio.discharging, draw)
        rate, marginal, phase = radio.rate(max(self.surplus + delivered, 0.0))
        return Point(-draw, rate, phase), marginal * slope

    def flow_for(self, power: float) -> float:
        """Return the allowed flow that comes nearest to radiating `power`, W."""
        spare = self.surplus - power
        if spare >= 0:
            return curve_at(self.radio.charging, spare)[0] if self.saves else 0.0
        return -input_for(self.radio.discharging, -spare)[0] if self.spends else 0.0

    def respond(self, price: float) -> Point:
        """Return the point that maximises R(f) + price·f, for a price above 0 in bit/J."""
        radio = self.radio
        if radio.superposed:  # The marginal rate is the greatest of the layers', and so is P.
            power, flow = max([self.operate(w, s, price) for w, s, _ in radio.layers])
            return Point(flow, radio.rate(power)[0], 1)
        best, most = (0.0, 0.0, 0), -inf
        for weight, noise, phase in radio.layers:
            power, flow = self.operate(weight, noise, price)
            rate = weight * log1p(power / noise)
            if rate + price * flow > most:
                best, most = (flow, rate, phase), rate + price * flow
        return Point(*best)

    def operate(self, weight: float, noise: float, price: float) -> tuple[float, float]:
        """Return one layer's best power and flow, W. On each piece it is a quadratic's root."""
        surplus = self.surplus
        direct = surplus + noise
        if self.saves and weight < price * self.radio.charging[0].slope * direct:
            charge = 0.0  # w = λ·F_c'(V)·(direct − V)
            for start, end, _, slope, bend in self.radio.charging:
                pull = 2 * bend * direct
                root = sqrt((price * (slope - pull)) ** 2 + 8 * bend * weight * price)
                best = 2 * (price * slope * direct - weight) / (price * (slope + pull) + root)
                if best <= start:
                    break
                charge = best if best < end else end
            charge = charge if charge < surplus else surplus
            return surplus - charge, curve_at(self.radio.charging, charge)[0]
        if not self.spends:
            return surplus, 0.0
        draw = self._least_draw  # w·F_d'(d) = λ·(direct + F_d(d))
        for start, end, offset, slope, bend in self.radio.discharging:
            pull, load = 2 * bend * weight, direct + offset
            root = sqrt(price * price * (slope * slope + 4 * bend * load) + pull * pull)
            best = 2 * (weight * slope - price * load) / (price * slope + pull + root)
            if best <= start:
                break
            draw = max(draw, best if best < end else end)
        return max(surplus + curve_at(self.radio.discharging, draw)[0], 0.0), -draw


def curve_at(pieces: tuple[Piece, ...], x: float) -> tuple[float, float]:
    """Return F(x), W, and its slope on the right. Past the peak, return the peak and 0."""
    for _, end, offset, slope, bend in pieces:
        if x < end:
            return offset + x * (slope - bend * x), slope - 2 * bend * x
    return (inf if end == inf else offset + end * (slope - bend * end)), 0.0


def input_for(pieces: tuple[Piece, ...], value: float) -> tuple[float, float]:
    """Return the least x with F(x) ≥ value, or the peak, W; and the slope on its left."""
    for _, end, offset, slope, bend in pieces:
        rise = value - offset
        root = sqrt(max(slope * slope - 4 * bend * rise, 0.0))
        x = 2 * rise / (slope + root)
        if x <= end:
            return x, root
    return end, root
