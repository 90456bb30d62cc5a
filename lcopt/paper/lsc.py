"""LSC with circuit power and losses: Theorem 5, and Theorem 8 with Algorithm 3.

The paper equates prices through exp(Σ_j R_j/φ). That is a constant over the marginal rate, in
which the equations are written here.
"""

from typing import Any

from lcopt.paper.setting import Phase, Setting, falling_root
from lcopt.paper.water_filling import Containers
from lcopt.system.link import Link
from lcopt.system.schedule import Schedule


def theorem_5(link: Link, harvest: Any) -> Schedule:
    """Theorem 5: one LSC frame, which bursts at the power that is best for U = 0.

    It is optimal with no losses and a battery that never fills. With losses the best power
    depends on U, and when the capacity limits the burst, a longer and weaker one does better.

    Slips mended: e* needs the minimum with B_max that φ* has; and φ* = τ where its equation has
    no root up to τ.
    """
    setting = Setting("Theorem 5", link, harvest, strategy="lsc", frames=1)
    frames = _Frames(setting)
    return setting.schedule([[frames.alone(setting.harvest[0], setting.initial)]], frames.pour)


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
    return setting.schedule([[first], [second]], frames.pour)


class _Frames:
    """The cases of Theorems 5 and 8."""

    def __init__(self, setting: Setting) -> None:
        containers = Containers(setting.instance.link)
        self._setting, self._rate, self.pour = setting, containers.rate, containers.pour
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
