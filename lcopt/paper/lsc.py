"""LSC: Theorems 4, 5 and 8, Lemmas 6 and 7, and Algorithm 3.

Theorem 4 and the lemmas have no circuit power and no losses, and the others have both. There the
paper equates prices through exp(Σ_j R_j/φ). That is a constant over the marginal rate, in which
the equations are written here.
"""

import math
from itertools import pairwise
from typing import Any

import numpy as np

from lcopt.methods.closed_form.taut_string import taut_string
from lcopt.paper.setting import Phase, Setting, falling_root, refuse_other_physics
from lcopt.system import checks
from lcopt.system.checks import Array
from lcopt.system.link import Link, beyond_the_paper
from lcopt.system.schedule import Schedule


class _ActiveLayers:
    """The active layers and their caps, as the paper derives them.

    Attributes:
        active: a_1 to a_A, counted from 0.
        caps: P^max of each, W.
    """

    def __init__(self, link: Link) -> None:
        channel = checks.instance_of("link", link, Link).channel
        refuse_other_physics("Theorem 4", beyond_the_paper(link))
        self._noise = (link.noise_density * link.bandwidth / channel.layer_gains).tolist()
        self._decoded = channel.decode_probabilities.tolist()

        # Merge layer j into the one below until p̃_j/(s_j − s_{j+1}) rises strictly.
        widths = [here - above for here, above in pairwise([*self._noise, 0.0])]
        masses = channel.probabilities[channel.gains > 0].tolist()
        merged: list[tuple[int, float, float]] = []
        for layer, (mass, width) in enumerate(zip(masses, widths, strict=True)):
            lowest = layer
            while merged and mass * merged[-1][2] <= merged[-1][1] * width:
                lowest, mass_below, width_below = merged.pop()
                mass, width = mass + mass_below, width + width_below
            merged.append((lowest, mass, width))
        self.active = [layer for layer, _, _ in merged]

        # The formula for P^max, with its inner sum kept from one layer to the next.
        self.caps = [math.inf] * len(merged)
        inner = 0.0
        for place in range(len(merged) - 1, 0, -1):
            (_, mass_below, width_below), (_, mass, width) = merged[place - 1 : place + 1]
            growth = mass * width_below / (mass_below * width) if mass_below else math.inf
            self.caps[place] = (growth - 1) * (width + inner)
            inner = growth * (width + inner)

    def split(self, power: float) -> Array:
        """Return the power of each of the N layers, W, when the highest is filled first."""
        powers = np.zeros(len(self._noise))
        for layer, cap in zip(self.active[::-1], self.caps[::-1], strict=True):
            powers[layer] = min(cap, power)
            power = max(power - cap, 0.0)
        return powers

    def rate(self, power: float) -> tuple[float, float]:
        """Return Σ q_i·R_i, nat/s/Hz, at a total power in W, and its slope."""
        rate = above = 0.0
        for layer, cap in zip(self.active[::-1], self.caps[::-1], strict=True):
            decoded, noise = self._decoded[layer], self._noise[layer]
            rate += decoded * math.log1p(min(cap, power - above) / (noise + above))
            if power - above <= cap:
                return rate, decoded / (noise + power)
            above += cap
        return 0.0, 0.0


def active_layers(link: Link) -> list[int]:
    """Return Theorem 4's active layers a_1 to a_A, counted from 0, weakest state first.

    The text has q_{i+1} − q_i = p_i for q_i − q_{i+1} = p_i, which changes nothing here.
    """
    return _ActiveLayers(link).active


def layer_caps(link: Link) -> Array:
    """Return Theorem 4's P^max for each of the `active_layers`, W. The first is infinite."""
    return np.array(_ActiveLayers(link).caps)


def theorem_4(link: Link, harvest: Any) -> Schedule:
    """Theorem 4: layered water-filling for one LSC frame, with P_C = r = 0. It is optimal.

    Slip mended: a layer that the power does not reach gets 0, not a negative remainder.
    """
    setting = Setting("Theorem 4", link, harvest, strategy="lsc", frames=1, ideal=True)
    phase = Phase(1, setting.length, -setting.initial / setting.length)
    return setting.schedule([[phase]], _ActiveLayers(link).split)


def lemma_7(link: Link, harvest: Any) -> Schedule:
    """Lemmas 6 and 7: any number of LSC frames, with P_C = r = 0. They are optimal.

    A frame's rate is concave in its power (Lemma 6), so the powers never fall, and they rise
    only when the battery is empty (Lemma 7). For a finite battery the paper refers to the
    literature, whose answer is the taut string. Each frame then follows Theorem 4.

    Slip mended: the equality in Lemma 7 needs +B_0.
    """
    setting = Setting("Lemma 7", link, harvest, strategy="lsc", frames=None, ideal=True)
    length, powers = setting.length, []
    if setting.capacity == math.inf:
        steps = _staircase([length * power for power in setting.harvest], setting.initial)
    else:
        arrived = setting.initial + length * np.cumsum(setting.harvest)
        corners = taut_string(arrived, setting.capacity)
        steps = [
            (end - start, after - before) for (start, before), (end, after) in pairwise(corners)
        ]
    for frames, energy in steps:
        powers += [max(energy, 0.0) / (frames * length)] * frames
    phases = [[Phase(1, length, u - p)] for u, p in zip(setting.harvest, powers, strict=True)]
    return setting.schedule(phases, _ActiveLayers(link).split)


def _staircase(energies: list[float], initial: float) -> list[tuple[int, float]]:
    """Pool frames until the power never falls. Return each step's frames and energy, J."""
    steps: list[tuple[int, float]] = []
    for energy in [energies[0] + initial, *energies[1:]]:
        frames = 1
        while steps and steps[-1][1] * frames >= energy * steps[-1][0]:
            earlier_frames, earlier_energy = steps.pop()
            frames, energy = frames + earlier_frames, energy + earlier_energy
        steps.append((frames, energy))
    return steps


def theorem_5(link: Link, harvest: Any) -> Schedule:
    """Theorem 5: one LSC frame, which bursts at the power that is best for U = 0.

    It is optimal with no losses and a battery that never fills. With losses the best power
    depends on U, and when the capacity limits the burst, a longer and weaker one does better.

    Slips mended: e* needs the minimum with B_max that φ* has; and φ* = τ where its equation has
    no root up to τ.
    """
    setting = Setting("Theorem 5", link, harvest, strategy="lsc", frames=1)
    frames = _Frames(setting)
    return setting.schedule([[frames.alone(setting.harvest[0], setting.initial)]], frames.split)


def algorithm_3(link: Link, harvest: Any) -> Schedule:
    """Theorem 8 and Algorithm 3: two LSC frames.

    It inherits Theorem 5's burst power. It solves the frames apart whenever the first bursts,
    though with losses energy can be worth more in the second. Its last branch never discharges
    in frame 1, so it has no case where both frames are full and should share B_0.

    Slips mended: the equation for φ_2 lacks U_2; P_1 = β_1·U_1/τ lacks −P_C; and e_1 cannot
    pass B_0. Two readings are ours: the first step judges frame 2 with an empty battery, and a
    φ_2 that then reaches τ leads to the last branch.
    """
    setting = Setting("Algorithm 3", link, harvest, strategy="lsc", frames=2)
    frames, length = _Frames(setting), setting.length
    first = frames.alone(setting.harvest[0], setting.initial)
    second = frames.alone(setting.harvest[1], 0.0)
    if first.duration == length:
        if second.duration < length:
            first, second = frames.full_then_burst()
        if second.duration == length:
            first, second = frames.both_full()
    return setting.schedule([[first], [second]], frames.split)


class _Frames:
    """The cases of Theorems 5 and 8."""

    def __init__(self, setting: Setting) -> None:
        layers = _ActiveLayers(setting.instance.link)
        self._setting, self._rate, self.split = setting, layers.rate, layers.split
        # Σ P̃_i,0, the best power for B_0 = P_C·τ and U = 0; it is 0 if nothing can be sent then.
        draw = setting.tangent_draw(self._rate, 0.0, credit=0.0, rival=0.0)
        self._burst_power = max(setting.radiated(0.0, draw)[0], 0.0)

    def alone(self, harvest: float, initial: float) -> Phase:
        """Theorem 5."""
        setting = self._setting
        if not setting.powered(harvest):
            return Phase(1, 0.0, 0.0)
        draw = setting.draw_for(harvest, self._burst_power)
        time = setting.burst_length(harvest, draw, initial)
        if time < setting.length:
            return Phase(1, time, -draw)
        return Phase(1, setting.length, -initial / setting.length)

    def full_then_burst(self) -> tuple[Phase, Phase]:
        """Cases A and B: frame 1 meets the price of frame 2's burst."""
        setting, (early, late) = self._setting, self._setting.harvest
        length = setting.length
        price = self._worth(late, setting.draw_for(late, self._burst_power))
        least, most = setting.draw_for(early, 0.0), setting.initial / length
        flow = -falling_root(lambda draw: self._worth(early, draw) - price, least, most)
        if flow == 0:
            charge = falling_root(lambda v: self._saving_gain(v, price), 0.0, self._most_charge())
            flow = setting.stored(charge)[0]
        return Phase(1, length, flow), self.alone(late, max(setting.initial + length * flow, 0.0))

    def both_full(self) -> tuple[Phase, Phase]:
        """The last branch: frame 1 saves, and frame 2 gets that and all of B_0."""
        setting, (early, late) = self._setting, self._setting.harvest
        length, inherited = setting.length, setting.initial / setting.length
        needs_battery = early < setting.circuit_power
        if inherited and (needs_battery or self._worth(early, 0.0) > self._worth(late, inherited)):
            raise setting.no_case("both frames transmit throughout, and frame 1 should discharge")

        def gain(charge: float) -> float:
            price = self._worth(late, inherited + setting.stored(charge)[0])
            return self._saving_gain(charge, price)

        flow = setting.stored(falling_root(gain, 0.0, self._most_charge()))[0]
        return Phase(1, length, flow), Phase(1, length, -inherited - flow)

    def _worth(self, harvest: float, draw: float) -> float:
        """ψ = λ·F_d'(d), the worth of stored energy to a phase that draws `draw`."""
        power, slope = self._setting.radiated(harvest, draw)
        return self._rate(max(power, 0.0))[1] * slope

    def _saving_gain(self, charge: float, price: float) -> float:
        """F_c'(V_1)·ψ − λ_1, what frame 1 gains by charging harder."""
        setting = self._setting
        power = max(setting.harvest[0] - charge - setting.circuit_power, 0.0)
        return setting.stored(charge)[1] * price - self._rate(power)[1]

    def _most_charge(self) -> float:
        """The greatest V_1 that powers the circuit and fits the battery, W."""
        setting = self._setting
        fits = setting.charge_for((setting.capacity - setting.initial) / setting.length)
        return min(fits, max(setting.harvest[0] - setting.circuit_power, 0.0))
