"""A user's loss model or rate function in a program: by its own perspective, or else by chords."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from lcopt.check.expressions import substitute
from lcopt.errors import InputError
from lcopt.kernels.instance import Instance
from lcopt.methods.convex.cones import Function, ratio, under_chords
from lcopt.methods.convex.rescale import Scaler
from lcopt.methods.convex.scale import Scale, phase_power
from lcopt.methods.convex.scaled import Constraints, Scaled
from lcopt.system.checks import Array
from lcopt.system.link import Link


class _Curve(NamedTuple):
    """A concave F with its best response, its amount x, the expected x/t, and F's peak."""

    function: Function
    best: Function
    amount: Scaled
    centre: Array
    peak: float


def own_losses(
    require: Constraints,
    instance: Instance,
    scale: Scale,
    time: Scaled,
    charged: Scaled,
    drawn: Scaled,
) -> tuple[Scaled, Scaled]:
    """Return at most t·F_c(c/t) and t·F_d(e/t), J."""
    losses, power = instance.link.battery.losses, phase_power(instance, scale.layer_power)
    spare = instance.surplus[:, None] - power / instance.link.amplifier_efficiency
    charge = np.clip(spare, 0.0, losses._peak_charge)
    discharge = losses._discharge_for(np.clip(-spare, 0.0, losses._most_delivered * (1 - 1e-9)))
    curves = [
        _Curve(losses.stored, losses.best_charge, charged, charge, losses._peak_charge),
        _Curve(losses.delivered, losses.best_discharge, drawn, discharge, losses._peak_discharge),
    ]
    stored, delivered = _under(require, losses, curves, time, scale.local)
    return stored, delivered


def own_code(
    require: Constraints, link: Link, scale: Scale, time: Scaled, snr_time: Scaled, noise: Array
) -> Scaled:
    """Return at most t·G(snr_time/t), bit/Hz, for layers that see `noise`, W."""
    code = link.rate_function
    curve = _Curve(code.efficiency, code.best_snr, snr_time, scale.layer_power / noise, math.inf)
    return _under(require, code, [curve], time, scale.local)[0]


def _under(
    require: Constraints, model: Any, curves: Sequence[_Curve], time: Scaled, local: bool
) -> list[Scaled]:
    if not local and (exact := _under_perspective(require, model, curves, time)):
        return exact
    return [
        under_chords(require, function, best, amount, time, centre=centre, peak=peak)
        for function, best, amount, centre, peak in curves
    ]


def _under_perspective(
    require: Constraints, model: Any, curves: Sequence[_Curve], time: Scaled
) -> list[Scaled] | None:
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
        scaler, height = Scaler(sizes), function(unit)
        bound = Scaled.variable("under", time.size * height)
        most = cp.multiply(ratio(np.ones(1), height), scaler.rewrite(output))
        row = (bound / bound.size).expression() <= most
        require.all += [substitute(cone, scaled) for cone in [row, *scaler.constraints]]
        result.append(bound)
    return result
