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

R_i is layer i's bits, times ln 2/W. Everything here is in SI units, and `Scaled` keeps the
solver's numbers near 1.
"""

import math
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from lcopt.check.fields import Fields, highest_levels
from lcopt.errors import UnsupportedError
from lcopt.kernels.instance import Instance
from lcopt.kernels.lowering import has_formulas
from lcopt.methods.convex import cones
from lcopt.methods.convex.own_curves import own_code, own_losses
from lcopt.methods.convex.scale import REACH, Scale, first_guess
from lcopt.methods.convex.scaled import Constraints, Scaled, side_by_side
from lcopt.system.checks import Array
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
        radiated = Scaled.variable("radiated", units.radiated[:, 1:])
        charged = positive("charged", units.stored[:, 1:])
        drawn = positive("drawn", units.drawn[:, 1:])

        if self.scale.fine:  # It polishes a point, and must not drift where the objective is flat.
            for amount in (time, bits, radiated, drawn):
                self._require.at_most(amount, REACH * amount.size)

        idle = self._share_time(time)
        send = self._superpose if link.strategy == "lsc" else self._multiplex
        send(time, bits, radiated)
        stored, delivered = self._lose(time, charged, drawn)
        self._balance_power(time, radiated, charged, delivered)
        stored, drawn = self._add_idle_phase(idle, stored, drawn)
        level = self._carry(stored - drawn)

        radiated = radiated.spread_over(slice(1, None), link.phases)
        self.fields = Fields(side_by_side(idle, time), radiated, stored, drawn, level, bits)
        self.frame_bits = (bits * link._layers.decoded).sum()[:, 0]
        self.constraints = self._require.all
        self.bits_unit = float((bits.size * link._layers.decoded).max(axis=1).mean()) or 1.0

    def _share_time(self, time: Scaled) -> Scaled:
        """Σ_m t_km ≤ τ (6d), (13e). Return the idle phase's duration, s."""
        idle = self.instance.length[:, None] - time.sum()
        self._require.at_most(0.0, idle)
        return idle

    def _multiplex(self, time: Scaled, bits: Scaled, radiated: Scaled) -> None:
        """LTM (2): each layer has a phase of its own, and g·E ≥ t·s_i·G⁻¹(bits_i/(W·t))."""
        link, noise = self.instance.link, self._noise()
        if (gap := link.rate_function._gap) is None:
            self._require.at_most(0.0, radiated)
            most = own_code(self._require, link, self.scale, time, radiated / noise, noise)
            self._require.at_most(bits, link.bandwidth * most)
        else:
            snr = self._snr(bits * (LN2 / link.bandwidth), time, self._expected_rate())
            self._require.at_most(gap * noise * snr, radiated)

    def _superpose(self, time: Scaled, bits: Scaled, radiated: Scaled) -> None:
        """LSC (8), (13b): g·E ≥ t·Σ_i (s_i − s_{i+1})·(exp((R_1 + … + R_i)/t) − 1)."""
        used = np.flatnonzero(bits.size.any(axis=0) | (not bits.size.any()))
        nats = bits[:, used] * (LN2 / self.instance.link.bandwidth)
        running = Scaled.variable("running", np.cumsum(nats.size, axis=1))
        before = running[:, :-1].spread_over(slice(1, None), used.size) if used.size > 1 else 0.0
        self._require.at_most(running, before + nats, exactly=True)
        centre = np.cumsum(self._expected_rate()[:, used], axis=1)
        snr = self._snr(running, time * np.ones(used.size), centre)
        steps = -np.diff(self._noise()[:, used], axis=1, append=0.0)
        self._require.at_most((steps * snr).sum(), radiated)

    def _lose(self, time: Scaled, charged: Scaled, drawn: Scaled) -> tuple[Scaled, Scaled]:
        """c ≤ t·U (6d), (13e). Return t·F_c(c/t) that is stored and t·F_d(e/t) delivered, J."""
        require, losses = self._require, self.instance.link.battery.losses
        most = np.minimum(self.instance.harvest, losses._peak_charge)[:, None]
        require.at_most(charged, most * time, where=charged.size > 0)
        if self._exact and math.isfinite(losses._peak_discharge):
            require.at_most(drawn, losses._peak_discharge * time)
        if losses._curves is None:
            return own_losses(require, self.instance, self.scale, time, charged, drawn)
        stored = cones.under_curve(require, losses._curves[0], charged, time)
        return stored, cones.under_curve(require, losses._curves[1], drawn, time)

    def _balance_power(
        self, time: Scaled, radiated: Scaled, charged: Scaled, delivered: Scaled
    ) -> None:
        """E/η ≤ t·(U − L − P_C) − c + t·F_d(e/t) (6a), (13b)."""
        supply = self.instance.surplus[:, None] * time - charged + delivered
        self._require.at_most(radiated / self.instance.link.amplifier_efficiency, supply)

    def _add_idle_phase(self, idle: Scaled, stored: Scaled, drawn: Scaled) -> tuple[Scaled, Scaled]:
        """The idle phase stores F_c(V_a*) or draws for the load. Return both for all phases, J."""
        instance = self.instance
        most = side_by_side(np.maximum(instance.idle_flow, 0.0)[:, None] * idle, stored)
        drawn = side_by_side(instance.idle_discharge[:, None] * idle, drawn)
        if not self._exact:
            return most, drawn
        part = self._require.positive("stored", self.scale.units.stored)
        self._require.at_most(part, most, where=part.size > 0)
        return part, drawn

    def _carry(self, change: Scaled) -> Scaled:
        """B' ≤ B + t·F_c(c/t) − e and 0 ≤ B' ≤ capacity (6b, c), (13c, d). Return the level, J."""
        instance, scale, battery = self.instance, self.scale, self.instance.link.battery
        change = change.sum() if instance.interleaved else change
        # A phase that is left out has no step, and its level is that of the phase before.
        own = np.append(True, scale.steps(instance))
        unit, around = scale.units.level * own, scale.level.copy()
        if not self._free_start:
            unit[0], around[0] = 0.0, battery.initial
        level = Scaled.variable("level", unit, around)
        self._require.at_most(0.0, level)
        highest = highest_levels(instance, self._free_start)
        if highest.max() >= battery.capacity and math.isfinite(battery.capacity):
            self._require.at_most(level, battery.capacity)

        level = level[np.maximum.accumulate(own * np.arange(own.size))]
        before, after = level[:-1].reshape(*change.shape), level[1:].reshape(*change.shape)
        first = np.arange(change.shape[1]) == 0
        before = first * self._open(before[:, :1], highest[:-1, None]) + ~first * before
        where = own[1:].reshape(change.shape)
        self._prices = self._require.at_most(
            after, before + change, where=where, exactly=self._exact
        )
        return level

    def _open(self, level: Scaled, highest: Array) -> Scaled:
        """Return min(capacity, ρ·B + D), the level once each frame has opened, J."""
        capacity, kept = self.instance.link.battery.capacity, self.instance.retention[:, None]
        packet = np.minimum(self.instance.packets, capacity)[:, None]
        offered = kept * (packet < capacity) * level + packet
        spills = (kept * highest + packet > capacity) & (packet > 0)
        if not spills.any():
            return offered
        around = np.minimum(offered.offset, capacity)
        opened = Scaled.variable("opened", spills * offered.spread, spills * around)
        free = opened.spread > 0
        self._require.at_most(opened, offered, where=free)
        self._require.at_most(opened, capacity)
        if self._exact:  # The chord under the minimum: no more is discarded than convexity needs.
            chord = packet + level * cones.ratio(capacity - packet, highest)
            self._require.at_most(chord, opened, where=free)
        return opened + ~spills * offered

    def _snr(self, nats: Scaled, time: Scaled, centre: Array) -> Scaled:
        local = self.scale.local
        return cones.over_exponential(self._require, nats, time, centre=centre, local=local)

    def _noise(self) -> Array:
        """Return s_i/g_k, W, shape (K, N). A frame with no link has no bits, so any will do."""
        gain = self.instance.gain[:, None]
        return self.instance.link._layers.noise / np.where(gain > 0, gain, 1.0)

    def _expected_rate(self) -> Array:
        """Return each layer's rate at the scale's powers, nat/s/Hz, shape (K, N)."""
        link, arriving = self.instance.link, self.instance.gain[:, None] * self.scale.layer_power
        return link._layers.sent_rate(arriving) * (LN2 / link.bandwidth)

    def problem(self) -> cp.Problem:
        """Return the problem of the most expected bits (6a), (13a), counted in `bits_unit`."""
        bits = (self.frame_bits / self.bits_unit).sum().flat()
        return cp.Problem(cp.Maximize(cp.sum(bits) + self.tilt()), self.constraints)

    def tilt(self) -> cp.Expression | float:
        """Return what the scale adds to an objective that is near 1 in each frame."""
        if self.scale.tilt is None:
            return 0.0
        parts = (
            (field - field.offset) * cones.ratio(np.ones(1), unit) * weight
            for field, unit, weight in zip(
                self.fields, self.scale.units, self.scale.tilt, strict=True
            )
        )
        return cp.sum(sum((part.reshape(-1).sum() for part in parts), Scaled([0.0])).flat())

    def point(self, objective_unit: float | None = None) -> Point | None:
        """Read the last solve, of an objective counted in `objective_unit`; None if it failed."""
        fields = Fields(*(field.value for field in self.fields))
        if not all(np.isfinite(values).all() for values in fields):
            return None
        return Point(fields, (objective_unit or self.bits_unit) * self._prices())


def check_size(instance: Instance) -> None:
    """Refuse an instance whose program would be too large, before any of it is built."""
    link = instance.link
    layers, own_curves = link.channel.layers, not has_formulas(link)
    limit = SIZE_LIMIT[link.strategy] // (10 if own_curves else 1)
    if instance.frames * layers > limit:
        raise UnsupportedError(
            f"The cvxpy method takes at most {limit:,} frames × layers for {link.strategy.upper()}"
            f"{' with a curve of your own' if own_curves else ''}, and this instance has "
            f'{instance.frames:,} × {layers:,}. Use method="fast", which takes most ready-made '
            "rules, or longer frames or fewer channel states."
        )
