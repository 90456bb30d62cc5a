"""What the printed algorithms share: their symbols as floats, their roots, and a schedule."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from lcopt.errors import UnsupportedError
from lcopt.kernels.instance import Instance
from lcopt.kernels.response import input_for, output_at
from lcopt.system.checks import Array
from lcopt.system.link import Link, losses_of, snr_gap_of
from lcopt.system.losses import is_lossless
from lcopt.system.schedule import Schedule

#: A rate in nat/s/Hz and its slope, for a radiated power in W.
RateCurve = Callable[[float], tuple[float, float]]


class Phase(NamedTuple):
    """A transmit phase: its place in the frame, from 1; its length, s; and F_c(V) − d, W."""

    place: int
    duration: float
    flow: float


class Setting:
    """An instance that one of the paper's results covers.

    Attributes:
        harvest: U_k, W.
        length: τ, s.
        initial: B_0, J.
        capacity: B_max, J.
        circuit_power: P_C, W.
    """

    def __init__(
        self,
        result: str,
        link: Link,
        harvest: Any,
        *,
        strategy: str,
        frames: int | None,
        ideal: bool = False,
    ) -> None:
        self.result, self.instance = result, Instance.of(link, harvest)
        battery, found = link.battery, self.instance.frames
        refuse_other_physics(result, self.instance.beyond_the_paper)
        if link.strategy != strategy:
            raise self.no_case(f"it is for {strategy.upper()}, not {link.strategy.upper()}")
        if frames not in (None, found):
            raise self.no_case(f"it is for K = {frames}, and the harvest has K = {found:,}")
        if (curves := losses_of(link).shipped) is None or snr_gap_of(link) is None:
            raise self.no_case("it is written here for lcopt's own loss models and rate function")
        if ideal and (link.circuit_power > 0 or not is_lossless(battery.losses)):
            raise self.no_case("it assumes no circuit power and no losses")
        self.harvest: list[float] = self.instance.harvest.tolist()
        self.length, self.circuit_power = self.instance.frame_length, link.circuit_power
        self.initial, self.capacity = battery.initial, battery.capacity
        self._charging, self._discharging = (curve.pieces for curve in curves)
        self.peak_charge, self.peak_draw = self._charging[-1].end, self._discharging[-1].end

    def no_case(self, why: str) -> UnsupportedError:
        """Return the error that says the paper has no case for this instance."""
        return UnsupportedError(
            f"{self.result} has no case for this instance: {why}. lcopt.solve finds the optimum."
        )

    def stored(self, charge: float) -> tuple[float, float]:
        """Return F_c(V), W, and F_c'(V). With V = U, the first is F_c(V_a*)."""
        return output_at(self._charging, charge)

    def charge_for(self, stored: float) -> float:
        """Return the V with F_c(V) = `stored`, or the peak, W."""
        return input_for(self._charging, stored)[0] if stored < math.inf else self.peak_charge

    def radiated(self, harvest: float, draw: float) -> tuple[float, float]:
        """Return P = U + F_d(d) − P_C, W, and F_d'(d)."""
        delivered, slope = output_at(self._discharging, draw)
        return harvest + delivered - self.circuit_power, slope

    def draw_for(self, harvest: float, power: float) -> float:
        """Return the least d ≥ 0 that lets a phase radiate `power`, or the peak, W."""
        return input_for(self._discharging, max(power + self.circuit_power - harvest, 0.0))[0]

    def powered(self, harvest: float) -> bool:
        """Whether any discharge leaves some power to radiate."""
        return self.radiated(harvest, math.inf)[0] > 0

    def tangent_draw(self, rate: RateCurve, harvest: float, credit: float, rival: float) -> float:
        """Solve R'(P)·F_d'(x)·(x + credit) = R(P) − rival for the discharge x, W.

        With `credit` = F_c(V_a*) and no rival, this is the equation of a burst. With no credit
        and the `rival` rate of a layer that runs on the harvest, it shares a frame between two.
        The left side less the right falls with x. If it starts below 0, the least x is returned.
        """

        def excess(draw: float) -> float:
            power, slope = self.radiated(harvest, draw)
            value, marginal = rate(max(power, 0.0))
            return marginal * slope * (draw + credit) - value + rival

        least = self.draw_for(harvest, 0.0)
        return falling_root(excess, least, self.peak_draw, harvest + self.circuit_power)

    def burst_length(self, harvest: float, draw: float, initial: float) -> float:
        """Return how long min(B_0 + (τ − φ)·F_c(V_a*), B_max) feeds `draw`, s. It may pass τ."""
        idle_flow = self.stored(harvest)[0]
        if draw == 0:
            return self.length + initial / idle_flow if idle_flow else math.inf
        return min((initial + self.length * idle_flow) / (draw + idle_flow), self.capacity / draw)

    def schedule(
        self, frames: Sequence[Sequence[Phase]], split: Callable[[float], Array] | None = None
    ) -> Schedule:
        """Write down the phases as they are, feasible or not. LSC's `split` shares out P."""
        link = self.instance.link
        duration, charge, discharge = np.zeros((3, len(frames), link.phases))
        layer_power = np.zeros((len(frames), link.channel.layers))
        for k, (harvest, phases) in enumerate(zip(self.harvest, frames, strict=True)):
            for place, time, flow in phases:
                taken = self.charge_for(max(flow, 0.0))
                draw = min(max(-flow, 0.0), self.peak_draw)
                power = self.radiated(harvest, draw)[0] - taken
                if time <= 0 or (power <= 0 and taken == 0):
                    continue
                duration[k, place], charge[k, place], discharge[k, place] = time, taken, draw
                if split is None:
                    layer_power[k, place - 1] = max(power, 0.0)
                else:
                    layer_power[k] = split(max(power, 0.0))
        duration[:, 0] = np.maximum(self.length - duration.sum(axis=1), 0.0)
        charge[:, 0] = self.instance.idle_charge
        return Schedule(duration, charge, discharge, layer_power)


def refuse_other_physics(result: str, fields: list[str]) -> None:
    """Refuse `fields`, which the paper's model lacks, by name."""
    if fields:
        named = ["a frame_length for each frame" if x == "frame_length" else x for x in fields]
        raise UnsupportedError(
            f"{result} has no case for this instance: the paper does not model "
            f"{' or '.join(named)}. lcopt.solve finds the optimum."
        )


def falling_root(
    function: Callable[[float], float], low: float, high: float, scale: float = 0.0
) -> float:
    """Return where a falling function crosses 0, or the end of [low, high] nearest to that.

    `high` may be infinite. The search then widens from `scale`.
    """
    if high <= low or function(low) <= 0:
        return low
    if high == math.inf:
        high = 2 * max(low, scale, 1e-30)
        while function(high) > 0 and high < 1e100:
            low, high = high, 4 * high
    if function(high) >= 0:
        return high
    return float(brentq(function, low, high, xtol=1e-300, rtol=1e-15, maxiter=500, disp=False))
