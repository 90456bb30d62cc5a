"""LTM: Theorem 2, Theorem 3 with Algorithm 1, and Algorithm 2."""

import math
from functools import partial
from itertools import combinations
from typing import Any

from scipy.special import lambertw

from lcopt.kernels.lowering import Layer, Radio, lower_radio
from lcopt.kernels.response import Prices, operate
from lcopt.kernels.strategy import strategy_of
from lcopt.methods.closed_form.hull import Conditions
from lcopt.methods.closed_form.short_horizon import OneFrame, Use
from lcopt.paper.setting import Phase, Setting, falling_root
from lcopt.system.link import Link, snr_gap_of
from lcopt.system.rate import LN2
from lcopt.system.schedule import Schedule

#: Prices that differ by less than this share are equal, so that the optimum is not unique.
_TIE = 1e-10


def theorem_2(link: Link, harvest: Any) -> Schedule:
    """Theorem 2: one LTM frame with P_C = r = 0, by a search over all pairs of layers.

    It is optimal under sequential timing.

    Slips mended: τ is taken as 1 in l_i and l_j; the equation for λ* can have two roots, of
    which those with no negative power are kept; and where l_i is clipped to 0 or τ, or has no
    root, the layer that is left takes all the energy.
    """
    setting = Setting("Theorem 2", link, harvest, strategy="ltm", frames=1, ideal=True)
    frame = _Cases(setting, setting.harvest[0], setting.initial)
    candidates = frame.single_layers()
    for i, j in combinations(frame.layers, 2):
        for draws in frame.ideal_draws(i, j):
            candidates.append(frame.made_causal(frame.pair(i, j, *draws)))
    return setting.schedule([max(candidates, key=frame.bits)])


def algorithm_1(link: Link, harvest: Any) -> Schedule:
    """Theorem 3 and Algorithm 1: one LTM frame, with one layer in a burst or two in a full frame.

    When the capacity limits the burst, it keeps the burst's power, though a longer and weaker
    burst, or a second layer on the harvest alone, does better. It also picks its pair of layers
    before it enforces causality, after which another pair can be better.

    Slips mended: l is used before it is computed; τ is taken as 1 in l < 1 and l_i; the burst
    is capped by B_max/F_c where the energy drawn gives B_max/x, a cap that a full frame does not
    need; d* is x̃, not x̃/l; and the equation for l_i* has an idle-charging term though no time
    is idle. Clipped lengths are treated as in `theorem_2`.
    """
    setting = Setting("Algorithm 1", link, harvest, strategy="ltm", frames=1)
    return setting.schedule([_Cases(setting, setting.harvest[0], setting.initial).solve()])


def algorithm_2(link: Link, harvest: Any) -> Schedule:
    """Algorithm 2: two LTM frames, from the optimum for a battery with no limit.

    Of those optima, the one that carries least into frame 2 is taken. Only that carry is tested
    against B_max, so the battery can overfill inside a frame, and the schedule is then
    infeasible. If the carry is too large, frame 1 starts from B_0 − B_max. Algorithm 1 has no
    case for that unless it is 0.
    """
    setting = Setting("Algorithm 2", link, harvest, strategy="ltm", frames=2)
    carry, uses = _least_unlimited_optimum(setting)
    if carry <= setting.capacity:
        return setting.schedule([_phases(lower_radio(link), use) for use in uses])
    if setting.initial < setting.capacity:
        raise setting.no_case("frame 1 must end with energy in store, as Algorithm 1 never does")
    starts = zip(setting.harvest, (0.0, setting.capacity), strict=True)
    return setting.schedule([_Cases(setting, *start).solve() for start in starts])


def _least_unlimited_optimum(setting: Setting) -> tuple[float, tuple[Use, Use]]:
    """Solve P_LTM with no capacity limit. Return the least best B_1, J, and the frames' uses."""
    link, initial = setting.instance.link, setting.initial
    first, second = (
        OneFrame(Conditions.of(link, u), setting.length, math.inf, False) for u in setting.harvest
    )
    low, high = 0.0, initial + setting.length * first.idle_flow
    for _ in range(60):
        carry = (low + high) / 2
        cost, gain = first.best_use(initial, carry).prices[2], second.best_use(carry, 0.0).prices[0]
        low, high = (carry, high) if gain > cost * (1 + _TIE) else (low, carry)
    return low, (first.best_use(initial, low), second.best_use(low, 0.0))


def _phases(radio: Radio, use: Use) -> list[Phase]:
    """Return a frame's transmit phases, with the stints of one layer merged."""
    totals: dict[int, tuple[float, float]] = {}
    for time, (flow, _, phase) in use.stints:
        if phase and time > 0:
            place = radio.layers[phase - 1].column + 1
            duration, change = totals.get(place, (0.0, 0.0))
            totals[place] = (duration + time, change + time * flow)
    return [Phase(place, time, change / time) for place, (time, change) in totals.items()]


class _Cases:
    """The cases of Theorems 2 and 3. Layers are counted from 0; a negative draw is a charge."""

    def __init__(self, setting: Setting, harvest: float, initial: float) -> None:
        link = setting.instance.link
        self._setting, self._harvest, self._initial = setting, harvest, initial
        self._weights = (strategy_of(link).decoded * (link.bandwidth / LN2)).tolist()
        self._noises = (strategy_of(link).noise * (snr_gap_of(link) or 1.0)).tolist()
        self.layers = [i for i, weight in enumerate(self._weights) if weight > 0]
        # The paper tries the dominated layers too.
        every = [Layer(w, self._noises[i], 0.0, 0.0, i) for i, w in enumerate(self._weights)]
        self._radio, self._frame, _ = Conditions.of(link, harvest)
        self._radio = self._radio._replace(layers=every)

    def solve(self) -> list[Phase]:
        """Algorithm 1."""
        setting, harvest = self._setting, self._harvest
        if not self.layers or not setting.powered(harvest):
            return []
        idle_flow, bursts = setting.stored(harvest)[0], []
        for i in self.layers:
            draw = setting.tangent_draw(partial(self._rate, i), harvest, idle_flow, rival=0.0)
            bursts.append([Phase(i + 1, setting.burst_length(harvest, draw, self._initial), -draw)])
        burst = max(bursts, key=self.bits)
        if burst[0].duration < setting.length:
            return burst
        candidates = self.single_layers()
        for i, j in combinations(self.layers, 2):
            candidates += [self.pair(i, j, *draws) for draws in self._draws(i, j)]
        return self.made_causal(max(candidates, key=self.bits))

    def single_layers(self) -> list[list[Phase]]:
        """Return each layer alone, with all of the frame and all of B_0."""
        return [self._alone(i) for i in self.layers] or [[]]

    def pair(self, i: int, j: int, draw_i: float, draw_j: float) -> list[Phase]:
        """Share the frame between two layers so that the battery is empty at its end."""
        length = self._setting.length
        time = (self._initial - length * draw_j) / (draw_i - draw_j) if draw_i > draw_j else 0.0
        if not 0 < time < length:
            return self._alone(j if time <= 0 else i)
        return [Phase(i + 1, time, -draw_i), Phase(j + 1, length - time, -draw_j)]

    def made_causal(self, phases: list[Phase]) -> list[Phase]:
        """If layer i of a pair draws more than B_0, give it B_0 and run j on the harvest."""
        if len(phases) < 2 or phases[1].flow <= 0:
            return phases
        setting, i, j = self._setting, phases[0].place - 1, phases[1].place - 1
        rival = self._rate(j, self._frame.surplus)[0]
        draw = setting.tangent_draw(partial(self._rate, i), self._harvest, 0.0, rival)
        return self.pair(i, j, draw, 0.0) if draw else self._alone(i)

    def bits(self, phases: list[Phase]) -> float:
        """Return Σ q_i·l_i·G(h_i·P_i)."""
        setting, total = self._setting, 0.0
        for place, time, flow in phases:
            power = setting.radiated(self._harvest, max(-flow, 0.0))[0]
            power -= setting.charge_for(max(flow, 0.0))
            total += time * self._rate(place - 1, power)[0] if power > 0 else 0.0
        return total

    def ideal_draws(self, i: int, j: int) -> list[tuple[float, float]]:
        """Solve log λ − a·λ − b = 0, and return P − U for both layers at each root, W."""
        (q_i, s_i), (q_j, s_j) = ((self._weights[m], self._noises[m]) for m in (i, j))
        if q_i == q_j:
            return []
        a = (s_i - s_j) / (q_i - q_j)
        b = -1 - (q_i * math.log(s_i / q_i) - q_j * math.log(s_j / q_j)) / (q_i - q_j)
        exponent = math.log(a) + b
        if not -600 < exponent < -1:  # No root, or one at a power beyond any radio.
            return []
        roots = [-lambertw(-math.exp(exponent), branch).real / a for branch in (0, -1)]
        powers = [(q_i / root - s_i, q_j / root - s_j) for root in roots]
        return [(p - self._harvest, r - self._harvest) for p, r in powers if min(p, r) >= 0]

    def _draws(self, i: int, j: int) -> list[tuple[float, float]]:
        """Find the λ at which both layers earn the same ω, and return their draws g(λ), W."""

        def run(layer: int, price: float) -> tuple[float, float]:
            best = operate(self._radio, self._frame, layer, Prices(price, 1.0, 0.0, 0.0))
            return self._rate(layer, best.power)[0], best.flow

        def lead(log_price: float) -> float:
            price = math.exp(log_price)
            (rate_i, flow_i), (rate_j, flow_j) = run(i, price), run(j, price)
            # Once layer i is silent it has lost, even if j is silent too.
            return (rate_i - rate_j) / price + flow_i - flow_j if rate_i > 0 else -1.0

        steepest = math.log(self._weights[i] / self._noises[i])
        low, high = steepest - 60, steepest + 20
        root = falling_root(lead, low, high)
        if root in (low, high):
            return []
        return [(-run(i, math.exp(root))[1], -run(j, math.exp(root))[1])]

    def _alone(self, layer: int) -> list[Phase]:
        return [Phase(layer + 1, self._setting.length, -self._initial / self._setting.length)]

    def _rate(self, layer: int, power: float) -> tuple[float, float]:
        weight, noise = self._weights[layer], self._noises[layer]
        return weight * math.log1p(power / noise), weight / (noise + power)
