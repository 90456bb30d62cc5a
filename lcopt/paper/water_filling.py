"""LSC with no circuit power and no losses: Theorem 4, and Lemmas 6 and 7."""

import math
from itertools import pairwise
from typing import Any

import numpy as np

from lcopt.methods.closed_form.taut_string import taut_string
from lcopt.paper.setting import Phase, Setting, refuse_other_physics
from lcopt.system import checks
from lcopt.system.checks import Array
from lcopt.system.link import Link, beyond_the_paper
from lcopt.system.schedule import Schedule


class Containers:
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

    def pour(self, power: float) -> Array:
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
    return Containers(link).active


def layer_caps(link: Link) -> Array:
    """Return Theorem 4's P^max for each of the `active_layers`, W. The first is infinite."""
    return np.array(Containers(link).caps)


def theorem_4(link: Link, harvest: Any) -> Schedule:
    """Theorem 4: layered water-filling for one LSC frame, with P_C = r = 0. It is optimal.

    Slip mended: a layer that the power does not reach gets 0, not a negative remainder.
    """
    setting = Setting("Theorem 4", link, harvest, strategy="lsc", frames=1, ideal=True)
    phase = Phase(1, setting.length, -setting.initial / setting.length)
    return setting.schedule([[phase]], Containers(link).pour)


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
    return setting.schedule(phases, Containers(link).pour)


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
