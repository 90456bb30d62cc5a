"""The physics of one frame, at many harvests and levels at once.

`power` is the harvest U in W, and `level` the level in J once the frame has opened. Both have
shape (n,).
"""

from typing import NamedTuple

import numpy as np

from lcopt.kernels.rounding import decisions_from_flows
from lcopt.kernels.strategy import strategy_of
from lcopt.online.laws import Chain
from lcopt.system.checks import Array
from lcopt.system.link import Link, losses_of

#: A shortfall of at most this share of what was needed is rounding.
ROUNDING = 1e-8


class Decisions(NamedTuple):
    """n decisions, with the fields and shapes of a `Schedule` of n frames."""

    duration: Array
    charge: Array
    discharge: Array
    layer_power: Array


class Conditions(NamedTuple):
    """All that bears on one frame's decision, apart from the harvest and the level.

    Attributes:
        link: The radio, for its losses and its layers. Compiled code gets None.
        length: τ, s.
        load: L, W.
        circuit_power: P_C, W.
        gain: g.
        retention: ρ.
        capacity: J.
        reserve: The level below which nothing is sent, J.
        attenuation: 1/(g·η); infinite if the frame cannot or may not transmit.
        most_power: The most that the amplifier takes, W.
        most_charge: The greatest V that is useful and allowed, W.
        most_stored: The greatest F_c(V) that is allowed, W.
        most_discharge: The greatest d that is useful and allowed, W.
        duty_cycle: The greatest share of the frame in which it transmits.
        least_bits: The bits that `min_rate` asks of it.
        interleaved: Whether the level is bounded at the frame's end only.
    """

    link: Link
    length: float
    load: float
    circuit_power: float
    gain: float
    retention: float
    capacity: float
    reserve: float
    attenuation: float
    most_power: float
    most_charge: float
    most_stored: float
    most_discharge: float
    duty_cycle: float
    least_bits: float
    interleaved: bool

    def opened(self, level: Array, packet: Array | float) -> Array:
        """Return min(capacity, ρ·B + D): the level once the frame has opened, J."""
        return np.minimum(self.retention * level + packet, self.capacity)

    def flow_at(self, spare: Array) -> Array:
        """Return the greatest F_c(V) − d, W, where the harvest exceeds all needs by `spare`, W."""
        losses = losses_of(self.link)
        flow = losses.stored(np.minimum(np.maximum(spare, 0.0), self.most_charge))
        if spare.min(initial=0.0) < 0:
            needed = losses.discharge_for(np.maximum(-spare, 0.0))
            flow = flow - np.minimum(needed, self.most_discharge)
        return flow

    def idle_flow(self, power: Array) -> Array:
        """Return the fastest that the level can rise, W; negative under a load in the dark."""
        return self.flow_at(power - self.load)

    def most_rise(self, chain: Chain) -> float:
        """Return the most that one frame under a law can add to the level, J."""
        if chain.packets:
            return float(chain.values.max())
        return max(self.length * float(self.idle_flow(chain.values.max(axis=1)).max()), 0.0)

    def energy_scale(self, chain: Chain) -> float:
        """Return the scale of what one frame gains or needs, J, by which a decision is judged."""
        return max(self.most_rise(chain), self.length * (self.load + self.circuit_power))

    def from_flows(self, power: Array, on: Array, flow: Array) -> Decisions:
        """Complete n decisions from each transmit phase's duration, s, and F_c(V) − d, W."""
        link, spare = self.link, power - self.load
        peak = self.most_power * link.amplifier_efficiency
        duration, charge, discharge, radiated = decisions_from_flows(
            link, spare, self.length, on, flow, most_power=peak, most_stored=self.most_stored
        )
        return Decisions(duration, charge, discharge, strategy_of(link).split(radiated, self.gain))

    def from_powers(self, power: Array, on: Array, layer_power: Array) -> Decisions:
        """Complete n decisions from each transmit phase's duration, s, and each layer's power, W.

        The battery makes up what the harvest lacks, and takes what is left of it.
        """
        spare = power[:, None] - self.load - self.circuit_power - self.amplifier_input(layer_power)
        flow = np.where(on > 0, self.flow_at(spare), 0.0)
        return self.from_flows(power, on, flow)._replace(layer_power=layer_power)

    def amplifier_input(self, layer_power: Array) -> Array:
        """Return what the amplifier takes in each transmit phase, W, shape (n, phases − 1)."""
        return strategy_of(self.link).phase_power(layer_power) / self.link.amplifier_efficiency

    def bits(self, on: Array, layer_power: Array) -> Array:
        """Return the expected bits of n frames, from the arguments of `from_powers`."""
        layers, arriving = strategy_of(self.link), self.gain * np.maximum(layer_power, 0.0)
        return (np.maximum(on, 0.0) * layers.sent_rate(arriving)) @ layers.decoded

    def unserved_power(self, power: Array, level: Array) -> Array:
        """Return the part of the sleep load that even a silent node cannot carry, W."""
        if self.load == 0:
            return np.zeros(level.size)
        most = losses_of(self.link).delivered(np.minimum(level / self.length, self.most_discharge))
        return np.maximum(self.load - power - most, 0.0)

    def silence_unserved(self, power: Array, level: Array, decisions: Decisions) -> Decisions:
        """Where the load cannot be carried, send nothing and give it all that the battery can."""
        if self.load == 0 or not (short := self.unserved_power(power, level) > 0).any():
            return decisions
        kept = Decisions(*(np.where(short[:, None], 0.0, field) for field in decisions))
        kept.duration[short, 0] = self.length
        kept.discharge[short, 0] = np.minimum(level[short] / self.length, self.most_discharge)
        return kept

    def phase_levels(self, level: Array, decisions: Decisions) -> Array:
        """Return the level after each phase, J, by the arithmetic of the replay; (n, phases).

        Under interleaved timing only the frame's end counts, and the shape is (n, 1).
        """
        duration, charge, discharge = (np.maximum(field, 0.0) for field in decisions[:3])
        levels = duration * losses_of(self.link).stored(charge) - duration * discharge
        if self.interleaved:
            levels = levels.sum(axis=1, keepdims=True)
        for phase in levels.T:
            level = phase[:] = np.minimum(level + phase, self.capacity)
        return levels
