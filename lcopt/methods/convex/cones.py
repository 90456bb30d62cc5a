"""Perspectives t·F(x/t), element by element, in a fixed number of cvxpy objects."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from lcopt.methods.convex.affine import Affine, Constraints
from lcopt.system.checks import Array
from lcopt.system.losses import Curve

Function = Callable[[Array], Array]

#: The knots of `under_chords`: over all scales, and closing in on the centre from both sides.
_WIDE = np.concatenate([[0.0], np.geomspace(1e-3, 1e3, 11)])
_NEAR = 1 + np.concatenate([-(0.25 ** np.arange(1, 7)), [0.0], 0.25 ** np.arange(1, 7)])

#: Below this rate, nat/s/Hz, exp(x) − 1 loses more digits in a cone than its parabola does.
_LOW_RATE = 1e-4


def ratio(top: Array, bottom: Array) -> Array:
    """Return max(top, 0)/bottom, or 0 where `bottom` is next to nothing."""
    shape = np.broadcast_shapes(np.shape(top), np.shape(bottom))
    return np.divide(np.maximum(top, 0.0), bottom, out=np.zeros(shape), where=bottom > 1e-200)


def square_over(require: Constraints, x: Affine, time: Affine) -> Affine:
    """Return w with w ≥ x²/t, which is the cone ‖(2x, t − w)‖ ≤ t + w."""
    bound = Affine.variable("square", x.size * ratio(x.size, time.size))
    if (used := bound.size > 0).any():
        x, t, w = ((each / each.size)[used] for each in (x, time, bound))
        sides = cp.vstack([(2 * x).flat(), (t - w).flat()])
        require.cones.append(cp.SOC((t + w).flat(), sides, axis=0))
    return bound


def under_curve(require: Constraints, curve: Curve, energy: Affine, time: Affine) -> Affine:
    """Return y ≤ t·F(x/t) for a shipped loss curve, J."""
    first = curve.pieces[0]
    if first.curvature:
        return first.slope * energy - first.curvature * square_over(require, energy, time)
    if np.isinf(curve.peak):
        return first.slope * energy
    lines = [(piece.offset, piece.slope) for piece in curve.pieces]
    offset, slope = np.array([*lines, (float(curve(np.array(curve.peak))), 0.0)]).T
    return _under_lines(require, energy, time, offset, slope, energy.size)


def under_chords(
    require: Constraints,
    curve: Function,
    best: Function,
    amount: Affine,
    time: Affine,
    *,
    centre: Array,
    peak: float,
) -> Affine:
    """Return y ≤ t·F(x/t) for any concave F, from chords that are shortest near x/t = `centre`.

    Chords lie under a concave curve, so every point that they allow is feasible. `best` is the
    curve's best response to a price.
    """
    typical = np.minimum(ratio(amount.size, time.size), peak)
    unit = np.where(typical > 0, typical, 1.0)[..., None]
    middle = np.maximum(centre[..., None], 1e-4 * unit)
    knots = np.sort(np.concatenate([unit * _WIDE, middle * _NEAR], axis=-1), axis=-1)
    knots = np.minimum(knots, peak)
    # Each chord is split where it is farthest from the curve, which finds any corner exactly.
    with np.errstate(all="ignore"):
        slope = np.diff(curve(knots), axis=-1) / np.diff(knots, axis=-1)
        farthest = best(np.fmax(np.where(np.isfinite(slope), slope, 0.0), 1e-100))
    farthest = np.fmin(np.fmax(farthest, knots[..., :-1]), knots[..., 1:])
    x = np.sort(np.concatenate([knots, farthest], axis=-1), axis=-1)

    y, width = curve(x), np.diff(x, axis=-1, append=x[..., -1:])
    # The slope between knots that all but meet is noise. Those, and the last, take F's top.
    apart = width > 1e-7 * x + 1e-12 * unit
    rise = np.diff(y, axis=-1, append=y[..., -1:])
    slope = np.divide(rise, width, out=np.zeros(x.shape), where=apart)
    offset = np.where(apart, y - slope * x, y[..., -1:])
    return _under_lines(require, amount, time, offset, slope, time.size * curve(typical))


def _under_lines(
    require: Constraints, amount: Affine, time: Affine, offset: Array, slope: Array, unit: Array
) -> Affine:
    """Return y ≤ offset·t + slope·x for each line; the lines run along the arrays' last axis."""
    output = Affine.variable("under", unit)
    lines = offset * time[:, :, None] + slope * amount[:, :, None]
    require.at_most(output[:, :, None], lines, where=unit[..., None] > 0)
    return output


def over_exponential(
    require: Constraints, nats: Affine, time: Affine, *, centre: Array, local: bool
) -> Affine:
    """Return y ≥ t·(exp(x/t) − 1): the SNR that a rate needs, times its duration, s.

    The cone is shifted to the rate `centre`, nat/s/Hz. If `local`, and at very low rates, exp
    gives way to its parabola there, which has the same optimum once the centre is right.
    """
    rate = ratio(nats.size, time.size)
    centre = np.minimum(centre, 30 * rate)
    height, width = np.exp(centre), np.minimum(np.maximum(rate, centre), 1.0)
    unit = time.size * np.expm1(np.maximum(centre, width))
    offset = nats - centre * time
    near = local | (width < _LOW_RATE)

    snr = Affine.variable("snr", unit * ~near)
    if not near.all():
        sides = (offset, time, (time + snr) / height)
        require.cones.append(cp.ExpCone(*((side / time.size)[~near].flat() for side in sides)))
    bend = square_over(require, offset.sized(near * width * time.size), time)
    parabola = np.expm1(centre) * time + height * (offset + 0.5 * bend)
    return (snr + near * parabola).sized(unit)
