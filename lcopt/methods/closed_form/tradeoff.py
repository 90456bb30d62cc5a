"""What a transmit phase can do in one frame: the rate that it gets for each flow.

The flow f = F_c(V) − d is the rate at which the level changes. It settles the power, and so the
rate R(f), which falls as f rises. Under LSC R is concave. Under LTM it is the greatest of the
layers' concave curves, any two of which cross at most once: the weaker state wins at the higher
power.

Everything here is in plain floats, since numpy costs more than it saves on so few numbers. Powers
and phases are the solvers', as in `lcopt.kernels.lowering`.
"""

from math import inf
from typing import NamedTuple

from lcopt.kernels.curve import input_for, output_at
from lcopt.kernels.lowering import Radio, lower_radio
from lcopt.kernels.rate import layer_of, marginal_rate, phase_count, rate_at
from lcopt.kernels.response import Frame, Prices, flow_for, highest_power, respond
from lcopt.system.link import Link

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


class Conditions(NamedTuple):
    """A radio in one frame whose harvest carries its load. `circuit_power` is P_C, W."""

    radio: Radio
    frame: Frame
    circuit_power: float

    @classmethod
    def of(
        cls, link: Link, idle_surplus: float, gain: float = 1.0, radio: Radio | None = None
    ) -> "Conditions":
        """Lower a frame with U − L = `idle_surplus`, W. `radio` is the link's, if at hand."""
        radio, losses = radio or lower_radio(link), link.battery.losses
        frame = Frame(
            surplus=idle_surplus - link.circuit_power,
            idle_flow=output_at(radio.stored, idle_surplus)[0],
            attenuation=1 / (gain * radio.efficiency) if gain else inf,
            most_power=inf,
            most_charge=losses._peak_charge,
            most_discharge=losses._peak_discharge,
        )
        return cls(radio, frame, link.circuit_power)


class Tradeoff:
    """R(f) in one frame, over the flows that are allowed.

    Attributes:
        surplus: U − L − P_C, the amplifier's input while the battery rests, W.
        saves: Whether the phase may and can charge the battery.
        spends: Whether it may draw from the battery.
        most_flow: The greatest f, W. It is 0 if the phase does not save.
        powered: Whether any bit can be sent at all.
        concave: Whether there is only one phase worth using, so that R is concave.
    """

    def __init__(self, conditions: Conditions, *, saves: bool, spends: bool) -> None:
        radio, frame, self.circuit_power = conditions
        self.radio, self.surplus = radio, frame.surplus
        self.saves, self.spends = saves and frame.surplus > 0, spends
        self.most_flow = flow_for(radio, frame, 0.0) if self.saves else 0.0
        linked = bool(radio.layers) and frame.attenuation < inf
        self.powered = linked and highest_power(radio, frame) > 0
        self._phases = range(1, phase_count(radio))
        self.concave = len(self._phases) == 1
        self.frame = frame if saves else frame._replace(most_charge=0.0)
        self.frame = self.frame if spends else self.frame._replace(most_discharge=0.0)

    def at(self, flow: float) -> tuple[Point, float]:
        """Return the best point with this flow, and its price −dR/df, bit/J."""
        if self.saves and (flow > 0 or not self.spends):
            flow = min(flow, self.most_flow)
            charge, slope = input_for(self.radio.stored, flow)
            rate, marginal, phase = self._best_rate(max(self.surplus - charge, 0.0))
            return Point(flow, rate, phase), marginal / max(slope, _LEAST_SLOPE)
        draw = min(max(-flow, 0.0), self.radio.delivered[-1].end)
        delivered, slope = output_at(self.radio.delivered, draw)
        rate, marginal, phase = self._best_rate(max(self.surplus + delivered, 0.0))
        return Point(-draw, rate, phase), marginal * slope

    def flow_for(self, power: float) -> float:
        """Return the allowed flow that comes nearest to giving the amplifier `power`, W."""
        return flow_for(self.radio, self.frame, power)

    def respond(self, price: float) -> Point:
        """Return the point that maximises R(f) + price·f, for a price above 0 in bit/J."""
        prices, best, most = Prices(price, 1.0, 0.0, 0.0), (0.0, 0.0, 0), -inf
        for phase in reversed(self._phases):
            operation, _, rate = respond(self.radio, self.frame, phase, prices)
            if (value := rate + price * operation.flow) > most:
                best, most = (operation.flow, rate, phase), value
        return Point(*best)

    def _best_rate(self, power: float) -> tuple[float, float, int]:
        """Return the best rate at a power in W, bit/s; its slope, bit/J; and its phase."""
        radio, attenuation, most, best = self.radio, self.frame.attenuation, -1.0, (0, 0)
        for phase in reversed(self._phases):
            layer = layer_of(radio, phase, power, attenuation)
            if (rate := rate_at(radio, layer, power, attenuation)) > most:
                most, best = rate, (layer, phase)
        return most, marginal_rate(radio, best[0], power, attenuation), best[1]
