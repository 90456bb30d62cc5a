"""P_LTM and P_LSC as conic programs, for any K and N, both timings and any battery.

A transmit phase has a duration t and the energies c = t·V, e = t·d and E = t·P. With these,
every product in the paper becomes the perspective of a concave function:

    maximise    Σ q_i·bits_i
    subject to  Σ_m t_km ≤ τ,  0 ≤ c ≤ t·U,  e ≥ 0
                E ≤ t·(U − P_C) − c + t·F_d(e/t)
                E ≥ t·s_i·(exp(R_i/t) − 1)                                  LTM
                E ≥ t·Σ_i (s_i − s_{i+1})·(exp((R_1 + … + R_i)/t) − 1)      LSC
                B' ≤ B + t·F_c(c/t) − e,  0 ≤ B' ≤ capacity

R_i is layer i's bits, times ln 2/W. The idle phase stores F_c(V_a*) for the time that is left.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from lcopt.check.fields import Fields
from lcopt.convex import cones
from lcopt.convex.centre import Centre, first_guess, least_draw, mute_frames, phase_power
from lcopt.convex.own_perspective import under_perspective
from lcopt.errors import UnsupportedError
from lcopt.system.checks import Array
from lcopt.system.instance import Instance
from lcopt.system.rate import LN2

#: The most frames × layers that a program may have; a tenth of it with a user's own curves.
#: LTM's is lower because each of its layers has a phase, with its own battery variables.
SIZE_LIMIT = {"lsc": 500_000, "ltm": 150_000}


class Point(NamedTuple):
    """What a solver found, noise and all.

    Attributes:
        fields: The quantities that rules can see, in SI units.
        prices: The duals of the level's steps, in the objective's units for each J. They have
            shape (K, phases), or (K, 1) when interleaved.
    """

    fields: Fields[Array]
    prices: Array


def check_size(instance: Instance) -> None:
    """Refuse an instance whose program would be too large, before any of it is built."""
    link = instance.link
    layers = link.channel.layers
    own_curves = link.battery.losses._curves is None or link.rate_function._gap is None
    limit = SIZE_LIMIT[link.strategy] // (10 if own_curves else 1)
    if instance.frames * layers > limit:
        raise UnsupportedError(
            f"The cvxpy method takes at most {limit:,} frames × layers for {link.strategy.upper()}"
            f"{' with a curve of your own' if own_curves else ''}, and this instance has "
            f'{instance.frames:,} × {layers:,}. Use method="fast", which takes no rules, '
            "or longer frames or fewer channel states."
        )


class Program:
    """The variables and constraints of one instance, scaled around a centre.

    `Program(instance).problem()` is the plain program; once it is solved, `point` reads it.

    Args:
        instance: The problem.
        centre: The operating point; by default a guess.
        all_layers: Give LSC every layer, not only those that are active at the free optimum.
        exact_level: Make each step of the level an equation, so that a rule which reads the
            level reads the true one. What a full battery would discard is then never stored.
        free_start: Make the initial level a variable.

    Attributes:
        constraints: The physics.
        fields: Affine expressions in SI units.
        mute: Which frames can send nothing, shape (K,).
        bits_unit: The expected size of one frame's bits.
    """

    def __init__(
        self,
        instance: Instance,
        centre: Centre | None = None,
        *,
        all_layers: bool = False,
        exact_level: bool = False,
        free_start: bool = False,
    ) -> None:
        link = instance.link
        self.instance = instance
        self.centre = centre = centre or first_guess(instance, free_start=free_start)
        self.constraints: list[cp.Constraint] = []
        self.mute = mute_frames(instance, free_start)
        self._exact = exact_level
        self._shape = (instance.frames, link.phases - 1)
        self._power_unit = np.maximum(phase_power(instance, centre.layer_power), centre.power)

        self._time = cp.Variable(self._shape, name="time")
        on = cp.multiply(np.broadcast_to(centre.on_time, self._shape), self._time)
        idle = instance.frame_length - cp.sum(on, axis=1, keepdims=True)
        self.constraints += [self._time >= 0, idle / centre.on_time >= 0]

        sent_bits, radiated = self._transmit(all_layers)
        if exact_level and self.mute.any():
            # Rules are scaled as if these were 0, so a solver's noise in them would be magnified.
            sent_bits = cp.multiply(np.ones(sent_bits.shape) * ~self.mute[:, None], sent_bits)
        stored, drawn = self._feed(radiated)
        stored = cp.hstack([self._store_idle(idle), stored])
        drawn = cp.hstack([np.zeros((instance.frames, 1)), drawn])
        level = self._carry(stored - drawn, free_start)
        self.fields: Fields[cp.Expression] = Fields(
            duration=cp.hstack([idle, on]),
            radiated=cp.hstack([np.zeros((instance.frames, 1)), radiated]),
            stored=stored,
            drawn=drawn,
            level=level,
            sent_bits=sent_bits,
        )
        rates = link._layers.phase_rate(np.broadcast_to(centre.power, self._shape))
        self._frame_bits = centre.on_time * rates.max(axis=1, keepdims=True)
        self.bits_unit = float(self._frame_bits[~self.mute | self.mute.all()].mean())

    @property
    def typical(self) -> Fields[Array]:
        """The expected size of each field's entries, if all phases shared a frame's work.

        Only what is always 0 has the size 0.
        """
        link, centre = self.instance.link, self.centre
        table = np.ones((self.instance.frames, link.phases)) / (link.phases - 1)
        duration = centre.on_time * table
        duration[:, 0] = self.instance.frame_length
        bits = ~self.mute[:, None] * self._frame_bits / link._layers.decoded.sum()
        return Fields(
            duration=duration,
            radiated=centre.on_time * centre.power * table,
            stored=self._step_unit * table,
            drawn=centre.on_time * (centre.power + link.circuit_power) * table,
            level=np.full(self.fields.level.shape, self._level_unit or self._step_unit.mean()),
            sent_bits=bits * np.ones(link.channel.layers),
        )

    def problem(self) -> cp.Problem:
        """Return the problem of the most expected bits, counted in `bits_unit`."""
        weights = self.instance.link._layers.decoded / self.bits_unit
        return cp.Problem(cp.Maximize(cp.sum(self.fields.sent_bits @ weights)), self.constraints)

    def point(self, objective_unit: float | None = None) -> Point | None:
        """Read the last solve, of an objective counted in `objective_unit`; None if it failed."""
        values = [field.value for field in self.fields]
        dual = self._steps.dual_value
        if dual is None or any(x is None or not np.isfinite(x).all() for x in values):
            return None
        unit = (objective_unit or self.bits_unit) / self._step_unit
        prices = unit * np.nan_to_num(np.reshape(dual, (self.instance.frames, -1)))
        return Point(Fields(*(np.asarray(x, dtype=float) for x in values)), prices)

    def _hold(self, bounded: cones.Bounded) -> cp.Expression:
        self.constraints += bounded[1]
        return bounded[0]

    def _transmit(self, all_layers: bool) -> tuple[cp.Expression, cp.Expression]:
        """Return the bits sent in each layer, and the energy that each phase radiates, J."""
        link, centre, layers = self.instance.link, self.centre, self.instance.link._layers
        gap = link.rate_function._gap
        energy = cp.Variable(self._shape, name="radiated")
        radiated = cp.multiply(centre.on_time * self._power_unit, energy)
        if gap is None:
            return self._send_by_own_code(energy), radiated

        used = np.arange(layers.noise.size)
        rate = layers.sent_rate(centre.layer_power) * (LN2 / link.bandwidth)
        noise, time = gap * layers.noise, self._time
        share = np.ones(used.size)
        if layers.superposed:
            used = used if all_layers else np.sort(layers.envelope.index)
            noise, rate = noise[used], np.cumsum(rate, axis=1)[:, used]
            share = 1 - np.append(noise[1:], 0.0) / noise
            time = time @ np.ones((1, used.size))

        # Under LSC the variables are the running sums R_1 + … + R_i.
        unit = np.log1p(self._power_unit / noise)
        nats = cp.Variable(unit.shape, name="rate")
        snr = self._hold(
            cones.over_exponential(nats, time, unit=unit, centre=rate, local=centre.local)
        )
        own: cp.Expression = nats
        if layers.superposed and used.size > 1:
            below = cp.multiply(unit[:, :-1] / unit[:, 1:], nats[:, :-1])
            own = cp.hstack([nats[:, :1], nats[:, 1:] - below])
        needed = snr @ share[:, None] if layers.superposed else snr
        self.constraints += [own >= 0, needed <= energy]

        sent = cp.multiply(unit * (centre.on_time * link.bandwidth / LN2), own)
        if used.size < layers.noise.size:
            sent = sent @ sparse.eye_array(layers.noise.size, format="csr")[used]
        return sent, radiated

    def _send_by_own_code(self, energy: cp.Expression) -> cp.Expression:
        """Return LTM's bits sent under a user's G: at most t·W·G(E/(t·s))."""
        link, centre, noise = self.instance.link, self.centre, self.instance.link._layers.noise
        code, unit = link.rate_function, self._power_unit / noise
        rate_unit = code.efficiency(unit)
        (most,) = self._under_own(
            code,
            [(code.efficiency, code.best_snr)],
            [energy],
            [(unit, rate_unit)],
            [centre.layer_power / noise],
        )
        sent = self._hold(most)
        self.constraints += [sent >= 0, energy >= 0]
        return cp.multiply(rate_unit * (centre.on_time * link.bandwidth), sent)

    def _feed(self, radiated: cp.Expression) -> tuple[cp.Expression, cp.Expression]:
        """Balance each transmit phase's power. Return the energy that it stores and draws, J."""
        instance, centre, time = self.instance, self.centre, self._time
        link, losses = instance.link, instance.link.battery.losses
        load = self._power_unit + link.circuit_power
        charge_unit = np.broadcast_to(instance.idle_charge[:, None], self._shape)
        draw_unit = np.maximum(np.minimum(load, losses._peak_discharge), least_draw(instance))
        output_unit = draw_unit if losses._curves else losses.delivered(draw_unit)
        charge = cp.Variable(self._shape, name="charge")
        draw = cp.Variable(self._shape, name="discharge")

        if losses._curves is None:
            filled, emptied = self._under_own(
                losses,
                [(losses.stored, losses.best_charge), (losses.delivered, losses.best_discharge)],
                [charge, draw],
                [(charge_unit, charge_unit), (draw_unit, output_unit)],
                [centre.charge, centre.discharge],
                [losses._peak_charge, losses._peak_discharge],
            )
        else:
            filled = cones.under_curve(losses._curves[0], charge, time, charge_unit)
            emptied = cones.under_curve(losses._curves[1], draw, time, draw_unit)
        stored, delivered = self._at_most(self._hold(filled)), self._hold(emptied)

        surplus = instance.harvest[:, None] - link.circuit_power
        size = np.maximum(load, surplus)
        supply = (
            cp.multiply(surplus / size, time)
            - cp.multiply(charge_unit / size, charge)
            + cp.multiply(output_unit / size, delivered)
        )
        self.constraints += [
            charge >= 0,
            charge <= time,
            draw >= 0,
            cp.multiply(1 / (centre.on_time * size), radiated) <= supply,
        ]
        if self._exact and math.isfinite(losses._peak_discharge):
            self.constraints.append(cp.multiply(draw_unit / losses._peak_discharge, draw) <= time)
        return (
            cp.multiply(centre.on_time * charge_unit, stored),
            cp.multiply(centre.on_time * draw_unit, draw),
        )

    def _under_own(
        self,
        model: object,
        curves: list[tuple[cones.Function, cones.Function]],
        amounts: list[cp.Expression],
        units: list[tuple[Array, Array]],
        centres: list[Array],
        peaks: Sequence[float] = (math.inf,),
    ) -> list[cones.Bounded]:
        """Bound a user's (curve, best response) pairs by their perspective, or else by chords."""
        if not self.centre.local and (
            exact := under_perspective(
                model, [curve for curve, _ in curves], self._time, amounts, units
            )
        ):
            return exact
        return [
            cones.under_chords(*curve, x, self._time, units=unit, centre=centre, peak=peak)
            for curve, x, unit, centre, peak in zip(
                curves, amounts, units, centres, peaks, strict=True
            )
        ]

    def _store_idle(self, idle: cp.Expression) -> cp.Expression:
        """Return the energy that the idle phase stores, J, shape (K, 1)."""
        length = self.instance.frame_length
        return cp.multiply(length * self.instance.idle_flow[:, None], self._at_most(idle / length))

    def _at_most(self, most: cp.Expression) -> cp.Expression:
        """Return how much is stored of `most`: all, or any part if the level is exact."""
        if not self._exact:
            return most
        part = cp.Variable(most.shape, name="stored")
        self.constraints += [part >= 0, part <= most]
        return part

    def _carry(self, change: cp.Expression, free_start: bool) -> cp.Expression:
        """Chain the level through the phases, or the frames. Return it, start included, J."""
        instance, centre, battery = self.instance, self.centre, self.instance.link.battery
        steps = cp.sum(change, axis=1) if instance.interleaved else cp.vec(change, order="C")
        spent = centre.on_time * (centre.power + instance.link.circuit_power)
        saved = min(battery.capacity, instance.frame_length * float(instance.idle_flow.mean()))
        self._step_unit = np.maximum(spent, saved)
        unit = min(battery.capacity, max(float(self._step_unit.mean()), battery.initial))
        self._level_unit = unit
        if unit == 0:
            level: cp.Expression = cp.Constant(np.zeros(steps.size + 1))
        else:
            held = cp.Variable(steps.size + free_start, name="level")
            level = unit * held if free_start else cp.hstack([[battery.initial], unit * held])
            self.constraints.append(held >= 0)
            reach = battery.initial + instance.frame_length * instance.idle_flow.sum()
            if battery.capacity < (math.inf if free_start else reach):
                self.constraints.append(held * (unit / battery.capacity) <= 1)
        size = np.repeat(self._step_unit, steps.size // instance.frames)
        excess = cp.multiply(1 / size, level[1:] - level[:-1] - steps)
        self._steps = excess == 0 if self._exact else excess <= 0
        self.constraints.append(self._steps)
        return level
