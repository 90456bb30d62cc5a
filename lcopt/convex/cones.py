"""Perspectives t·F(x/t), element by element, in a fixed number of cvxpy objects.

Every expression here has one shape, and is in units that keep it near 1.
"""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from lcopt.system.checks import Array
from lcopt.system.curve import Curve

Function = Callable[[Array], Array]
Bounded = tuple[cp.Expression, list[cp.Constraint]]

#: The knots of `chords`: over all scales, and closing in on the centre from both sides.
_WIDE = np.concatenate([[0.0], np.geomspace(1e-3, 1e3, 11)])
_NEAR = 1 + np.concatenate([-(0.25 ** np.arange(1, 7)), [0.0], 0.25 ** np.arange(1, 7)])


def square_over(x: cp.Expression, time: cp.Expression) -> Bounded:
    """Return w with w ≥ x²/t, which is the cone ‖(2x, t − w)‖ ≤ t + w."""
    bound = cp.Variable(x.shape)
    sides = cp.vstack([cp.vec(2 * x, order="F"), cp.vec(time - bound, order="F")])
    return bound, [cp.SOC(cp.vec(time + bound, order="F"), sides, axis=0)]


def under_curve(curve: Curve, energy: cp.Expression, time: cp.Expression, unit: Array) -> Bounded:
    """Return y ≤ t·F(x/t) for a shipped loss curve, with x/t and y/t in units of `unit` W."""
    first = curve.pieces[0]
    if first.curvature:
        loss, cone = square_over(energy, time)
        return first.slope * energy - cp.multiply(first.curvature * unit, loss), cone
    if np.isinf(curve.peak):
        return first.slope * energy, []
    output = cp.Variable(energy.shape)
    lines = [(piece.offset, piece.slope) for piece in curve.pieces]
    lines.append((float(curve(np.array(curve.peak))), 0.0))
    offset, slope = np.array(lines).T
    offset = offset / np.where(unit > 0, unit, curve.peak)[..., None]
    return output, [_under_lines(output, energy, time, offset, slope + 0 * offset)]


def under_chords(
    curve: Function,
    best: Function,
    amount: cp.Expression,
    time: cp.Expression,
    *,
    units: tuple[Array, Array],
    centre: Array,
    peak: float = np.inf,
) -> Bounded:
    """Return y ≤ t·F(x/t) for any concave F, from chords that are shortest near `centre`.

    Chords lie under a concave curve, so every point that they allow is feasible. x/t and
    y/t are in the two `units`; `centre` and `peak` are in F's own.
    """
    unit, output_unit = (np.where(x > 0, x, 1.0)[..., None] for x in units)
    middle = np.maximum(centre[..., None], 1e-4 * unit)
    knots = np.sort(np.concatenate([unit * _WIDE, middle * _NEAR], axis=-1), axis=-1)
    knots = np.minimum(knots, peak)
    # Each chord is split where it is farthest from the curve, which finds any corner exactly.
    with np.errstate(all="ignore"):
        slope = np.diff(curve(knots), axis=-1) / np.diff(knots, axis=-1)
        farthest = best(np.fmax(np.where(np.isfinite(slope), slope, 0.0), 1e-100))
    farthest = np.fmin(np.fmax(farthest, knots[..., :-1]), knots[..., 1:])
    knots = np.sort(np.concatenate([knots, farthest], axis=-1), axis=-1)

    x, y = knots / unit, curve(knots) / output_unit
    width = np.diff(x, axis=-1, append=x[..., -1:])
    # The slope between knots that all but meet is noise. Those, and the last, take F's top.
    apart = width > 1e-7 * x + 1e-12
    rise = np.diff(y, axis=-1, append=y[..., -1:])
    slope = np.divide(rise, width, out=np.zeros(x.shape), where=apart)
    offset = np.where(apart, y - slope * x, y[..., -1:])
    output = cp.Variable(amount.shape)
    return output, [_under_lines(output, amount, time, offset, slope)]


def _under_lines(
    output: cp.Expression, amount: cp.Expression, time: cp.Expression, offset: Array, slope: Array
) -> cp.Constraint:
    """y ≤ offset·t + slope·x for each line; the lines run along the arrays' last axis."""
    lines = offset.shape[-1]
    size = np.maximum(np.maximum(abs(offset), abs(slope)), 1.0)

    def each(weight: Array, expression: cp.Expression) -> cp.Expression:
        column = cp.reshape(expression, (expression.size, 1), order="C")
        return cp.multiply((weight / size).reshape(-1, lines), column @ np.ones((1, lines)))

    return each(np.ones(size.shape), output) <= each(offset, time) + each(slope, amount)


def over_exponential(
    nats: cp.Expression, time: cp.Expression, *, unit: Array, centre: Array, local: bool
) -> Bounded:
    """Return y with y·(e^unit − 1) ≥ t·(exp(unit·x/t) − 1): the SNR that a rate needs.

    The cone is shifted to the rate `centre`, nat/s/Hz. If `local`, exp gives way to its parabola
    there. That has the same optimum once the centre is right, and keeps its digits at low SNR,
    where exp(x) − 1 loses them.
    """
    snr_unit, height = np.expm1(unit), np.exp(centre)
    offset = cp.multiply(unit, nats) - cp.multiply(centre, time)
    if not local:
        snr = cp.Variable(nats.shape)
        top = cp.multiply(1 / height, time) + cp.multiply(snr_unit / height, snr)
        return snr, [cp.ExpCone(offset, time, top)]
    width = np.minimum(unit, 1.0)
    bend, cone = square_over(cp.multiply(1 / width, offset), time)
    parabola = (
        cp.multiply(np.expm1(centre) / snr_unit, time)
        + cp.multiply(height / snr_unit, offset)
        + cp.multiply(height * width**2 / (2 * snr_unit), bend)
    )
    return parabola, cone
