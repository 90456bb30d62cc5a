"""P_LTM and P_LSC as conic programs, for any K and N, both timings and any battery.

Numbers in brackets are those of the paper's equations: P_LTM is (6) and P_LSC is (13). A transmit
phase has a duration t and the energies c = t·V sent to the battery, e = t·d drawn from it and
E = t·P radiated. With these, every product becomes the perspective of a concave function:

    maximise    Σ q_i·bits_i                                                  (6a), (13a)
    subject to  Σ_m t_km ≤ τ,  0 ≤ c ≤ t·U,  e ≥ 0                            (6d), (13e)
                g·E ≥ t·s_i·(exp(R_i/t) − 1)                          LTM     (2)
                g·E ≥ t·Σ_i (s_i − s_{i+1})·(exp((R_1+…+R_i)/t) − 1)  LSC     (8), (13b)
                E/η ≤ t·(U − L − P_C) − c + t·F_d(e/t)                        (6a), (13b)
                B' ≤ B + t·F_c(c/t) − e,  0 ≤ B' ≤ capacity                   (6b, c), (13c, d)
                B ← min(capacity, ρ·B + D) as each frame opens

R_i is layer i's bits, times ln 2/W. Everything here is in SI units, and `Affine` keeps the
solver's numbers near 1.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from lcopt.check.conic_form import Rewriter
from lcopt.check.expressions import substitute
from lcopt.check.physics import Physics
from lcopt.check.replay import Fields
from lcopt.errors import InputError, UnsupportedError
from lcopt.kernels.instance import Instance
from lcopt.kernels.strategy import strategy_of
from lcopt.methods.convex import cones
from lcopt.methods.convex.affine import Affine, Constraints, side_by_side
from lcopt.methods.convex.cones import Function, ratio, under_chords
from lcopt.methods.convex.magnitudes import Sizes
from lcopt.methods.convex.scale import REACH, Scale, first_guess
from lcopt.system.checks import Array
from lcopt.system.horizon import Horizon
from lcopt.system.link import Link, has_formulas, losses_of, snr_gap_of
from lcopt.system.rate import LN2


class Point(NamedTuple):
    """What a solver found, noise and all.

    Attributes:
        fields: What rules can see, in SI units. Levels count from the scale's origin.
        prices: The duals of the level's steps, in the objective's units for each J. They have
            shape (K, phases), or (K, 1) when interleaved.
    """

    fields: Fields[Array]
    prices: Array


class Program:
    """The variables and constraints of one instance.

    `Program(instance).problem()` is the plain program; once it is solved, `point` reads it.

    Args:
        instance: The problem.
        scale: The expected size of each variable; by default a guess.
        exact_level: Make each step of the level an equation, so that a rule which reads the
            level reads the true one. What a full battery would discard is then never stored.
        free_start: Make the initial level a variable.

    Attributes:
        constraints: The physics.
        fields: What rules can see.
        frame_bits: The expected bits of each frame, shape (K,).
        bits_unit: The expected size of one frame's bits.
    """

    def __init__(
        self,
        instance: Instance,
        scale: Scale | None = None,
        *,
        exact_level: bool = False,
        free_start: bool = False,
    ) -> None:
        link = instance.link
        self.instance, self.scale = instance, scale or first_guess(instance)
        self._exact, self._free_start, self._require = exact_level, free_start, Constraints()
        units, positive = self.scale.units, self._require.positive

        time = positive("time", units.duration[:, 1:])
        bits = positive("bits", units.sent_bits)
        radiated = Affine.variable("radiated", units.radiated[:, 1:])
        charged = positive("charged", units.stored[:, 1:])
        drawn = positive("drawn", units.drawn[:, 1:])

        if self.scale.fine:  # It polishes a point, and must not drift where the objective is flat.
            for amount in (time, bits, radiated, drawn):
                self._require.at_most(amount, REACH * amount.size)

        idle = self._share_time(time)
        send = self._superpose if strategy_of(link).depth > 1 else self._multiplex
        send(time, bits, radiated)
        stored, delivered = self._lose(time, charged, drawn)
        self._balance_power(time, radiated, charged, delivered)
        stored, drawn = self._add_idle_phase(idle, stored, drawn)
        level = self._carry(stored - drawn)

        radiated = radiated.spread_over(slice(1, None), link.phases)
        self.fields = Fields(side_by_side(idle, time), radiated, stored, drawn, level, bits)
        self.frame_bits = (bits * strategy_of(link).decoded).sum()[:, 0]
        self.constraints = self._require.stated()
        self.bits_unit = float((bits.size * strategy_of(link).decoded).max(axis=1).mean()) or 1.0

    def _share_time(self, time: Affine) -> Affine:
        """Σ_m t_km ≤ τ (6d), (13e). Return the idle phase's duration, s."""
        length = self.instance.length[:, None]
        idle = length - time.sum()
        if (least := self.instance.least) is not None:  # A frame may be shorter.
            spare = self._require.positive("spare", length - least.length[:, None])
            self._require.at_most(spare, spare.size)
            idle = idle - spare
        self._require.at_most(0.0, idle)
        return idle

    def _multiplex(self, time: Affine, bits: Affine, radiated: Affine) -> None:
        """LTM (2): each layer has a phase of its own, and g·E ≥ t·s_i·G⁻¹(bits_i/(W·t))."""
        link, noise = self.instance.link, self._noise()
        if (gap := snr_gap_of(link)) is None:
            self._require.at_most(0.0, radiated)
            most = own_code(self._require, link, self.scale, time, radiated / noise, noise)
            self._require.at_most(bits, link.bandwidth * most)
        else:
            snr = self._snr(bits * (LN2 / link.bandwidth), time, self._expected_rate())
            self._require.at_most(gap * noise * snr, radiated)

    def _superpose(self, time: Affine, bits: Affine, radiated: Affine) -> None:
        """LSC (8), (13b): g·E ≥ t·Σ_i (s_i − s_{i+1})·(exp((R_1 + … + R_i)/t) − 1)."""
        used = np.flatnonzero(bits.size.any(axis=0) | (not bits.size.any()))
        nats = bits[:, used] * (LN2 / self.instance.link.bandwidth)
        running = Affine.variable("running", np.cumsum(nats.size, axis=1))
        before = running[:, :-1].spread_over(slice(1, None), used.size) if used.size > 1 else 0.0
        self._require.at_most(running, before + nats, exactly=True)
        centre = np.cumsum(self._expected_rate()[:, used], axis=1)
        snr = self._snr(running, time * np.ones(used.size), centre)
        steps = -np.diff(self._noise()[:, used], axis=1, append=0.0)
        self._require.at_most((steps * snr).sum(), radiated)

    def _lose(self, time: Affine, charged: Affine, drawn: Affine) -> tuple[Affine, Affine]:
        """c ≤ t·U (6d), (13e). Return t·F_c(c/t) that is stored and t·F_d(e/t) delivered, J."""
        require, losses = self._require, losses_of(self.instance.link)
        most = np.minimum(self.instance.harvest, losses.peak_charge)[:, None]
        require.at_most(charged, most * time, where=charged.size > 0)
        if self._exact and math.isfinite(losses.peak_discharge):
            require.at_most(drawn, losses.peak_discharge * time)
        if losses.shipped is None:
            return own_losses(require, self.instance, self.scale, time, charged, drawn)
        stored = cones.under_curve(require, losses.shipped[0], charged, time)
        return stored, cones.under_curve(require, losses.shipped[1], drawn, time)

    def _balance_power(
        self, time: Affine, radiated: Affine, charged: Affine, delivered: Affine
    ) -> None:
        """E/η ≤ t·(U − L − P_C) − c + t·F_d(e/t) (6a), (13b)."""
        supply = self.instance.surplus[:, None] * time - charged + delivered
        self._require.at_most(radiated / self.instance.link.amplifier_efficiency, supply)

    def _add_idle_phase(self, idle: Affine, stored: Affine, drawn: Affine) -> tuple[Affine, Affine]:
        """The idle phase stores F_c(V_a*) or draws for the load. Return both for all phases, J."""
        instance = self.instance
        most = side_by_side(np.maximum(instance.idle_flow, 0.0)[:, None] * idle, stored)
        drawn = side_by_side(instance.idle_discharge[:, None] * idle, drawn)
        if not self._exact:
            return most, drawn
        part = self._require.positive("stored", self.scale.units.stored)
        self._require.at_most(part, most, where=part.size > 0)
        return part, drawn

    def _carry(self, change: Affine) -> Affine:
        """B' ≤ B + t·F_c(c/t) − e and 0 ≤ B' ≤ capacity (6b, c), (13c, d). Return the level, J."""
        instance, scale, battery = self.instance, self.scale, self.instance.link.battery
        change = change.sum() if instance.interleaved else change
        # A phase that is left out has no step, and its level is that of the phase before.
        own = np.append(True, scale.steps(instance))
        unit, around = scale.units.level * own, scale.level.copy()
        room, highest = battery.capacity - scale.origin, np.full(instance.frames + 1, np.inf)
        if not self._free_start:
            unit[0], around[0] = 0.0, battery.initial - scale.origin
            highest = Physics(instance).highest_levels(battery.initial, scale.origin)
        level, highest = Affine.variable("level", unit, around), np.minimum(highest, room)
        self._require.at_most(-scale.origin, level)
        if highest.max() >= room and math.isfinite(room):
            self._require.at_most(level, room)

        level = level[np.maximum.accumulate(own * np.arange(own.size))]
        before, after = level[:-1].reshape(*change.shape), level[1:].reshape(*change.shape)
        first = np.arange(change.shape[1]) == 0
        before = first * self._open(before[:, :1], highest[:-1, None]) + ~first * before
        where = own[1:].reshape(change.shape)
        self._prices = self._require.at_most(
            after, before + change, where=where, exactly=self._exact
        )
        return level

    def _open(self, level: Affine, highest: Array) -> Affine:
        """Return min(capacity, ρ·B + D), the level once each frame has opened, J."""
        instance, origin = self.instance, self.scale.origin
        capacity, kept = instance.link.battery.capacity, instance.retention[:, None]
        packet, room = instance.packets[:, None], capacity - origin
        added = np.where(packet < capacity, packet - instance.leaked[:, None] * origin, room)
        offered = kept * (packet < capacity) * level + added
        varies, unit = (kept * highest + added > room) & (packet > 0), offered.spread
        if (least := instance.least) is not None:
            varies = varies | (packet > 0) | (least.leakage > 0)
            unit = np.maximum(unit, self.scale.units.level.max())
        if not varies.any():
            return offered
        opened = Affine.variable("opened", varies * unit, varies * np.minimum(offered.offset, room))
        free = opened.spread > 0
        self._require.at_most(opened, offered, where=free)
        if math.isfinite(room):
            self._require.at_most(opened, room)
        if self._exact:
            self._require.at_most(self._least_opening(level, highest), opened, where=free)
        return opened + ~varies * offered

    def _least_opening(self, level: Affine, highest: Array) -> Affine:
        """Return the chord under the minimum: no more is discarded than convexity needs, J."""
        instance, origin, least = self.instance, self.scale.origin, self.instance.least
        capacity: Array | float = instance.link.battery.capacity
        leaked, packet = instance.leaked, instance.packets
        if least is not None:
            capacity = np.where(packet > 0, least.capacity, np.inf)[:, None]
            leaked, packet = -np.expm1(-least.leakage * instance.length), least.packets
        kept, added = 1 - leaked[:, None], (packet - leaked * origin)[:, None]
        end = np.where(np.isfinite(highest), highest, -origin)
        bottom, top = (np.minimum(kept * x + added, capacity - origin) for x in (-origin, end))
        slope = cones.ratio(top - bottom, end + origin)
        slope = np.where(np.isinf(highest), kept * np.isinf(capacity), slope)
        return top + slope * (level - end)

    def _snr(self, nats: Affine, time: Affine, centre: Array) -> Affine:
        local = self.scale.local
        return cones.over_exponential(self._require, nats, time, centre=centre, local=local)

    def _noise(self) -> Array:
        """Return s_i/g_k, W, shape (K, N). A frame with no link has no bits, so any will do."""
        gain = self.instance.gain[:, None]
        return strategy_of(self.instance.link).noise / np.where(gain > 0, gain, 1.0)

    def _expected_rate(self) -> Array:
        """Return each layer's rate at the scale's powers, nat/s/Hz, shape (K, N)."""
        link, arriving = self.instance.link, self.instance.gain[:, None] * self.scale.layer_power
        return strategy_of(link).sent_rate(arriving) * (LN2 / link.bandwidth)

    def problem(self) -> cp.Problem:
        """Return the problem of the most expected bits (6a), (13a), counted in `bits_unit`."""
        bits = (self.frame_bits / self.bits_unit).sum().flat()
        return cp.Problem(cp.Maximize(cp.sum(bits) + self.reward()), self.constraints)

    def reward(self) -> cp.Expression | float:
        """Return what the scale adds to an objective that is near 1 in each frame."""
        if self.scale.reward is None:
            return 0.0
        parts = (
            (field - field.offset) * cones.ratio(np.ones(1), unit) * weight
            for field, unit, weight in zip(
                self.fields, self.scale.units, self.scale.reward, strict=True
            )
        )
        return cp.sum(sum((part.reshape(-1).sum() for part in parts), Affine([0.0])).flat())

    def point(self, objective_unit: float | None = None) -> Point | None:
        """Read the last solve, of an objective counted in `objective_unit`; None if it failed."""
        fields = Fields(*(field.value for field in self.fields))
        if not all(np.isfinite(values).all() for values in fields):
            return None
        with np.errstate(over="ignore"):
            prices = (objective_unit or self.bits_unit) * self._prices()
        return None if np.isinf(prices).any() else Point(fields, prices)


def check_size(instance: Horizon) -> None:
    """Refuse a program with no layer, or one that would be too large, before any of it is built.

    With a user's own curves the limit is a tenth.
    """
    link = instance.link
    if not link.channel.layers:
        raise UnsupportedError(
            "The channel is always in outage, so there is no layer for a rule to shape; give it a "
            "gain above 0."
        )
    layers, own_curves = link.channel.layers, not has_formulas(link)
    limit = strategy_of(link).most_frame_layers // (10 if own_curves else 1)
    if instance.frames * layers > limit:
        raise UnsupportedError(
            f"The cvxpy method takes at most {limit:,} frames × layers for {link.strategy.upper()}"
            f"{' with a curve of your own' if own_curves else ''}, and this instance has "
            f'{instance.frames:,} × {layers:,}. Use method="fast", which takes most ready-made '
            "rules, or longer frames or fewer channel states."
        )


class _Curve(NamedTuple):
    """A concave F with its best response, its amount x, the expected x/t, and F's peak."""

    function: Function
    best: Function
    amount: Affine
    centre: Array
    peak: float


def own_losses(
    require: Constraints,
    instance: Instance,
    scale: Scale,
    time: Affine,
    charged: Affine,
    drawn: Affine,
) -> tuple[Affine, Affine]:
    """Return at most t·F_c(c/t) and t·F_d(e/t), J."""
    losses, power = (
        losses_of(instance.link),
        strategy_of(instance.link).phase_power(scale.layer_power),
    )
    spare = instance.surplus[:, None] - power / instance.link.amplifier_efficiency
    charge = np.clip(spare, 0.0, losses.peak_charge)
    discharge = losses.discharge_for(np.clip(-spare, 0.0, losses.most_delivered * (1 - 1e-9)))
    curves = [
        _Curve(losses.stored, losses.best_charge, charged, charge, losses.peak_charge),
        _Curve(losses.delivered, losses.best_discharge, drawn, discharge, losses.peak_discharge),
    ]
    stored, delivered = _under(require, instance.link.battery.losses, curves, time, scale.local)
    return stored, delivered


def own_code(
    require: Constraints, link: Link, scale: Scale, time: Affine, snr_time: Affine, noise: Array
) -> Affine:
    """Return at most t·G(snr_time/t), bit/Hz, for layers that see `noise`, W."""
    code = link.rate_function
    curve = _Curve(code.efficiency, code.best_snr, snr_time, scale.layer_power / noise, math.inf)
    return _under(require, code, [curve], time, scale.local)[0]


def _under(
    require: Constraints, model: Any, curves: Sequence[_Curve], time: Affine, local: bool
) -> list[Affine]:
    if not local and (exact := _under_perspective(require, model, curves, time)):
        return exact
    return [
        under_chords(require, function, best, amount, time, centre=centre, peak=peak)
        for function, best, amount, centre, peak in curves
    ]


def _under_perspective(
    require: Constraints, model: Any, curves: Sequence[_Curve], time: Affine
) -> list[Affine] | None:
    """Return y ≤ t·F(x/t) for each curve F, by `model.perspective`; None if it has none."""
    label = f"{type(model).__name__}.perspective"
    duration, inputs = cp.Variable(time.shape), [cp.Variable(time.shape) for _ in curves]
    try:
        given = model.perspective(duration, *inputs)
    except Exception as error:
        raise InputError(
            f"{label} raised {type(error).__name__}: {error}. Write it with cvxpy's elementwise "
            "functions, or delete it to let lcopt use chords."
        ) from error
    if given is None:
        return None
    outputs = list(given) if isinstance(given, list | tuple) else [given]
    if len(outputs) != len(curves) or not all(
        isinstance(y, cp.Expression) and y.shape == time.shape and y.is_concave() for y in outputs
    ):
        raise InputError(
            f"{label} must return {len(curves)} concave cvxpy expressions of its arguments' shape."
        )

    # A perspective is homogeneous, so each entry is divided by the unit of its time.
    units = [np.minimum(ratio(curve.amount.size, time.size), curve.peak) for curve in curves]
    duration.value = np.full(time.shape, 2.0)
    scaled = {id(duration): (time / time.size).expression()}
    for variable, curve, unit in zip(inputs, curves, units, strict=True):
        variable.value = 1.5 * unit
        scaled[id(variable)] = (curve.amount / time.size).expression()
    sizes = {variable.id: unit for variable, unit in zip(inputs, units, strict=True)}

    result = []
    for output, (function, *_), unit in zip(outputs, curves, units, strict=True):
        wanted = 2 * function(0.75 * unit)
        if output.value is None or not np.allclose(output.value, wanted, rtol=1e-6, atol=1e-14):
            raise InputError(
                f"{label} disagrees with {function.__name__}; for an amount x over a duration t it "
                f"must give t·{function.__name__}(x/t)."
            )
        rewriter, height = Rewriter(Sizes(sizes), {}), function(unit)
        bound = Affine.variable("under", time.size * height)
        most = cp.multiply(ratio(np.ones(1), height), rewriter.rewrite(output))
        row = (bound / bound.size).expression() <= most
        require.cones += [substitute(cone, scaled) for cone in [row, *rewriter.constraints]]
        result.append(bound)
    return result
